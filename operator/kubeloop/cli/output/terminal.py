"""Helpers for printing.

`say` and `warn` make control characters harmless, so that text from a user or a step cannot control the terminal.
"""

import sys

from kubeloop.formats.display import printable

SUCCEEDED, FAILED, INVALID, UNREACHABLE, INTERRUPTED = 0, 1, 2, 3, 130  # The exit codes.


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def warn(text: str, label: str = "warning") -> None:
    print(f"{label}: {printable(text)}", file=sys.stderr, flush=True)


def indented(text: str, by: int = 2) -> str:
    return " " * by + text.replace("\n", "\n" + " " * (by + 2))


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 item" or "2,000 batches"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("ch", "ss")) else "s")


def rough_duration(seconds: float) -> str:
    for limit, unit, length in ((120, "s", 1), (7200, "m", 60), (172800, "h", 3600)):
        if seconds < limit:
            return f"{max(0, round(seconds / length))}{unit}"
    return f"{round(seconds / 86400)}d"
