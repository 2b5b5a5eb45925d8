"""Reads and writes the frozen list of a forEach.

An item of a range or a matrix is computed from its index. Any other list is stored in chunks, so that reading one item
loads only one page.
"""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Any

from kubeloop.engine.state.model import ItemList
from kubeloop.engine.state.values import ValueStore
from kubeloop.formats.json_codec import dumps
from kubeloop.spec.loop_sources import combination

CHUNK_BYTES = 256 * 1024


def item_at(items: ItemList, index: int, values: ValueStore) -> Any:
    if items.range is not None:
        return items.range[0] + index * items.range[1]
    if items.axes is not None:
        return combination(values.load(items.axes), index)
    chunk = bisect_right(items.ends, index)
    return values.load(items.chunks[chunk])[index - (items.ends[chunk - 1] if chunk else 0)]


def require_items(items: ItemList, start: int, stop: int, values: ValueStore) -> None:
    """Asks for all the pages that hold these items in one FetchRequired."""
    values.require(items.chunks[bisect_right(items.ends, start) : bisect_right(items.ends, stop - 1) + 1])


def append(items: ItemList, more: Iterable[Any], values: ValueStore, run: int) -> None:
    chunk: list[str] = []
    size = 0

    def seal() -> None:
        items.chunks.append(values.put(f"[{','.join(chunk)}]", run))
        items.count += len(chunk)
        items.ends.append(items.count)

    for item in more:
        chunk.append(dumps(item))
        size += len(chunk[-1]) + 1
        if size >= CHUNK_BYTES:
            seal()
            chunk, size = [], 0
    if chunk:
        seal()
