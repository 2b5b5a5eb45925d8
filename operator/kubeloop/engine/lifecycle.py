"""Decides when a run starts, resumes and ends, from edits of the spec and from the tokens in its annotations."""

import json
from collections.abc import Callable
from functools import cache
from typing import Any

from kubeloop.api.constants import REPLACED_TOKEN, TOKENS, Phase, Reason
from kubeloop.api.kinds import Definition, TemplateSpec, WorkflowSpec
from kubeloop.engine import edited_steps, restore, resume, snapshots
from kubeloop.engine.compiler import CompiledWorkflow
from kubeloop.engine.context import DecisionContext, EvalContext
from kubeloop.engine.desired import Desired, Spec
from kubeloop.engine.state.model import Controls, Outcome, PastRun, RunState, State, Stop
from kubeloop.engine.state.view import awaits_own_lock
from kubeloop.errors import FieldPath, InputError, InvalidSpec, Problem
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.lists import read_parameter
from kubeloop.spec import external_refs
from kubeloop.spec.parameters import from_text
from kubeloop.spec.validation import Checked, check_template, check_workflow

_TOKENS_KEPT = 20
_RUNS_IN_HISTORY = 10
_OUTPUT_BYTES_SHOWN = 8 * 1024


def handle_tokens(state: State, desired: Desired, decision_ctx: DecisionContext) -> None:
    """Acts on the tokens that have not been handled before.

    If several are new at once, cancel wins over restart, and restart wins over retry. A token that does not apply now,
    such as a retry during a run, is marked as handled and has no later effect.
    """
    new_verbs = [v for v in TOKENS if desired.tokens.get(v) and desired.tokens[v] not in state.handled.get(v, ())]
    for verb in new_verbs:
        state.handled[verb] = [*state.handled.get(verb, ()), desired.tokens[verb]][-_TOKENS_KEPT:]
    if "cancel" in new_verbs:
        if state.run is None:
            start_if_due(state, desired.spec, decision_ctx)
        state.restart = False
        if state.run is not None and state.run.finished_at is None:
            is_second_cancel = state.run.stop is not None and state.run.stop.reason == Reason.CANCELLED
            state.run.stop = Stop(Reason.CANCELLED, force=is_second_cancel)
    elif state.run is None:
        state.restart |= state.restored and "restart" in new_verbs
    elif "restart" in new_verbs:
        state.restart = True
        if state.run.finished_at is None:
            state.run.stop = state.run.stop or Stop(Reason.RESTARTED)
    elif isinstance(ended := state.run.root, Outcome):
        is_retry = "retry" in new_verbs and resume.can_retry(state.run)
        try:
            for path in steps_named_by(desired.tokens["retry-step"]) if "retry-step" in new_verbs else ():
                ended = resume.invalidate_step(ended, path)
        except InputError as error:
            EvalContext(decision_ctx, state.run, state.controls).warn(f"retry-step is ignored: {error}", of_resume=True)
            return
        if is_retry or "retry-step" in new_verbs:
            _resume(state, state.run, ended, desired.spec, decision_ctx, by_annotation=True, retry_tolerated=is_retry)


def steps_named_by(token: str) -> list[str]:
    """The value of the retry-step annotation is STEP[,STEP...]:TOKEN."""
    return [name.strip() for name in token.partition(":")[0].split(",")]


def start_if_due(state: State, spec: Spec, decision_ctx: DecisionContext) -> bool:
    """Starts or resumes a run if the spec or a restart calls for that, and returns whether it did."""
    run = state.run
    if run is not None and run.spec_hash == spec.spec_hash and spec.valid is not None:
        run.generation, state.declined = spec.generation, ""
    if spec.valid is None or (run is not None and run.finished_at is None and (_has_run_anything(run) or run.stop)):
        return False
    if run is None:
        if (
            state.restored
            and not state.restart
            and (spec.spec_hash == state.declined or spec.valid.on_change == "hold")
        ):
            return False
        _start(state, spec, 1, decision_ctx)
    elif run.finished_at is None:
        if run.spec_hash == spec.spec_hash:
            return False
        _start(state, spec, run.number, decision_ctx)  # Nothing has run yet, so the edit need not be held.
    elif state.restart:
        _start(state, spec, run.number + 1, decision_ctx)
    elif spec.spec_hash in (run.spec_hash, state.declined):
        return False
    elif spec.structure_hash == run.structure_hash and isinstance(run.root, Outcome) and run.root.phase is Phase.FAILED:
        _resume(state, run, run.root, spec, decision_ctx, by_annotation=False, retry_tolerated=False)
    elif spec.valid.on_change == "hold":
        state.declined = spec.spec_hash
        return False
    else:
        _start(state, spec, run.number + 1, decision_ctx)
    return True


def _has_run_anything(run: RunState) -> bool:
    return run.begun and (run.resume_count > 0 or not awaits_own_lock(run))


def _start(state: State, spec: Spec, number: int, decision_ctx: DecisionContext) -> None:
    spec_ref = decision_ctx.values.store(spec.raw, number)
    state.run = RunState(
        number,
        spec.generation,
        spec_ref,
        spec.spec_hash,
        spec.structure_hash,
        decision_ctx.now,
        warnings=spec.warnings[:20],
        scheduled_at=decision_ctx.scheduled_at,
    )
    state.uid = state.run.uid = decision_ctx.identity.uid
    state.restart, state.restored, state.declined = False, False, ""
    state.controls = spec.controls(Controls())


def _resume(
    state: State,
    run: RunState,
    ended: Outcome,
    spec: Spec,
    decision_ctx: DecisionContext,
    *,
    by_annotation: bool,
    retry_tolerated: bool,
) -> None:
    """Resumes the run, with the current spec if that is a fix. Only an annotation also refreshes the snapshots."""
    ctx = EvalContext(decision_ctx, run, state.controls)
    before = edited_steps.digests(ctx)
    if spec.valid is not None and spec.structure_hash == run.structure_hash:
        run.spec, run.spec_hash, run.generation = (
            decision_ctx.values.store(spec.raw, run.number),
            spec.spec_hash,
            spec.generation,
        )
    if by_annotation:
        snapshots.refresh(ctx)
    edited_steps.note_edits(run, before, edited_steps.digests(ctx))
    resume.begin(run, ended, retry_tolerated=retry_tolerated)
    run.stop, run.finished_at, run.resume_warnings, run.outputs, run.large_outputs = None, None, [], "{}", []
    state.declined = ""


def snapshot_and_check(workflow: CompiledWorkflow, ctx: EvalContext, spec_path: FieldPath = ("spec",)) -> None:
    """Takes the run's snapshots, validates the spec against them, and marks the run as begun.

    It raises ObjectNotFound if a template or a ConfigMap does not exist yet, and InputError if the run is invalid.
    `spec_path` says where the spec is in its object, for the error's message.
    """
    run = ctx.run

    def template_named(name: str) -> TemplateSpec:
        return ctx.values.parsed(snapshots.get(ctx, (snapshots.TEMPLATE, name)), snapshots.read_template)

    snapshots.take(ctx, snapshots.keys_named_by(workflow.spec))
    names = [label.partition("/")[2] for label in run.snapshots if label.startswith(snapshots.TEMPLATE)]
    found = [
        (name, problem)
        for name, spec in ((None, workflow.spec), *((name, template_named(name)) for name in names))
        for problem in external_refs.call_problems(spec, template_named, ctx.evaluator)
    ]
    found += (
        (None, problem) for problem in ctx.values.parsed(run.spec, _new_run_checker(check_workflow, ctx.evaluator))
    )
    for name in names:
        problems = ctx.values.parsed(
            snapshots.get(ctx, (snapshots.TEMPLATE, name)), _new_run_checker(check_template, ctx.evaluator)
        )
        found += ((name, problem) for problem in problems)
    definition = template_named(workflow.spec.template) if workflow.spec.template else workflow.spec
    try:
        run.params = ctx.store(_params_from(workflow.spec, definition, ctx))
    except InputError as error:
        found.append((None, Problem(("spec", "paramsFrom"), str(error))))
    if ctx.settings.needs_images:
        found += external_refs.missing_images(workflow.spec, template_named)
    if found:
        run.snapshots = {}  # The next decision reads the objects again, in case someone has corrected them.
        messages = (f"template {name}: {each}" if name else str(each.under(spec_path)) for name, each in found)
        raise InputError("; ".join(messages))
    run.names, run.begun = [step.name for step in definition.steps or ()], True
    if run.resume_count == 0:
        run.started_at = ctx.now


@cache
def _new_run_checker(
    check: Callable[[Any, Evaluator], Checked[Any]], evaluator: Evaluator
) -> Callable[[str], list[Problem]]:
    """Returns the same function each time, because ValueStore caches a result by the function that computed it."""

    def new_run_problems(text: str) -> list[Problem]:
        try:
            return check(json.loads(text), evaluator).new_run_problems
        except InvalidSpec:
            return []  # The spec was valid when the run copied it, and rules added since then do not apply to it.

    return new_run_problems


def _params_from(spec: WorkflowSpec, definition: Definition, ctx: EvalContext) -> dict[str, Any]:
    """Reads `paramsFrom`. Text is converted to the parameter's type, if the template declares one."""
    declared = definition.parameters or {} if isinstance(definition, TemplateSpec) else {}
    values = {}
    for name, source in external_refs.params_from(spec).items():
        value = snapshots.read_config_map(ctx, source, read_parameter)
        is_typed = isinstance(value, str) and name in declared and declared[name].type
        values[name] = from_text(value, declared[name].type, None, []) if is_typed else value
    return values


def finish(state: State, run: RunState, ended: Outcome, spec: Spec, decision_ctx: DecisionContext) -> None:
    """Ends the run with this outcome, and adds it to the history."""
    if run.stop is not None:
        if ended.phase is not Phase.SUCCEEDED:
            ended.phase, ended.reason = Phase.CANCELLED, run.stop.reason
        state.declined = spec.spec_hash  # A cancel must not start the run of a held edit.
    run.root, run.finished_at = ended, decision_ctx.now
    resume.end(run)
    _choose_outputs_to_show(run, decision_ctx.values.load(ended.output or "null") or {})
    past_run = PastRun(
        run.number, run.generation, ended.phase, run.started_at, decision_ctx.now, end_message(state, ended)[:300]
    )
    state.history = [*(old for old in state.history if old.run != run.number), past_run][-_RUNS_IN_HISTORY:]


def end_message(state: State, ended: Outcome) -> str:
    if ended.phase is Phase.CANCELLED and ended.reason == Reason.RESTORED:
        return restore.IN_MID_RUN
    if ended.phase is Phase.CANCELLED and ended.reason == Reason.RESTARTED:
        return "cancelled for a restart"
    if ended.phase is Phase.CANCELLED:
        is_replaced = any(token.startswith(REPLACED_TOKEN) for token in state.handled.get("cancel", [])[-1:])
        return (
            "cancelled for a later scheduled time, since concurrencyPolicy is Replace" if is_replaced else "cancelled"
        )
    return ended.error


def _choose_outputs_to_show(run: RunState, outputs: dict[str, Any]) -> None:
    """Puts as many outputs in status as fit, smallest first, and lists the names of the others."""
    shown, room = {}, _OUTPUT_BYTES_SHOWN
    for size, name in sorted((len(dumps({name: value}).encode()), name) for name, value in outputs.items()):
        if size <= room and survives_api_server(outputs[name]):
            shown[name], room = outputs[name], room - size
        else:
            run.large_outputs.append(name)
    run.outputs = dumps(shown)


def survives_api_server(value: Any) -> bool:
    """Whether the API server would store the value unchanged. It rounds an integer that needs more than 64 bits."""
    if isinstance(value, dict | list):
        return all(map(survives_api_server, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, int) or -(2**63) <= value < 2**63
