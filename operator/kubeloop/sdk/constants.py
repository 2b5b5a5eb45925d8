"""Writes a plain constant as source that gives an equal value."""

import logging
import math
import re
from pathlib import PosixPath
from typing import Any

from kubeloop.sdk.worker import name_of


def literal(value: Any, depth: int = 0) -> str | None:
    """Source that gives an equal value, if the value is a plain constant. A subclass is not one."""
    kind = type(value)
    if value is None or kind in (bool, int, str, bytes, range):
        return repr(value)
    if kind is float:
        return repr(value) if math.isfinite(value) else f"float('{value}')"
    if kind is re.Pattern:
        return f"__import__('re').compile({value.pattern!r}, {value.flags})"
    if kind is PosixPath:
        return f"__import__('pathlib').Path({str(value)!r})"
    if kind in (logging.Logger, logging.RootLogger):
        return f"__import__('logging').getLogger({value.name!r})"
    if kind not in (list, tuple, set, frozenset, dict) or depth > 50:
        return None
    parts = []
    for entry in value.items() if kind is dict else ((each,) for each in value):
        if None in (written := [literal(each, depth + 1) for each in entry]):
            return None
        parts.append(": ".join(filter(None, written)))
    if kind in (set, frozenset):  # Their order differs from one process to the next.
        return f"{kind.__name__}([{', '.join(sorted(parts))}])"
    brackets = "[]" if kind is list else "()" if kind is tuple else "{}"
    return brackets[0] + ", ".join(parts) + "," * (kind is tuple and len(parts) == 1) + brackets[1]


def describe(value: Any) -> str:
    if type(value) in (list, tuple, set, frozenset, dict):
        entries = [*value, *value.values()] if isinstance(value, dict) else value
        odd = next((entry for entry in entries if literal(entry) is None), None)
        return f"a {type(value).__name__} with a value of the type {name_of(type(odd))}"
    advice = ", whose .tolist() gives a plain value" if hasattr(value, "tolist") else ""
    return f"a value of the type {name_of(type(value))}{advice}"
