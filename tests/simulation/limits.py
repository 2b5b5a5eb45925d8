"""Checks, from the times at which containers ran, that concurrency limits, batch order and `needs` were obeyed."""

import math
import re
from collections import defaultdict
from itertools import permutations
from typing import NamedTuple

from tests.simulation.clock import Violation

_ITEM = re.compile(r"/\[(\d+)\]")


class _Span(NamedTuple):
    """The time for which one Job, item or step ran."""

    owner: object
    batch: tuple  # The first index of its batch, and whether this is the batch's afterBatch.
    start: float
    end: float


def check_limits(started, packs, steps, user):
    """Checks maxJobs, maxConcurrent and the order of batches."""
    checked = [execution for execution in started if not execution.is_exempt]
    jobs = [(each, _span(each.name, (), [each])) for each in (*checked, *packs) if not each.is_exempt]
    if user.most_jobs and (most := _most_at_once([span for _, span in jobs])) > user.most_jobs:
        raise Violation(f"limit: {most} Jobs ran at once, and maxJobs is {user.most_jobs}")
    for address in sorted({pack.address.rpartition("/")[0] for pack in packs}):
        spans = [span for each, span in jobs if each.address.startswith(f"{address}/")]
        if (most := _most_at_once(spans)) > (allowed := user.most_items[address.rpartition("/")[2]]):
            raise Violation(f"limit: {most} Jobs of {address} ran at once, and {allowed} may")
    # Two pods of one Job share its slot, and in a pack they may be at different items.
    for address, members in _by_loop(each for each in checked if not each.is_twin).items():
        name, item_spans, containers = address.rpartition("/")[2], [], []
        for (index, is_after_batch), executions in members.items():
            batch = (batch_of(steps[name], index), is_after_batch)
            # The pack holds the slot, not its items. An item whose result is lost holds none while it waits for the
            # next Job.
            if not all(each.is_packed for each in executions):
                item_spans.append(_span(index, batch, executions))
            containers += [_span(index, batch, [execution]) for execution in executions]
        for spans in (item_spans, containers):
            if (most := _most_at_once(spans)) > user.most_items[name]:
                raise Violation(f"limit: {most} items of {address} were in flight, and {user.most_items[name]} may be")
            for earlier, later in permutations(spans, 2):
                if earlier.batch < later.batch and earlier.end > later.start:
                    raise Violation(f"limit: in {address}, {later.batch} began before {earlier.batch} had ended")


def check_needs(started, lists):
    """Checks that a step starts only after the steps that it needs have ended, within one execution of their list."""
    upstream = {name: needed for steps in lists for name, needed in _upstream_in(steps).items()}
    by_step = defaultdict(list)
    for execution in started:
        parts = execution.address.split("/")
        for at, name in enumerate(parts if not execution.is_exempt else ()):
            by_step[execution.run, *parts[:at], name].append(execution)
    for (*parent, name), executions in by_step.items():
        for needed in upstream.get(name, ()):
            earlier = by_step.get((*parent, needed))
            if earlier and _span(needed, (), earlier).end > executions[0].container.started_at:
                raise Violation(f"order: {executions[0].address} started before {needed}, which it needs, had ended")


def _upstream_in(steps):
    """Maps each step's name to the steps that it needs, directly or indirectly."""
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


def _by_loop(executions):
    """Groups executions by their loop's address, and then by (item index, whether in afterBatch)."""
    loops = defaultdict(lambda: defaultdict(list))
    for execution in executions:
        for item in _ITEM.finditer(execution.address):
            is_after_batch = execution.address.startswith("/!afterBatch", item.end())
            loops[execution.address[: item.start()]][int(item[1]), is_after_batch].append(execution)
    return loops


def _span(owner, batch, executions):
    containers = [execution.container for execution in executions]
    return _Span(owner, batch, containers[0].started_at, max(each.ended_at or math.inf for each in containers))


def _most_at_once(spans):
    return max((len({each.owner for each in spans if each.start <= at.start < each.end}) for at in spans), default=0)
