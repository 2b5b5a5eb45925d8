"""The entry point of the engine. The operator, `--local` and the tests all call `decide()`."""

from dataclasses import dataclass

from kubeloop.engine import answers, lifecycle, restore, resume, snapshots
from kubeloop.engine.actions import Actions, LostPod
from kubeloop.engine.address import Address
from kubeloop.engine.compiler import compile_workflow
from kubeloop.engine.context import DecisionContext, EvalContext
from kubeloop.engine.desired import Desired
from kubeloop.engine.expiry import expiry_of
from kubeloop.engine.facts import Answer, Facts, Settings
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import Outcome, RunState, State, Verdict, copy_of
from kubeloop.engine.state.values import ValueStore
from kubeloop.errors import InputError
from kubeloop.expressions.evaluator import Evaluator


@dataclass(frozen=True)
class Decision:
    state: State
    actions: Actions
    verdicts: dict[Answer, Verdict]  # The statuses to write to Answers, once `state` is stored.
    lost_pods: list[LostPod]  # Unlike an action, each is given only once.


def decide(
    desired: Desired,
    state: State,
    facts: Facts,
    values: ValueStore,
    settings: Settings,
    evaluator: Evaluator,
    now: float,
) -> Decision:
    """Returns the next state and the actions to take. The given `state` is not changed.

    It raises FetchRequired if a page or a Kubernetes object must be read first. The caller reads it and calls again.
    """
    state = copy_of(state)
    decision_ctx = DecisionContext(
        desired.identity, settings, facts, values, evaluator, dict(state.verdicts), now, desired.scheduled_at
    )
    state.controls = desired.spec.controls(state.controls)
    restore.hold_if_restored(state, desired, decision_ctx)
    lifecycle.handle_tokens(state, desired, decision_ctx)
    lifecycle.start_if_due(state, desired.spec, decision_ctx)
    actions = Actions()
    # When a run ends, a held edit or a restart may start the next run in the same decision.
    while state.run is not None and state.run.finished_at is None:
        actions = _advance(state, state.run, desired, decision_ctx)
        if not lifecycle.start_if_due(state, desired.spec, decision_ctx):
            break
    verdicts = answers.collect_verdicts(state, decision_ctx, {question.id for question in actions.questions})
    restore.note_uid(state, desired.identity.uid)
    actions.expiry = expiry_of(state.run, desired, settings)
    values.trim_cache()
    return Decision(state, actions, verdicts, decision_ctx.lost_pods)


def _advance(state: State, run: RunState, desired: Desired, decision_ctx: DecisionContext) -> Actions:
    """Evaluates the run's tree until an evaluation needs no repeat, and returns the actions of that last one."""
    workflow = decision_ctx.values.parsed(run.spec, compile_workflow)
    address = Address.of_run(run.number, run.resume_count)
    while True:
        ctx = EvalContext(decision_ctx, run, state.controls, workflow.spec.workspace)
        if (state.controls.max_jobs or 0) > ctx.max_jobs:
            ctx.warn(f"maxJobs is held to this operator's ceiling of {ctx.max_jobs}")
        if not run.begun and not run.stop:
            try:
                lifecycle.snapshot_and_check(workflow, ctx)
            except snapshots.ObjectNotFound as not_found:
                Scope(ctx, address).note(f"waiting: {not_found}", is_blocked=True)
            except InputError as error:
                ctx.actions.invalid = str(error)
            if not run.begun:
                ctx.wake(ctx.now + snapshots.POLL_SECONDS)
                return ctx.actions
        params = decision_ctx.values.load(run.params) | (workflow.spec.params or {})
        scope = Scope(
            ctx,
            address,
            params=params,
            defaults=((workflow.spec, params),),
            stop=run.stop,
            suspended=state.controls.suspend,
            previous=resume.previous_of(run),
        )
        run.root = workflow.root.advance(run.root, scope) if run.begun else scope.cancelled()
        if isinstance(run.root, Outcome):
            lifecycle.finish(state, run, run.root, desired.spec, decision_ctx)
            return Actions()
        # Loops admit no more items while a Job waits for a slot. Once no Job waits, they must be evaluated again.
        queue_emptied, run.waits_for_slot = (
            run.waits_for_slot and not ctx.actions.waits_for_slot,
            ctx.actions.waits_for_slot,
        )
        if ctx.is_final and not queue_emptied:
            return ctx.actions
