"""The result log, which holds the records of a loop's finished items by index.

New records collect in a tail, which is part of the state. A full tail is sealed: it moves into a page, and a Segment
refers to that page. Once there are enough segments of one height, they move into a page in turn. So the state stays
small however long the loop is, and no page is ever rewritten. A later record for an index hides an earlier one.
"""

from collections.abc import Iterator, Mapping

import msgspec

from kubeloop.engine.state.model import Record, ResultLog, Segment
from kubeloop.engine.state.values import INLINE_BYTES, ValueStore

TAIL_BYTES = 64 * 1024
SEGMENTS_PER_PAGE = 24

_encode = msgspec.json.Encoder().encode
_read_record = msgspec.json.Decoder(Record).decode
_read_records = msgspec.json.Decoder(dict[int, msgspec.Raw]).decode
_read_segments = msgspec.json.Decoder(list[Segment]).decode


def add(log: ResultLog, index: int, record: Record, values: ValueStore, run: int) -> None:
    log.tail[index] = text = _encode(record).decode()
    log.tail_bytes += len(text)
    if log.tail_bytes > TAIL_BYTES:
        _seal_tail(log, values, run)
        while (
            len(log.segments) >= SEGMENTS_PER_PAGE
            and len({segment.height for segment in log.segments[-SEGMENTS_PER_PAGE:]}) == 1
        ):
            _seal_segments(log, SEGMENTS_PER_PAGE, values, run)


def close(log: ResultLog, values: ValueStore, run: int) -> None:
    """Shrinks the log of a loop that has ended to one segment, or to a small tail."""
    if log.tail_bytes > INLINE_BYTES or (log.tail and log.segments):
        _seal_tail(log, values, run)
    if len(log.segments) > 1:
        _seal_segments(log, len(log.segments), values, run)


def get(log: ResultLog, index: int, values: ValueStore) -> Record | None:
    text: str | msgspec.Raw | None = log.tail.get(index)
    if text is None:
        pages = _pages(log.segments, index, index, values)
        text = next((records[index] for records in pages if index in records), None)
    return None if text is None else _read_record(text)


def between(log: ResultLog, start: int, stop: int, values: ValueStore) -> dict[int, Record]:
    """The newest record of each index from `start` up to, but not including, `stop`."""
    found: dict[int, str | msgspec.Raw] = {}
    pages: list[Mapping[int, str | msgspec.Raw]] = [log.tail, *_pages(log.segments, start, stop - 1, values)]
    for records in pages:
        wanted = range(start, stop) if stop - start < len(records) else records
        for index in wanted:
            if start <= index < stop and index in records:
                found.setdefault(index, records[index])
    return {index: _read_record(text) for index, text in found.items()}


def _pages(segments: list[Segment], low: int, high: int, values: ValueStore) -> Iterator[dict[int, msgspec.Raw]]:
    """The pages of records that may hold these indexes, newest first."""
    overlapping = [segment for segment in reversed(segments) if segment.low <= high and low <= segment.high]
    values.require(segment.page for segment in overlapping)
    for segment in overlapping:
        if segment.height:
            yield from _pages(values.parsed(segment.page, _read_segments), low, high, values)
        else:
            yield values.parsed(segment.page, _read_records)


def _seal_tail(log: ResultLog, values: ValueStore, run: int) -> None:
    text = "{" + ",".join(f'"{index}":{record}' for index, record in sorted(log.tail.items())) + "}"
    log.segments.append(Segment(values.put(text, run, inline=0), min(log.tail), max(log.tail)))
    log.tail, log.tail_bytes = {}, 0


def _seal_segments(log: ResultLog, count: int, values: ValueStore, run: int) -> None:
    sealed = log.segments[-count:]
    page = values.put(_encode(sealed).decode(), run, inline=0)
    low, high = min(segment.low for segment in sealed), max(segment.high for segment in sealed)
    log.segments[-count:] = [Segment(page, low, high, 1 + max(segment.height for segment in sealed))]
