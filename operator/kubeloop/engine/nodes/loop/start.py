"""How a loop begins: afresh, or as a new round over what an earlier attempt or a resumed run left."""

import copy
from fractions import Fraction

from kubeloop.api.constants import Reason
from kubeloop.api.steps import MAX_ITEMS_PER_JOB, Step
from kubeloop.engine.nodes.loop.sources import freeze
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import ItemList, LoopState, Record
from kubeloop.engine.state.results import length_of
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render, render_integer
from kubeloop.spec.validation.loops import is_tolerance


def begin(step: Step, scope: Scope) -> LoopState:
    state = LoopState(items=None if step.for_each is None else ItemList(), single_action=step.steps is None)
    if isinstance(step.items_per_job, str):
        state.pack_size = render_integer(step.items_per_job, variables_in(scope), "itemsPerJob", least=1)
        if state.pack_size > MAX_ITEMS_PER_JOB:
            raise InputError(
                f"itemsPerJob must be <= {MAX_ITEMS_PER_JOB}, and `{step.items_per_job}` gives {state.pack_size}"
            )
    if scope.keep and scope.past is not None and scope.past.loop is not None:
        past = copy.deepcopy(scope.past.loop)
        _inherit(state, past)
        state.items, state.reusable_since_rerun, state.checkpoints = (
            past.items,
            past.reusable_since_rerun,
            past.checkpoints,
        )
        state.succeeded, state.items_with_tolerated_failures, state.tolerated = (
            past.succeeded,
            past.items_with_tolerated_failures,
            past.tolerated,
        )
        state.previous_cursor = max(past.cursor, past.previous_cursor)
        state.break_hit_previously = past.break_hit or past.break_hit_previously
        ran_out = scope.past.reason == Reason.MAX_ITERATIONS
        state.uncounted_iterations = length_of(past) if ran_out else past.uncounted_iterations
    elif state.items is None:
        _start_over(state, step, scope)
    return state


def prepare(state: LoopState, step: Step, scope: Scope) -> bool:
    """Goes on freezing the list. True once the items may start."""
    assert state.items is not None and step.for_each is not None
    freeze(state.items, step.for_each, step.parallel_items, scope)
    if state.items.frozen:
        _start_over(state, step, scope)
    return state.items.frozen


def is_reusable(record: Record | None, loop: LoopState) -> bool:
    """Whether what succeeded within this record of an earlier round is kept."""
    return record is not None and record.rerun_count >= loop.reusable_since_rerun


def _start_over(state: LoopState, step: Step, scope: Scope) -> None:
    state.tolerated = _tolerated(step, state.items, scope)
    past = scope.past.loop if scope.past else None
    if past is None:
        return
    if past.items == state.items:
        _inherit(state, copy.deepcopy(past))
    else:
        # The items are others now: they get new keys, and no answer given for the old ones.
        state.rerun_count = state.list_changed_in_rerun = past.rerun_count + 1
    state.reusable_since_rerun = state.rerun_count


def _inherit(state: LoopState, past: LoopState) -> None:
    state.records, state.after_records = past.records, past.after_records
    state.rerun_count, state.list_changed_in_rerun = past.rerun_count + 1, past.list_changed_in_rerun


def _tolerated(step: Step, items: ItemList | None, scope: Scope) -> int | None:
    written = "100%" if step.continue_on_error else render(step.tolerate or 0, variables_in(scope))
    if written == "100%":
        return None
    if not is_tolerance(written) or (isinstance(written, str) and items is None):
        raise InputError(
            f'tolerate must be a count such as 3, or in a forEach a share such as "10%", and is {written!r}'
        )
    if isinstance(written, str) and items is not None:
        return int(Fraction(written[:-1]) * items.count / 100)
    return min(int(written), 2**62)
