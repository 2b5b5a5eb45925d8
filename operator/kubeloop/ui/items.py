"""Sends a loop's items to the browser as incremental changes, for the grid and the timeline.

The pages of a result log are immutable, and new ones are only appended. So the browser needs to send back only a cursor
that counts the pages it has. The log's tail and the items in flight are few, and are sent every time.
"""

import asyncio
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby, pairwise

import msgspec

from kubeloop.api.constants import Phase
from kubeloop.client.reader import RunReader
from kubeloop.engine.resume import is_current
from kubeloop.engine.state.item_list import item_at, require_items
from kubeloop.engine.state.model import ItemList, LoopState, Record, Segment
from kubeloop.engine.state.results import length_of, running_in
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.state.view import view_of
from kubeloop.reconcile.backend import Object
from kubeloop.spec.loop_sources import is_marked_parallel
from kubeloop.ui.outline import OutlineNode, Times

MAX_SHOWN = 1_000_000
PAGES_AT_ONCE = 48

# The order must match PHASES in static/phases.js.
_PHASES = (Phase.PENDING, Phase.SKIPPED, Phase.SUCCEEDED, Phase.CANCELLED, Phase.RUNNING, Phase.WAITING, Phase.FAILED)
_CODES = {phase: str(code) for code, phase in enumerate(_PHASES)}
_FLAGS_AT_ONCE = 10_000

_read_record = msgspec.json.Decoder(Record).decode
_read_records = msgspec.json.Decoder(dict[int, Record]).decode
_read_segments = msgspec.json.Decoder(list[Segment]).decode

# An item's index, phase and times.
_Row = tuple[int, Phase, Times | None]


async def changes_in(node: OutlineNode | None, reader: RunReader, workflow: Object, cursor: str) -> Object | None:
    """The changes to a loop's items since `cursor`, or None if the loop does not have its list yet.

    If the reply has `batches`, the cursor was not recognised, and the browser must drop the items that it has.
    """
    run, loop = reader.state.run, node.view.loop if node else None
    if node is None or node.step is None or run is None or loop is None or (loop.items and not loop.items.frozen):
        return None
    pages = await reader.read(lambda: list(_record_pages(loop.records.segments, reader.values)))
    # After a restart or a rerun of the loop, records already sent may be out of date. The prefix then changes, so that
    # old cursors do not match.
    cursor_prefix = f"{workflow['metadata']['uid']}/{run.number}/{loop.rerun_count}/{node.times and node.times[0]}"
    cursors = [f"{cursor_prefix}/{count}/{page}" for count, page in enumerate(["", *pages])]
    known = cursor in cursors
    start = cursors.index(cursor) if known else 0
    stop = min(start + PAGES_AT_ONCE, len(pages))
    rows = await reader.read(partial(_rows_in, pages[start:stop], loop, reader.values))
    if stop == len(pages):
        rows += _rows(((index, _read_record(text)) for index, text in loop.records.tail.items()), loop)
    live = [
        (index, view_of(loop.live[index]).phase, (loop.start_times[index], None) if index in loop.start_times else None)
        for index in running_in(loop)
    ]
    changes = {
        "cursor": cursors[stop],
        "more": stop < len(pages),
        "total": length_of(loop),
        "shown": min(length_of(loop), MAX_SHOWN),
        "ended": node.view.outcome is not None,
        "window": loop.limit[1] if node.step.parallel or node.step.parallel_items else 1,
        "origin": run.started_at,
        "records": _columns(rows, run.started_at),
        "live": _columns(live, run.started_at),
    }
    if known:
        return changes
    if node.step.parallel_items and loop.items:
        return changes | {"batches": await _batches(loop.items, reader)}
    return changes | {"batches": [(0, node.step.parallel)]}


def _record_pages(segments: list[Segment], values: ValueStore) -> Iterator[str]:
    """The result log's pages of records, oldest first. It skips those with only items past MAX_SHOWN."""
    values.require(segment.page for segment in segments if segment.height)
    for segment in segments:
        if segment.low >= MAX_SHOWN:
            continue
        if segment.height:
            yield from _record_pages(values.parsed(segment.page, _read_segments), values)
        else:
            yield segment.page


def _rows_in(pages: list[str], loop: LoopState, values: ValueStore) -> list[_Row]:
    values.require(pages)
    return [row for page in pages for row in values.parsed(page, lambda text: _rows(_read_records(text).items(), loop))]


def _rows(records: Iterable[tuple[int, Record]], loop: LoopState) -> list[_Row]:
    return [
        (index, record.outcome.phase, record.times) if is_current(record, loop) else (index, Phase.PENDING, None)
        for index, record in records
    ]


def _columns(rows: Iterable[_Row], origin: float) -> Object:
    """Encodes rows as compact columns, which static/items.js decodes.

    Each index and start is the difference from the one before, and times are in hundredths of a second, so that most
    values take one digit.
    """
    indexes, starts, phases, lengths = [0], [0], [], []
    for index, phase, times in rows:
        if index < MAX_SHOWN:
            indexes.append(index)
            phases.append(_CODES[phase])
            starts.append(round((times[0] - origin) * 100) if times else starts[-1])
            lengths.append(-1 if times is None else max(0, round(((times[1] or times[0]) - times[0]) * 100)))
    return {
        "indexes": [after - before for before, after in pairwise(indexes)],
        "phases": "".join(phases),
        "starts": [after - before for before, after in pairwise(starts)],
        "lengths": lengths,  # A length is -1 if the item's times are not known.
    }


async def _batches(items: ItemList, reader: RunReader) -> list[tuple[int, bool]]:
    """The first index of each batch (True), and of each stretch of sequential items (False)."""

    def flags_in(start: int, stop: int) -> list[bool]:
        require_items(items, start, stop, reader.values)
        return [is_marked_parallel(item_at(items, index, reader.values)) for index in range(start, stop)]

    flags: list[bool] = []
    for start in range(0, items.count, _FLAGS_AT_ONCE):
        flags += await reader.read(partial(flags_in, start, min(start + _FLAGS_AT_ONCE, items.count)))
        await asyncio.sleep(0)
    return [(next(same), flag) for flag, same in groupby(range(len(flags)), flags.__getitem__)]
