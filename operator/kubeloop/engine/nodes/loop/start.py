"""Builds the first state of a loop, which may take over results from an earlier attempt or from before a resume."""

from fractions import Fraction

from kubeloop.api.steps import MAX_ITEMS_PER_JOB, Step
from kubeloop.engine import resume
from kubeloop.engine.nodes.loop.sources import freeze
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import ItemList, LoopState
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render, render_integer
from kubeloop.spec.validation.loops import is_tolerance


def begin(step: Step, scope: Scope) -> LoopState:
    state = LoopState(items=None if step.for_each is None else ItemList(), single_action=step.steps is None)
    if isinstance(step.items_per_job, str) and not step.sizes_its_packs:
        state.pack_size = render_integer(step.items_per_job, variables_in(scope), "itemsPerJob", least=1)
        if state.pack_size > MAX_ITEMS_PER_JOB:
            raise InputError(
                f"itemsPerJob must be <= {MAX_ITEMS_PER_JOB}, and `{step.items_per_job}` gives {state.pack_size}"
            )
    if not resume.continue_loop(state, scope.previous) and state.items is None:
        _prepare_full_run(state, step, scope)
    return state


def prepare(state: LoopState, step: Step, scope: Scope) -> bool:
    """Freezes more of the list, and returns whether it is complete, so that the items may start."""
    assert state.items is not None and step.for_each is not None
    freeze(state.items, step.for_each, step.parallel_items, scope)
    if state.items.frozen:
        _prepare_full_run(state, step, scope)
    return state.items.frozen


def _prepare_full_run(state: LoopState, step: Step, scope: Scope) -> None:
    state.max_failures = _tolerated_failures(step, state.items, scope)
    resume.begin_without_reuse(state, scope.previous)


def _tolerated_failures(step: Step, items: ItemList | None, scope: Scope) -> int | None:
    """How many items may fail, from `tolerate` or `continueOnError`. None means any number."""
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
