"""Writes canonical JSON, and reads users' JSON without loss.

The standard parser does the reading, but it cannot say where a duplicate key or a bad number is. So after such an
error, a slower walk over the tokens finds the position.
"""

import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

from kubeloop import limits
from kubeloop.errors import FieldPath
from kubeloop.formats.text import TextError, excerpt, position

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_TOKEN = re.compile(rf'({_STRING})(\s*:)?|[\[\]{{}}]|[^\s,:"\[\]{{}}]+')
_SPACE = re.compile(r"[ \t\r\n]*")
_SURROGATE = re.compile("[\ud800-\udfff]")
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


class NotJson(TextError):
    """The syntax is bad. Valid JSON that kubeloop refuses, such as a duplicate key, raises a plain TextError."""


class ExtraData(NotJson):
    """The text starts with a whole JSON value, and has more after it."""


def dumps(value: Any) -> str:
    """Compact JSON with sorted keys, so that equal values give equal text."""
    return _ENCODER.encode(value)


def loads(text: str) -> Any:
    value, end = read_at(text, skip_space(text, 0))
    end = skip_space(text, end)
    if end < len(text):
        raise ExtraData(f"more follows the JSON value: {_rest_of_line(text, end)}", *position(text, end))
    return value


def skip_space(text: str, offset: int) -> int:
    match = _SPACE.match(text, offset)
    assert match
    return match.end()


def read_at(text: str, start: int) -> tuple[Any, int]:
    """Returns the value that begins at the offset `start`, and the offset of its end."""
    try:
        value, end = _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        raise NotJson(_explain(error), error.lineno, error.colno) from error
    except (ValueError, RecursionError) as error:
        raise _find_fault(text, start) or TextError("this JSON is nested too deeply", *position(text, start)) from error
    if (end - start > limits.MAX_VALUE_DEPTH and _too_deep(value)) or _has_surrogate(text[start:end], value):
        fault = _find_fault(text, start)
        assert fault
        raise fault
    return value, end


def count_separators(text: str) -> int:
    """Counts commas and opening brackets outside strings, to estimate the number of values without building them."""
    without_strings = re.sub(_STRING + "?", "", text)
    return without_strings.count(",") + without_strings.count("[") + without_strings.count("{")


def walk(text: str, start: int) -> Iterator[tuple[FieldPath, int, str, bool]]:
    """Yields (path, offset, token, is_key) for each key and value of the JSON that begins at `start`."""
    path: list[str | int] = []
    for match in _TOKEN.finditer(text, start):
        token = match[1] or match[0]
        if token in "]}":
            path.pop()
        elif match[2] and path:
            path[-1] = json.loads(token)
            yield tuple(path), match.start(), token, True
        else:
            if path and isinstance(path[-1], int):
                path[-1] += 1
            yield tuple(path), match.start(), token, False
            if token in "[{":
                path.append(-1 if token == "[" else "")
        if not path:
            return


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        raise ValueError("duplicate key")
    return value


def _finite(token: str) -> float:
    value = float(token)
    if not math.isfinite(value):
        raise ValueError("not finite")
    return value


_ENCODER = json.JSONEncoder(sort_keys=True, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_float=_finite, parse_constant=_finite)


def _has_surrogate(source: str, value: Any) -> bool:
    # Look in the decoded value, where two escapes that form a valid pair have become one character.
    decoded = dumps(value) if _ESCAPED_SURROGATE.search(source) else source
    return not decoded.isascii() and bool(_SURROGATE.search(decoded))


def _too_deep(value: Any) -> bool:
    level = [value] if isinstance(value, list | dict) else []
    for _ in range(limits.MAX_VALUE_DEPTH):
        if not level:
            break
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
    return bool(level)


def _find_fault(text: str, start: int) -> TextError | None:
    """The error for the first token that kubeloop refuses, with its position."""
    keys: dict[int, set[str | int]] = {}
    for path, offset, token, is_key in walk(text, start):
        reason = _token_fault(token, len(path))
        if token == "{":
            keys[len(path) + 1] = set()
        elif is_key:
            if path[-1] in keys[len(path)]:
                reason = f"the key {excerpt(str(path[-1]))} appears twice in one object; remove one"
            keys[len(path)].add(path[-1])
        if reason:
            return TextError(reason, *position(text, offset))
    return None


def _token_fault(token: str, depth: int) -> str | None:
    if token in "[{":
        return f"nested deeper than the limit of {depth} levels" if depth >= limits.MAX_VALUE_DEPTH else None
    if token.startswith('"'):
        return "this string holds half of a surrogate pair" if _SURROGATE.search(json.loads(token)) else None
    if token.startswith(("NaN", "Infinity", "-Infinity")):
        return f"JSON has no number {excerpt(token)}; write null or a string"
    number = re.match(r"-?([0-9]+)((?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)", token)
    if number and (math.isinf(float(number[0])) if number[2] else 0 < sys.get_int_max_str_digits() < len(number[1])):
        return f"the number {excerpt(token)} is too large; put it in quotes"
    return None


def _explain(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 80]
    if not rest:
        return "the JSON ends too soon" if before else "expected JSON, but there is nothing"
    if (before.endswith(",") and rest[0] in "]}") or "trailing comma" in error.msg:
        return "JSON allows no comma before a closing bracket"
    if rest.startswith(("//", "/*", "#")):
        return "JSON allows no comments"
    if rest[0] in "'“”‘’":
        return "JSON strings need straight double quotes"
    cause = error.msg[0].lower() + error.msg[1:].removesuffix(" at")
    return f"not valid JSON: {cause} at {_rest_of_line(error.doc, error.pos)}"


def _rest_of_line(text: str, offset: int) -> str:
    return excerpt(text[offset : offset + 80].partition("\n")[0] or "\n")
