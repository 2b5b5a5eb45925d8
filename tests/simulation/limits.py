"""Checks, from when the containers ran, that no limit, no barrier and no `needs` was passed."""

import math
import re
from collections import defaultdict
from itertools import permutations
from typing import NamedTuple

from tests.simulation.clock import Violation

_ITEM = re.compile(r"/\[(\d+)\]")


class _Span(NamedTuple):
    who: object
    batch: tuple  # the first index of its batch, and whether it is that batch's afterBatch
    start: float
    end: float


def check_limits(started, packs, steps, user):
    timely = [launch for launch in started if not launch.is_excused]
    jobs = [(each, _span(each.name, (), [each])) for each in (*timely, *packs) if not each.is_excused]
    if user.most_jobs and (most := _most_at_once([span for _, span in jobs])) > user.most_jobs:
        raise Violation(f"limit: {most} Jobs ran at once, and maxJobs is {user.most_jobs}")
    for address in sorted({pack.address.rpartition("/")[0] for pack in packs}):
        spans = [span for each, span in jobs if each.address.startswith(f"{address}/")]
        if (most := _most_at_once(spans)) > (allowed := user.most_items[address.rpartition("/")[2]]):
            raise Violation(f"limit: {most} Jobs of {address} ran at once, and {allowed} may")
    # Two pods of one Job share its slot, and in a pack they may be at different items.
    for address, members in _by_loop(each for each in timely if not each.is_twin).items():
        name, flights, containers = address.rpartition("/")[2], [], []
        for (index, is_after_batch), launches in members.items():
            batch = (batch_of(steps[name], index), is_after_batch)
            # A pack has the slot, not its items: one whose result is lost waits for its turn in the next Job.
            if not all(each.is_packed for each in launches):
                flights.append(_span(index, batch, launches))
            containers += [_span(index, batch, [launch]) for launch in launches]
        for spans in (flights, containers):
            if (most := _most_at_once(spans)) > user.most_items[name]:
                raise Violation(f"limit: {most} items of {address} were in flight, and {user.most_items[name]} may be")
            for earlier, later in permutations(spans, 2):
                if earlier.batch < later.batch and earlier.end > later.start:
                    raise Violation(f"limit: in {address}, {later.batch} began before {earlier.batch} had ended")


def check_needs(started, lists):
    """Each program of a step has ended before any of a step that needs it starts, within one pass over their list."""
    upstream = {name: needed for steps in lists for name, needed in _upstream_in(steps).items()}
    by_step = defaultdict(list)
    for launch in started:
        parts = launch.address.split("/")
        for at, name in enumerate(parts if not launch.is_excused else ()):
            by_step[launch.run, *parts[:at], name].append(launch)
    for (*parent, name), launches in by_step.items():
        for needed in upstream.get(name, ()):
            earlier = by_step.get((*parent, needed))
            if earlier and _span(needed, (), earlier).end > launches[0].container.started_at:
                raise Violation(f"order: {launches[0].address} started before {needed}, which it needs, had ended")


def _upstream_in(steps):
    upstream, above = {}, []
    for step in steps:
        needs = step.get("needs", above)
        upstream[step["name"]], above = {*needs, *(far for need in needs for far in upstream[need])}, [step["name"]]
    return upstream


def batch_of(step, index):
    """The first index of the item's batch."""
    if step.get("parallelItems"):
        items = step["forEach"]["items"]
        while index and items[index]["parallel"] and items[index - 1]["parallel"]:
            index -= 1
    return 0 if step.get("parallel") else index


def _by_loop(launches):
    loops = defaultdict(lambda: defaultdict(list))
    for launch in launches:
        for item in _ITEM.finditer(launch.address):
            is_after_batch = launch.address.startswith("/!afterBatch", item.end())
            loops[launch.address[: item.start()]][int(item[1]), is_after_batch].append(launch)
    return loops


def _span(who, batch, launches):
    containers = [launch.container for launch in launches]
    return _Span(who, batch, containers[0].started_at, max(each.ended_at or math.inf for each in containers))


def _most_at_once(spans):
    return max((len({each.who for each in spans if each.start <= at.start < each.end}) for at in spans), default=0)
