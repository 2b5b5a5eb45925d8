"""Reads a run's progress, its items' results and its failure from one version of the Workflow."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import partial

from kubeloop.api.constants import Phase
from kubeloop.client import control
from kubeloop.client.reader import RunReader
from kubeloop.engine.address import LocatedMessage, item_path
from kubeloop.engine.resume import items_reached
from kubeloop.engine.state.index_set import bounds_of
from kubeloop.engine.state.item_list import item_at, require_items
from kubeloop.engine.state.model import LoopState
from kubeloop.engine.state.results import item_output, records_of
from kubeloop.engine.state.values import ValueStore
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object
from kubeloop.sdk.errors import ItemFailed, RunFailed
from kubeloop.sdk.map_plan import MapRecord
from kubeloop.sdk.values import Progress, Result

_AT_ONCE = 5000


def progress_of(workflow: Object) -> Progress:
    status = workflow.get("status", {})
    counts = [step["items"] for step in status.get("steps", {}).values() if "items" in step]
    total, succeeded, failed = (sum(each.get(key, 0) for each in counts) for key in ("total", "succeeded", "failed"))
    record, is_current = MapRecord.of(workflow), control.status_is_current(workflow)
    return Progress(
        # The end of an earlier run may still show, until the operator has seen a retry or an edit.
        phase=status.get("phase", "Pending") if is_current or "finishedAt" not in status else "Pending",
        message=status.get("message", "") if is_current else "",
        warnings=tuple(filter(None, (*status.get("warnings", ()), control.why_edit_is_held(workflow)))),
        total=sum(record.lengths) if record else total,
        succeeded=succeeded,
        failed=failed,
        done=control.is_finished_or_stalled(workflow),
    )


def loops_meant(workflow: Object, step: str | None) -> dict[str, int]:
    """The paths of the loops to read, each with the number to add to its indexes."""
    if (record := MapRecord.of(workflow)) and step in (None, "map"):
        return record.loops()
    if step is not None:
        return {step: 0}
    loops = [each["name"] for each in workflow["spec"].get("steps") or () if each.get("forEach") or each.get("while")]
    if len(loops) != 1:
        raise InputError(f"name the loop to read, as in results({(loops or ['STEP'])[0]!r})")
    return {loops[0]: 0}


@dataclass
class Unread:
    """The items of one loop whose results have yet to be handed out."""

    path: str
    offset: int
    reached: int = 0  # No item from this index on has been looked at.
    gaps: list[int] = field(default_factory=list)  # The ranges below that with no result so far.

    async def take(self, reader: RunReader, loop: LoopState, *, stops_at_gap: bool) -> AsyncIterator[list[Result]]:
        ranges = [*zip(self.gaps[::2], self.gaps[1::2], strict=True), (self.reached, items_reached(loop))]
        gaps: list[int] = []
        for low, high in ranges:
            for start in range(low, high, _AT_ONCE):
                stop = min(start + _AT_ONCE, high)
                found = await reader.read(partial(self._between, loop, start, stop, reader.values, stops_at_gap))
                yield [*found.values()]
                if stops_at_gap and len(found) < stop - start:
                    self.reached = start + len(found)
                    return
                gaps += bounds_of(index for index in range(start, stop) if index not in found)
        self.gaps, self.reached = gaps, max(self.reached, items_reached(loop))

    def _between(
        self, loop: LoopState, start: int, stop: int, values: ValueStore, stops_at_gap: bool
    ) -> dict[int, Result]:
        records, results = records_of(loop, start, stop, values), {}
        if loop.items and records:
            require_items(loop.items, start, stop, values)
        for index in range(start, stop):
            record = records.get(index)
            if record is None or record.outcome.phase not in (Phase.SUCCEEDED, Phase.FAILED):
                if stops_at_gap:
                    break
                continue
            outcome, own = record.outcome, self.offset + index
            item, error = item_at(loop.items, index, values) if loop.items else None, None
            if outcome.phase is Phase.FAILED:
                text = LocatedMessage.parse(outcome.error).text
                error = ItemFailed(text, step=self.path, index=own, item=item, reason=str(outcome.reason))
            results[index] = Result(own, item, _copy(item_output(record, values)), error, outcome.attempts)
        return results


def _copy(value: object) -> object:
    """The store shares one value between all items with an equal output, and the caller may change what it gets."""
    if isinstance(value, list):
        return [*map(_copy, value)]
    return {key: _copy(entry) for key, entry in value.items()} if isinstance(value, dict) else value


async def failure_of(workflow: Object, reader: RunReader) -> RunFailed | None:
    """For a Workflow that is done."""
    if (stalled := control.condition(workflow, "Stalled")) is None:
        return None
    name, ended, progress = workflow["metadata"]["name"], reader.root.outcome, progress_of(workflow)
    if ended is None or progress.phase != Phase.FAILED:
        what = (
            "was cancelled: retry() goes on with it"
            if progress.phase == Phase.CANCELLED
            else f"cannot run: {progress.message}"
        )
        return RunFailed(f"{name} {what}", reason=stalled["reason"])
    where, record = LocatedMessage.parse(ended.error).path, MapRecord.of(workflow)
    for path, view in reader.steps().items():
        index = where.removeprefix(f"{path}[").partition("]")[0]
        if view.loop is not None and index.isdigit() and where.startswith(item_path(path, int(index))):
            unread = Unread(path, record.loops().get(path, 0) if record else 0, items_reached(view.loop))
            unread.gaps = [int(index), int(index) + 1]
            found = [each async for some in unread.take(reader, view.loop, stops_at_gap=False) for each in some]
            if found and (error := found[0].error):
                count = f"{progress.failed:,} of the {progress.total:,} items of {name} failed"
                if left := progress.total - progress.failed - progress.succeeded:
                    count += f", and {left:,} have no result: retry() goes on with them"
                text = f"{count}. The first was item {error.index} ({error.item!r:.200}): {error}"
                return RunFailed(text, step=path, index=error.index, item=error.item, reason=error.reason)
    return RunFailed(
        f"{name} failed: {ended.error}", step=where if where in reader.steps() else None, reason=str(ended.reason)
    )
