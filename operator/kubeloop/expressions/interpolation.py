"""Finds and evaluates the `<% expr %>` inside the strings of a manifest."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from kubeloop.errors import FieldPath, InputError
from kubeloop.expressions.cel import Expression, expression, type_name
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.references import STRAY, STRING
from kubeloop.formats.json_codec import dumps

OPEN, CLOSE = "<%", "%>"

# A `%>` inside a CEL string does not close the expression.
_STRING_OR_END = re.compile(rf"{STRING}|\w+|//(?:(?!{CLOSE})[^\n])*|({CLOSE}|{STRAY})", re.DOTALL | re.ASCII)


@lru_cache(maxsize=4096)
def split(text: str) -> tuple[str | Expression, ...]:
    """Splits a string into its literal text and its expressions."""
    parts: list[str | Expression] = []
    at = 0
    while (start := text.find(OPEN, at)) >= 0:
        close = next((found for found in _STRING_OR_END.finditer(text, start + 2) if found[1]), None)
        if close is None or close[0] != CLOSE:
            why = f"is followed by a stray {close[0]}" if close else f"is never closed with {CLOSE}"
            raise InputError(f"{OPEN} {why}. For a literal {OPEN}, write <% '<%' %>")
        parts += [text[at:start], expression(text[start + 2 : close.start()])]
        at = close.end()
    return tuple(part for part in (*parts, text[at:]) if part != "")


def is_dynamic(value: Any) -> bool:
    """Whether any string in the value contains an expression."""
    return any(True for _ in dynamic_strings(value))


def dynamic_strings(value: Any, path: FieldPath = ()) -> Iterator[tuple[FieldPath, str]]:
    """Each string in the value that contains an expression, with its path. Map keys are never interpolated."""
    if isinstance(value, str):
        if OPEN in value:
            yield path, value
    elif isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from dynamic_strings(entry, (*path, key))


def expressions_in(value: Any) -> Iterator[Expression]:
    return (part for _, text in dynamic_strings(value) for part in split(text) if isinstance(part, Expression))


def reads(value: Any, root: str) -> bool:
    """Whether any expression in the value reads the top-level variable `root`."""
    return any(reference.root == root for expr in expressions_in(value) for reference in expr.references)


def why_null(written: Any, variables: Variables) -> str:
    """A clause to end an error about a null. It names the unsuccessful steps that caused the null, if any did."""
    causes = "; ".join(filter(None, (expr.why_null(variables) for expr in expressions_in(written))))
    return f", since {causes}" if causes else ""


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else dumps(value)


def render(value: Any, variables: Variables) -> Any:
    """The value with each expression replaced by its result. A result is never interpolated again.

    A string that is exactly one expression takes the type of the result.
    """
    if isinstance(value, dict):
        return {key: render(entry, variables) for key, entry in value.items()}
    if isinstance(value, list):
        return [render(entry, variables) for entry in value]
    if not isinstance(value, str) or OPEN not in value:
        return value
    first, *rest = split(value)
    return first.evaluate(variables) if isinstance(first, Expression) and not rest else render_text(value, variables)


def render_text(value: Any, variables: Variables) -> str:
    """Like `render`, but always returns a string. A result that is not a string is written as JSON."""
    if not isinstance(value, str) or OPEN not in value:
        return as_text(render(value, variables))
    return "".join(part.text(variables) if isinstance(part, Expression) else part for part in split(value))


def render_integer(written: int | str, variables: Variables, field: str, least: int | None = None) -> int:
    value = render(written, variables)
    if type(value) is not int:
        advice = why_null(written, variables) if value is None else ": int(...) converts"
        raise InputError(f"{field} must be an integer, and `{written}` gives {type_name(value)}{advice}")
    if least is not None and value < least:
        raise InputError(f"{field} must be >= {least}, and `{written}` gives {value}")
    return value


def render_list(written: Any, variables: Variables, field: str) -> list[Any]:
    return as_list(render(written, variables), field, written, variables)


def as_list(value: Any, field: str, written: Any, variables: Variables) -> list[Any]:
    """Returns the rendered `value` if it is a list. `written` is the field as the user wrote it, for the error."""
    if not isinstance(value, list):
        advice = ": for a step's stdout, use `output: lines` or `output: json`" if isinstance(value, str) else ""
        cause = why_null(written, variables) if value is None else advice
        raise InputError(f"{field} must be a list, and is {type_name(value)}{cause}")
    return value
