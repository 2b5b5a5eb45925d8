"""Turns a name into a label's value."""

import hashlib
import re

LABEL_VALUE = re.compile(r"[A-Za-z0-9]([-_.A-Za-z0-9]{0,61}[A-Za-z0-9])?")


def label_value(text: str) -> str:
    """The text itself if it is a valid label value, or else a shortened form that ends in a hash."""
    if LABEL_VALUE.fullmatch(text):
        return text
    return f"{text[:54].strip('-_.') or 'x'}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
