"""The kubelet expands `$(NAME)` and turns `$$` into `$` in commands, arguments and variables.

What the author wrote keeps that meaning, as in any container. What an expression gives is data, and is escaped.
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
    text = as_text(written)
    # A lone `$` is doubled too, so that it cannot join up with the data after it.
    return "".join(
        escape(part.text(variables))
        if isinstance(part, Expression)
        else _DOLLAR.sub(lambda found: found[0] if found[1] else "$$", part)
        for part in (split(text) if OPEN in text else [text])
    )


def expand(text: str, variables: Mapping[str, str]) -> str:
    """What the kubelet makes of it."""
    return _DOLLAR.sub(lambda found: variables.get(found[1], found[0]) if found[1] else "$", text)


def for_shell(text: str, known: Container[str] | None = None) -> str:
    """One word that a shell expands as the kubelet would. Only `known` variables count: the image's own do not."""
    pieces, at = [], 0
    for found in _DOLLAR.finditer(text):
        if found[1] and found[1].isidentifier() and (known is None or found[1] in known):
            pieces += [shlex.quote(expand(text[at : found.start()], {})), f'"${{{found[1]}-\\$({found[1]})}}"']
            at = found.end()
    return "".join(pieces) + shlex.quote(expand(text[at:], {}))


def size_of(text: str) -> int:
    return len(text.encode()) - text.count("$$")
