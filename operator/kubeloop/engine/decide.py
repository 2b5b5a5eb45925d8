"""The one entry to the engine. The operator, the local runner and the tests all drive this function."""

from dataclasses import dataclass

from kubeloop.engine import answers, lifecycle, restore, snapshots
from kubeloop.engine.compiler import compile_workflow
from kubeloop.engine.context import Pass, Requests, Sweep
from kubeloop.engine.desired import Desired
from kubeloop.engine.facts import Answer, Facts, Settings
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import Outcome, Run, State, Verdict, copy_of
from kubeloop.engine.state.values import Values
from kubeloop.errors import InputError


@dataclass(frozen=True)
class Decision:
    state: State
    requests: Requests
    verdicts: dict[Answer, Verdict]


def decide(desired: Desired, state: State, facts: Facts, values: Values, settings: Settings, now: float) -> Decision:
    """Leaves `state` as it was. Raises Need if a page or an object must be fetched first."""
    state = copy_of(state)
    within = Pass(desired.identity, settings, facts, values, dict(state.verdicts), now)
    state.controls = desired.spec.controls(state.controls)
    restore.hold_if_restored(state, desired, within)
    lifecycle.take_tokens(state, desired, within)
    lifecycle.start_if_due(state, desired.spec, within)
    requests = Requests()
    while state.run is not None and state.run.finished_at is None:
        requests = _advance(state, state.run, desired, within)
        if not lifecycle.start_if_due(state, desired.spec, within):
            break
    verdicts = answers.settle(state, within, {question.id for question in requests.questions})
    restore.note_uid(state, desired.identity.uid)
    values.end_pass()
    return Decision(state, requests, verdicts)


def _advance(state: State, run: Run, desired: Desired, within: Pass) -> Requests:
    plan = within.values.parsed(run.spec, compile_workflow)
    while True:
        sweep = Sweep(within, run, state.controls, plan.spec.workspace)
        if (state.controls.max_jobs or 0) > sweep.max_jobs:
            sweep.warn(f"maxJobs is held to this operator's ceiling of {sweep.max_jobs}")
        if not run.begun and not run.stop:
            try:
                lifecycle.pin_and_check(plan, sweep)
            except snapshots.Absent as absent:
                Scope(sweep, address="").note(f"waiting: {absent}")
            except InputError as error:
                sweep.requests.invalid = str(error)
            if not run.begun:
                sweep.wake(sweep.now + snapshots.POLL_SECONDS)
                return sweep.requests
        params = within.values.load(run.params) | (plan.spec.params or {})
        scope = Scope(
            sweep,
            address=f"{run.number}.{run.epoch}",
            params=params,
            defaults=((plan.spec, params),),
            stop=run.stop,
            suspended=state.controls.suspend,
        ).after(run.past, keep=run.past is not None)
        run.root = plan.root.advance(run.root, scope) if run.begun else scope.cancelled()
        if isinstance(run.root, Outcome):
            lifecycle.finish(state, run, run.root, desired.spec, within)
            return Requests()
        # Loops hold back while a program waits for a slot, and must look again once none does.
        freed, run.queued = run.queued and not sweep.requests.queued, sweep.requests.queued
        if sweep.settled and not freed:
            return sweep.requests
