"""Sets of item indexes, for status. The count is exact, but only the first MAX_RANGES ranges are listed."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain

from kubeloop.engine.state.model import IndexSet

MAX_RANGES = 128


def add(indexes: IndexSet, index: int) -> None:
    indexes.count += 1
    _flip(indexes, index)


def remove(indexes: IndexSet, index: int) -> None:
    indexes.count -= 1
    _flip(indexes, index)


def of(members: Iterable[int]) -> IndexSet:
    indexes = IndexSet()
    for index in sorted(members):
        add(indexes, index)
    return indexes


def bounds_of(members: Iterable[int]) -> list[int]:
    """Turns sorted indexes into ranges, with no limit on their number. For example, 0, 1, 5 gives [0, 2, 5, 6]."""
    bounds: list[int] = []
    for index in members:
        if bounds and bounds[-1] == index:
            bounds[-1] += 1
        else:
            bounds += (index, index + 1)
    return bounds


def members_of(bounds: list[int]) -> Iterator[int]:
    return chain.from_iterable(map(range, bounds[::2], bounds[1::2]))


def size_of(bounds: list[int]) -> int:
    return sum(bounds[1::2]) - sum(bounds[::2])


def show(indexes: IndexSet) -> str:
    """The ranges as status shows them, such as 0-2,5."""
    return ",".join(map(show_span, indexes.bounds[::2], indexes.bounds[1::2]))


def show_span(start: int, stop: int) -> str:
    return str(start) if stop == start + 1 else f"{start}-{stop - 1}"


def _flip(indexes: IndexSet, index: int) -> None:
    """Adds the index to the ranges if it is absent, and removes it if it is present."""
    if indexes.clipped_at is not None and index >= indexes.clipped_at:
        return
    bounds = indexes.bounds
    for edge in (index, index + 1):
        at = bisect_right(bounds, edge)
        if at and bounds[at - 1] == edge:
            del bounds[at - 1]
        else:
            bounds.insert(at, edge)
    if len(bounds) > 2 * MAX_RANGES:
        indexes.clipped_at = bounds[2 * MAX_RANGES]
        del bounds[2 * MAX_RANGES :]
