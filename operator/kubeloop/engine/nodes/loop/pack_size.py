"""Chooses the size of each pack for `itemsPerJob: auto`, from how long the loop's earlier Jobs took.

A large pack saves start-ups, and a small one keeps a slot from finishing long after the others. So a pack takes two
thirds of a slot's share of what is left, until another start-up would cost more than it could save.
"""

from msgspec.structs import replace

from kubeloop.api.steps import MAX_ITEMS_PER_JOB
from kubeloop.engine.state.model import JobTimes, Pace
from kubeloop.limits import MAX_PACK_BYTES

# A first pack takes an eighth of a slot's share, within these bounds. A smaller sample misses the rare slow items.
_SMALLEST_FIRST_SIZE, _LARGEST_FIRST_SIZE = 8, 32
_START_UPS_IN_LAST_PACK = 10  # A share that takes no longer than this many start-ups is not split.
_LONGEST_SECONDS = 600  # `suspend` and a new limit take effect only between packs.
_RESOLUTION = 0.25  # Results that come within this many seconds are seen together.


def next_size(pace: Pace | None, waiting: int, in_flight: int, slots: int) -> int:
    share = -(-(waiting + in_flight) // slots)
    if pace is None:
        return min(max(share // 8, _SMALLEST_FIRST_SIZE), _LARGEST_FIRST_SIZE, -(-share // 2))
    item_seconds = max(pace.seconds / pace.items, 1e-6)
    size = share if share * item_seconds <= _START_UPS_IN_LAST_PACK * pace.start_up else -(-2 * share // 3)
    if waiting <= 1.2 * size:  # The few items that would be left are not worth a start-up.
        size = waiting
    by_time = max(_LONGEST_SECONDS, _START_UPS_IN_LAST_PACK * pace.start_up) / max(
        item_seconds, pace.item_with_start_up
    )
    by_bytes = MAX_PACK_BYTES * pace.items / max(pace.reply_bytes, 1)
    return max(1, int(min(size, MAX_ITEMS_PER_JOB, by_time, by_bytes)))


def note_results(times: JobTimes, count: int, now: float) -> None:
    if count and not times.results:
        times.first_at, times.first_results = now, count
    if count:
        times.last_at, times.results = now, times.results + count


def measure(pace: Pace | None, times: JobTimes, now: float, reply_bytes: int) -> Pace | None:
    """Adds a Job that has ended. Its start-up is all the time that it did not spend on items."""
    if not times.results:
        return pace
    total, later = now - times.asked_at, times.results - times.first_results
    if later:
        seconds = (times.last_at - times.first_at) * times.results / later
    else:
        # Results that come together do not tell the start-up from the items. Several such items are taken to be
        # quick, and `item_with_start_up` limits the harm if they are not.
        seconds = total if times.results == 1 else _RESOLUTION
    old, seconds = pace or Pace(0, 0, total, total), min(seconds, total)
    item_with_start_up = round(min(old.item_with_start_up, total / times.results), 6)
    if pace is not None and not later:
        return replace(pace, item_with_start_up=item_with_start_up)
    start_up = round(max(min(old.start_up, total - seconds), _RESOLUTION), 3)
    seconds = round(old.seconds + seconds, 3)
    return Pace(old.items + times.results, seconds, start_up, item_with_start_up, old.reply_bytes + reply_bytes)
