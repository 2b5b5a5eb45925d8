"""Parses and formats durations such as 500ms, 90s and 1h30m."""

import math
import re

from kubeloop.errors import InputError

_UNITS = {"d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 0.001}
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|[dhms])")
_LONGEST = 3650 * _UNITS["d"]


def parse_duration(text: object) -> float:
    parts = _PART.findall(text) if isinstance(text, str) else []
    if not parts or "".join(number + unit for number, unit in parts) != text:
        raise InputError(f"{text!r} is not a duration: write it like 500ms, 90s, 1h30m or 2d")
    seconds = sum(float(number) * _UNITS[unit] for number, unit in parts)
    if seconds > _LONGEST:
        raise InputError(f"{text!r} is longer than ten years: write a shorter duration")
    return seconds


def parse_ttl(text: object) -> float:
    """Parses a duration, or `never`, which gives infinity."""
    try:
        return math.inf if text == "never" else parse_duration(text)
    except InputError as error:
        raise InputError(f"{error}, or `never`") from None


def show_duration(seconds: float) -> str:
    left, parts = round(seconds * 1000), []
    for unit, length in _UNITS.items():
        count, left = divmod(left, round(length * 1000))
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"
