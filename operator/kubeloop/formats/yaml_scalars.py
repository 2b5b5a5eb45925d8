"""Gives a YAML scalar the value that it has after passing through kubectl, JSON and the API server.

kubectl follows neither YAML 1.1 nor 1.2 exactly: its numbers are Go's, `y` is true, and dates and `1:30` are text.
"""

import base64
import math
import re
import struct
from decimal import Decimal

from kubeloop.errors import InputError
from kubeloop.formats.text import excerpt

Scalar = str | int | float | bool | None

TAG = "tag:yaml.org,2002:"

_WORDS: dict[str, Scalar] = {
    spelling: value
    for value, words in (
        (True, ("y", "yes", "true", "on")),
        (False, ("n", "no", "false", "off")),
        (None, ("null", "~", "")),
    )
    for word in words
    for spelling in (word, word.title(), word.upper())
}
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+|(0[0-7]*)|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_FRACTION = re.compile(r"\.[0-9]+(_[0-9]+)*([eE][-+]?[0-9]+(_[0-9]+)*)?")
_TYPES = {"null": (type(None),), "bool": (bool,), "int": (int,), "float": (int, float)}


def plain(text: str) -> Scalar:
    """The value of an unquoted scalar. A whole float stays a float, because keys and values spell it differently."""
    if text in _WORDS:
        return _WORDS[text]
    if text[0] not in "+-.0123456789":
        return text
    if _NOT_FINITE.fullmatch(text):
        raise InputError(f"JSON has no number {text}; put it in quotes")
    if text[0] == "." and not _FRACTION.fullmatch(text):
        return text
    digits = text.replace("_", "")
    if match := _INTEGER.fullmatch(digits):
        if len(digits) > 1000:
            raise _too_large(text)
        return integer(int(digits, 8 if match[2] else 0), text)
    if re.fullmatch("0b[-+][01]{1,63}", digits):  # kubectl also accepts the sign after the prefix.
        return int(digits[2:], 2)
    if _FLOAT.fullmatch(digits):
        if digits.lstrip("+-").isdigit() and Decimal(digits) != Decimal(repr(float(digits))):
            raise _too_large(text)
        return float(digits) if math.isfinite(float(digits)) else text
    return text


def tagged(tag: str, text: str) -> Scalar:
    """The value of a scalar with an explicit tag, such as `!!str 010`."""
    name = tag.removeprefix(TAG)
    if name in ("str", "timestamp"):
        return text
    if name == "binary":
        try:
            return base64.b64decode(re.sub("[\r\n]", "", text), validate=True).decode()
        except ValueError as error:
            raise InputError("!!binary must hold UTF-8 text in base64; drop the tag to keep the base64") from error
    if name not in _TYPES:
        raise unknown_tag(tag)
    value = plain(text)
    if type(value) not in _TYPES[name]:
        raise InputError(f"{excerpt(text)} is not a !!{name}")
    return value


def unknown_tag(tag: str) -> InputError:
    # kubectl drops the tag, which turns `when: !done` into an empty condition.
    shown = excerpt(tag.replace(TAG, "!!"))
    return InputError(f"YAML reads {shown} as a tag, which would be dropped; put the whole value in quotes")


def integer(value: int, text: str) -> int:
    if not -(2**63) <= value < 2**63:
        raise _too_large(text)
    return value


def number(value: float) -> int | float:
    """Turns a whole float into an integer, because Go writes such a float with no decimal point."""
    if value.is_integer() and abs(as_int := int(Decimal(repr(value)))) < 2**63:
        return as_int
    return value


def key(value: Scalar) -> str:
    """The string that kubectl makes of a scalar that is used as a map key."""
    if value is None:
        raise InputError("a key cannot be empty or null; put it in quotes")
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float):
        return str(value)
    # kubectl spells a float key as the shortest text that gives the same 32-bit float.
    if abs(value) < 1e38:
        as_float32 = struct.pack("f", value)
        spellings = (f"{value:.{places}e}" for places in range(9))
        shortest = next((text for text in spellings if struct.pack("f", float(text)) == as_float32), "nan")
        if float(shortest) == value:
            return format(Decimal(shortest), "f") if -4 <= int(shortest.partition("e")[2]) < 6 else shortest
    raise InputError(f"the key {value} would lose digits; put it in quotes")


def _too_large(text: str) -> InputError:
    return InputError(f"the integer {excerpt(text)} is too large to keep its digits in Kubernetes; put it in quotes")
