"""A loop's finished items, by index.

New records gather in a tail. A full tail is sealed into a page, and a full row of pages into a page that lists them,
so the state stays small at any length and nothing is ever rewritten. A later record for an index hides an earlier one.
"""

from collections.abc import Iterator, Mapping

import msgspec

from kubeloop.engine.state.model import Record, ResultLog, Segment
from kubeloop.engine.state.values import INLINE_BYTES, ValueStore

TAIL_BYTES = 64 * 1024
ROW = 24

_encode = msgspec.json.Encoder().encode
_read_record = msgspec.json.Decoder(Record).decode
_read_records = msgspec.json.Decoder(dict[int, msgspec.Raw]).decode
_read_segments = msgspec.json.Decoder(list[Segment]).decode


def add(table: ResultLog, index: int, record: Record, values: ValueStore, run: int) -> None:
    table.tail[index] = text = _encode(record).decode()
    table.tail_bytes += len(text)
    if table.tail_bytes > TAIL_BYTES:
        _seal_tail(table, values, run)
        while len(table.segments) >= ROW and len({segment.height for segment in table.segments[-ROW:]}) == 1:
            _seal_segments(table, ROW, values, run)


def close(table: ResultLog, values: ValueStore, run: int) -> None:
    """Leaves at most one reference, for a loop that has ended."""
    if table.tail_bytes > INLINE_BYTES or (table.tail and table.segments):
        _seal_tail(table, values, run)
    if len(table.segments) > 1:
        _seal_segments(table, len(table.segments), values, run)


def get(table: ResultLog, index: int, values: ValueStore) -> Record | None:
    text: str | msgspec.Raw | None = table.tail.get(index)
    if text is None:
        pages = _pages(table.segments, index, index, values)
        text = next((records[index] for records in pages if index in records), None)
    return None if text is None else _read_record(text)


def between(table: ResultLog, start: int, stop: int, values: ValueStore) -> dict[int, Record]:
    found: dict[int, str | msgspec.Raw] = {}
    pages: list[Mapping[int, str | msgspec.Raw]] = [table.tail, *_pages(table.segments, start, stop - 1, values)]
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


def _seal_tail(table: ResultLog, values: ValueStore, run: int) -> None:
    text = "{" + ",".join(f'"{index}":{record}' for index, record in sorted(table.tail.items())) + "}"
    table.segments.append(Segment(values.put(text, run, inline=0), min(table.tail), max(table.tail)))
    table.tail, table.tail_bytes = {}, 0


def _seal_segments(table: ResultLog, count: int, values: ValueStore, run: int) -> None:
    row = table.segments[-count:]
    page = values.put(_encode(row).decode(), run, inline=0)
    low, high = min(segment.low for segment in row), max(segment.high for segment in row)
    table.segments[-count:] = [Segment(page, low, high, 1 + max(segment.height for segment in row))]
