"""Sets of item indexes for status: an exact count, and as many of the first ranges as stay small."""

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
    """All the ranges of some indexes, which are in order."""
    bounds: list[int] = []
    for index in members:
        if bounds and bounds[-1] == index:
            bounds[-1] += 1
        else:
            bounds += (index, index + 1)
    return bounds


def members_of(bounds: list[int]) -> Iterator[int]:
    return chain.from_iterable(map(range, bounds[::2], bounds[1::2]))


def show(indexes: IndexSet) -> str:
    return ",".join(map(show_span, indexes.bounds[::2], indexes.bounds[1::2]))


def show_span(start: int, stop: int) -> str:
    return str(start) if stop == start + 1 else f"{start}-{stop - 1}"


def _flip(indexes: IndexSet, index: int) -> None:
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
