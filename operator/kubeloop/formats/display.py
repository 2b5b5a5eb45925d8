"""Makes users' text safe to show in a terminal, so that it cannot move the cursor or change colours."""

import re

_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

# Node and Java print an error's message before its frames, which would push the message out.
_STACK_FRAMES = re.compile(r"^((?:[ \t]+at .*\n){2})(?:[ \t]+at .*\n){2,}", re.MULTILINE)

_LAST_LINES = 10
_LAST_CHARACTERS = 800


def printable(text: str) -> str:
    """Removes colour codes, and escapes other control characters."""
    plain = _COLOUR.sub("", text).replace("\r\n", "\n")
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], plain)


def last_lines(log: str) -> str:
    """The end of a log, short enough for an error message."""
    shortened = _STACK_FRAMES.sub(r"\1    ...\n", printable(log) + "\n")
    text = "\n".join([line for line in shortened.split("\n") if line.strip()][-_LAST_LINES:])
    return text if len(text) <= _LAST_CHARACTERS else f"...{text[-_LAST_CHARACTERS:]}"
