"""Handles the kubelet's expansion of `$(NAME)`, and of `$$` to `$`, in commands, arguments and variables.

Literal text in a spec is expanded, as in any container. The result of an expression is data, so it is escaped.
"""

import re
import shlex
from collections.abc import Container, Mapping
from typing import Any

from kubeloop.expressions.cel import Expression
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import OPEN, as_text, split

_DOLLAR = re.compile(r"\$(?:\$|\(([-._A-Za-z0-9]+)\))?")


def escape(data: str) -> str:
    return data.replace("$", "$$")


def for_kubelet(written: Any, variables: Variables) -> str:
    """Renders a field as the text to put in the Pod, with the results of its expressions escaped."""
    text = as_text(written)
    # A lone `$` in literal text is doubled too, so that it cannot combine with the data that follows it.
    return "".join(
        escape(part.text(variables))
        if isinstance(part, Expression)
        else _DOLLAR.sub(lambda found: found[0] if found[1] else "$$", part)
        for part in (split(text) if OPEN in text else [text])
    )


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Expands the text as the kubelet does."""
    return _DOLLAR.sub(lambda found: variables.get(found[1], found[0]) if found[1] else "$", text)


def for_shell(text: str, known: Container[str] | None = None) -> str:
    """Quotes the text as one shell word, which the shell expands as the kubelet would.

    Only the `known` variables are expanded, because the kubelet does not see those that the image sets. None means all.
    """
    pieces, at = [], 0
    for found in _DOLLAR.finditer(text):
        if found[1] and found[1].isidentifier() and (known is None or found[1] in known):
            pieces += [shlex.quote(expand(text[at : found.start()], {})), f'"${{{found[1]}-\\$({found[1]})}}"']
            at = found.end()
    return "".join(pieces) + shlex.quote(expand(text[at:], {}))


def expanded_size(text: str) -> int:
    """The size of the text in bytes, after the kubelet has turned each `$$` into `$`."""
    return len(text.encode()) - text.count("$$")
