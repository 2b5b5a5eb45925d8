"""Turns outcomes into the values that users read in expressions and from commands, such as `steps.NAME.output`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.resume import is_current, items_reached
from kubeloop.engine.state import result_log
from kubeloop.engine.state.item_list import item_at, require_items
from kubeloop.engine.state.model import LoopState, Outcome, PackState, Record
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.times import show_times
from kubeloop.errors import InputError
from kubeloop.expressions.lazy import LazyList, LazyMap, materialize
from kubeloop.expressions.variable_fields import FIELDS, LOOP_FIELDS, STEP_FIELDS
from kubeloop.limits import MAX_ITEMS


def length_of(loop: LoopState) -> int:
    return loop.items.count if loop.items else items_reached(loop)


def running_in(loop: LoopState) -> list[int]:
    """The indexes of the items in flight. A pack with no item left is not counted, though its Job may still run."""
    return [index for index, state in loop.live.items() if not isinstance(state, PackState) or state.todo]


def output_of(outcome: Outcome, values: ValueStore) -> Any:
    if outcome.output is not None:
        return values.load(outcome.output)
    if outcome.loop is not None:
        return LazyList(length_of(outcome.loop), partial(_outputs_of, outcome.loop, values))
    if outcome.group is not None:
        ended = {name: child for name, child in outcome.group.children.items() if isinstance(child, Outcome)}
        return LazyMap(ended, lambda name: output_of(ended[name], values))
    return None


def _outputs_of(loop: LoopState, values: ValueStore, start: int, stop: int) -> list[Any]:
    _check_length(stop - start)
    records = records_of(loop, start, stop, values)
    return [item_output(records.get(index), values) for index in range(start, stop)]


def item_output(record: Record | None, values: ValueStore) -> Any:
    if record is None or record.outcome.phase is not Phase.SUCCEEDED:
        return None
    return materialize(output_of(record.outcome, values))


def artifacts_of(outcome: Outcome, values: ValueStore) -> Any:
    """The URL of a program's artifacts. For a loop this is a list by item, and for nested steps a map by name."""
    if outcome.loop is not None:
        return LazyList(length_of(outcome.loop), partial(_artifacts_of_items, outcome.loop, values))
    if outcome.group is not None:
        ended = {name: child for name, child in outcome.group.children.items() if isinstance(child, Outcome)}
        return LazyMap(ended, lambda name: artifacts_of(ended[name], values))
    return outcome.artifacts


def _artifacts_of_items(loop: LoopState, values: ValueStore, start: int, stop: int) -> list[Any]:
    _check_length(stop - start)
    found = {
        index: materialize(artifacts_of(record.outcome, values))
        for index, record in result_log.between(loop.records, start, stop, values).items()
        if is_current(record, loop) and record.outcome.phase is Phase.SUCCEEDED
    }
    return [found.get(index) for index in range(start, stop)]


def records_of(loop: LoopState, start: int, stop: int, values: ValueStore) -> dict[int, Record]:
    """The current records of these items. This also asks for the pages that hold their outputs."""
    records = {
        index: record
        for index, record in result_log.between(loop.records, start, stop, values).items()
        if is_current(record, loop)
    }
    values.require(output for record in records.values() if (output := record.outcome.output) and output[0] == "@")
    return records


def step_variable(name: str, outcome: Outcome, values: ValueStore) -> LazyMap:
    """The value of `steps.NAME` in an expression."""
    loop = outcome.loop

    def read(field: str) -> Any:
        match field:
            case "output":
                return output_of(outcome, values)
            case "artifacts":
                return artifacts_of(outcome, values)
            case "results":
                return LazyList(length_of(loop), partial(results_of, loop, values=values, ended=True)) if loop else []
            case "startedAt" | "finishedAt":
                return show_times(*outcome.times or (None, None))[field]
            case "failures":
                return loop.failed.count if loop else 0
            case "states":
                return _states(name, loop, values) if loop else {}
        return {
            "phase": outcome.phase.value,
            "reason": str(outcome.reason) or None,
            "succeeded": outcome.phase is Phase.SUCCEEDED,
            "failed": outcome.phase is Phase.FAILED,
            "skipped": outcome.phase is Phase.SKIPPED,
            "exitCode": outcome.exit_code,
            "error": outcome.error or None,
        }[field]

    # A loop that ended before it had a list looks like any other step, but it must still have the fields of a loop.
    may_be_loop = loop is not None or (outcome.phase is not Phase.SUCCEEDED and outcome.exit_code is None)
    return LazyMap(STEP_FIELDS + LOOP_FIELDS if may_be_loop else STEP_FIELDS, read)


def results_of(loop: LoopState, start: int, stop: int, values: ValueStore, *, ended: bool) -> list[dict[str, Any]]:
    """The entries of `results` for these items. One that never started is Skipped if `ended`, and Pending if not."""
    _check_length(stop - start)
    if loop.items:
        require_items(loop.items, start, stop, values)
    records, in_flight = records_of(loop, start, stop, values), set(running_in(loop))
    unstarted = Outcome(Phase.SKIPPED, Reason.BREAK if loop.break_hit else Reason.UPSTREAM_FAILED, attempts=0)
    pending, running = Outcome(Phase.PENDING, attempts=0), Outcome(Phase.RUNNING)

    def result_at(index: int) -> LazyMap:
        if index in in_flight:
            return result_of(loop, index, running, (loop.start_times.get(index), None), values)
        record = records.get(index) or Record(unstarted if ended else pending)
        return result_of(loop, index, record.outcome, record.times or (None, None), values)

    return [materialize(result_at(index)) for index in range(start, stop)]


def result_of(
    loop: LoopState, index: int, outcome: Outcome, times: tuple[float | None, float | None], values: ValueStore
) -> LazyMap:
    """One entry of `steps.NAME.results`, which is also the `result` that breakWhen reads."""

    def read(field: str) -> Any:
        match field:
            case "item":
                return item_at(loop.items, index, values) if loop.items else None
            case "output":
                return output_of(outcome, values) if outcome.phase is Phase.SUCCEEDED else None
            case "index":
                return index
            case "phase":
                return outcome.phase.value
            case "error":
                return outcome.error or None
            case "attempts":
                return outcome.attempts
        return show_times(*times)[field]

    return LazyMap(FIELDS["result"], read)


def _check_length(count: int) -> None:
    if count > MAX_ITEMS:
        raise InputError(
            f"the loop has {count:,} items, and at most {MAX_ITEMS:,} can be read as one list: "
            "shorten it, or read its `states`"
        )


def _states(loop_name: str, loop: LoopState, values: ValueStore) -> LazyMap:
    """The value of `steps.NAME.states`, which holds the outcomes of the steps in the loop's body.

    The key STEP gives the last item that did not skip the step. STEP__batchB_itemI gives one item of a parallel batch.
    """
    states: dict[str, Outcome] = {}
    for index, record in sorted(records_of(loop, 0, length_of(loop), values).items()):
        for name, outcome in _body_steps(loop_name, loop, replace(record.outcome, times=record.times)):
            if record.batch_position is not None:
                states[f"{name}__batch{record.batch_position[0]}_item{index - record.batch_position[1]}"] = outcome
            if outcome.phase is not Phase.SKIPPED or name not in states or states[name].phase is Phase.SKIPPED:
                states[name] = outcome
    return LazyMap(states, lambda key: step_variable(key.partition("__")[0], states[key], values))


def _body_steps(loop_name: str, loop: LoopState, item: Outcome) -> Iterator[tuple[str, Outcome]]:
    if loop.single_action:
        yield loop_name, item
    elif item.group is not None:
        yield from ((name, child) for name, child in item.group.children.items() if isinstance(child, Outcome))
