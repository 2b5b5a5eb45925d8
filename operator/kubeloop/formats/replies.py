"""Reads the replies of a worker, which are lines of JSON that arrive in pieces."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kubeloop.errors import InputError
from kubeloop.formats.json_codec import ExtraData, dumps, loads
from kubeloop.formats.text import excerpt
from kubeloop.limits import MAX_OUTPUT_BYTES, MIB

LONGEST_LINE = MAX_OUTPUT_BYTES + MIB
_LEADING_INDEX = re.compile(rb'\{\s*"index"\s*:\s*([0-9]{1,18})\s*,')

Piece = tuple[int, bytes]
"""Some of the bytes that a worker has written, after the offset at which they start."""

_FORM = 'write {"index": 7, "output": ...} or {"index": 7, "error": "..."} on one line'


class Reply(NamedTuple):
    item: int
    output: Any = None
    error: str | None = None
    problem: str = ""  # Why the reply is invalid, although it names its item.


@dataclass
class Lines:
    offset: int  # Where the first line that is not yet whole starts.
    whole: list[bytes] = field(default_factory=list)
    has_gap: bool = False  # Some bytes were skipped, because their piece is missing.
    end: int = 0  # The offset after the last piece.


def lines_from(offset: int, pieces: Iterable[Piece]) -> Lines:
    """The whole lines from this offset on. The pieces are in order, and may overlap or leave gaps."""
    lines = Lines(offset, end=offset)
    for start, data in _runs(offset, pieces):
        lines.end, stop = start + len(data), data.rfind(b"\n") + 1
        if len(data) - stop > LONGEST_LINE:  # Waiting for the end of such a line could take all the memory.
            stop = len(data)
        is_after_gap = start > lines.offset
        lines.has_gap |= is_after_gap
        if stop:
            # The first line after a gap may lack its start.
            lines.whole += (line for line in data[:stop].split(b"\n")[is_after_gap:] if line.strip())
            lines.offset = start + stop
    return lines


def _runs(offset: int, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Joins the pieces that have no gap between them, and leaves out what lies before the offset."""
    start, run = offset, bytearray()
    for at, data in pieces:
        if at > start + len(run):
            yield start, bytes(run)
            start, run = at, bytearray()
        run += data[start + len(run) - at :]
    yield start, bytes(run)


def read_reply(line: bytes) -> Reply:
    """Raises InputError for a line that names no item."""
    if len(line) > LONGEST_LINE:
        return _unreadable(line, f"is longer than {MAX_OUTPUT_BYTES // MIB} MiB, the limit on an output")
    try:
        reply = loads(line.decode())
    except ExtraData:
        raise InputError(f"{_start_of(line)} has more after its first value: end each reply with a newline") from None
    except (InputError, UnicodeDecodeError) as error:
        why = "it is not UTF-8" if isinstance(error, UnicodeDecodeError) else getattr(error, "reason", error)
        return _unreadable(line, f"cannot be read ({why}): {_FORM}")
    if type(reply) is not dict or type(index := reply.pop("index", None)) is not int:
        raise InputError(f"{_start_of(line)} has no integer `index`: {_FORM}")
    output, error_given = reply.pop("output", None), reply.pop("error", None)
    if reply:
        return Reply(index, problem=f"its reply has the unknown field {excerpt(min(reply))}: {_FORM}")
    if error_given is None:
        return Reply(index, output)
    if output is not None:
        return Reply(index, problem=f"its reply has both `output` and `error`: {_FORM}")
    return Reply(index, error=error_given if isinstance(error_given, str) else dumps(error_given))


def _unreadable(line: bytes, why: str) -> Reply:
    """A line that starts like a reply is still its item's, such as one whose output is NaN."""
    if found := _LEADING_INDEX.match(line):
        return Reply(int(found[1]), problem=f"{_start_of(line)} {why}")
    raise InputError(f"{_start_of(line)} {why}")


def _start_of(line: bytes) -> str:
    return f"the line {excerpt(line[:200].decode(errors='replace'))}"
