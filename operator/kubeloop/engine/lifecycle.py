"""When a run starts, resumes and ends: the rules for edits and for the cancel, restart and retry tokens."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from kubeloop.api.constants import TOKENS, Phase, Reason
from kubeloop.api.kinds import Definition, TemplateSpec, WorkflowSpec
from kubeloop.engine import edited_steps, restore, snapshots
from kubeloop.engine.compiler import Plan
from kubeloop.engine.context import Pass, Sweep
from kubeloop.engine.desired import Desired, Spec
from kubeloop.engine.state.model import Controls, Outcome, PastRun, Run, State, Stop
from kubeloop.errors import InputError, InvalidSpec, Problem
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.lists import read_parameter
from kubeloop.spec import external_refs
from kubeloop.spec.parameters import from_text
from kubeloop.spec.validation import Checked, check_template, check_workflow

_TOKENS_KEPT = 20
_HISTORY = 10
_OUTPUT_BYTES_SHOWN = 8 * 1024


def take_tokens(state: State, desired: Desired, within: Pass) -> None:
    fresh = [v for v in TOKENS if desired.tokens.get(v) and desired.tokens[v] not in state.handled.get(v, ())]
    for verb in fresh:
        state.handled[verb] = [*state.handled.get(verb, ()), desired.tokens[verb]][-_TOKENS_KEPT:]
    if "cancel" in fresh:
        if state.run is None:
            start_if_due(state, desired.spec, within)
        state.restart = False
        if state.run is not None and state.run.finished_at is None:
            again = state.run.stop is not None and state.run.stop.reason == Reason.CANCELLED
            state.run.stop = Stop(Reason.CANCELLED, force=again)
    elif state.run is None:
        state.restart |= state.restored and "restart" in fresh
    elif "restart" in fresh:
        state.restart = True
        if state.run.finished_at is None:
            state.run.stop = state.run.stop or Stop(Reason.RESTARTED)
    elif isinstance(ended := state.run.root, Outcome):
        mending = "retry" in fresh and can_retry(state.run)
        try:
            for path in steps_named_by(desired.tokens["retry-step"]) if "retry-step" in fresh else ():
                ended = edited_steps.without_step(ended, path)
        except InputError as error:
            Sweep(within, state.run, state.controls).warn(f"retry-step is ignored: {error}", of_resume=True)
            return
        if mending or "retry-step" in fresh:
            _resume(state, state.run, ended, desired.spec, within, asked=True, mending=mending)


def steps_named_by(token: str) -> list[str]:
    """The value of the retry-step annotation is STEP[,STEP...]:TOKEN."""
    return [name.strip() for name in token.partition(":")[0].split(",")]


def can_retry(run: Run) -> bool:
    return isinstance(run.root, Outcome) and (run.root.phase is not Phase.SUCCEEDED or run.root.blemished)


def start_if_due(state: State, spec: Spec, within: Pass) -> bool:
    run = state.run
    if run is not None and run.content == spec.content and spec.valid is not None:
        run.generation, state.declined = spec.generation, ""
    if spec.valid is None or (run is not None and run.finished_at is None and (run.begun or run.stop)):
        return False
    if run is None:
        if state.restored and not state.restart and (spec.content == state.declined or spec.valid.on_change == "hold"):
            return False
        _start(state, spec, 1, within)
    elif run.finished_at is None:
        if run.content == spec.content:
            return False
        _start(state, spec, run.number, within)  # it has done nothing yet, so the edit need not wait
    elif state.restart:
        _start(state, spec, run.number + 1, within)
    elif spec.content in (run.content, state.declined):
        return False
    elif spec.shape == run.shape and isinstance(run.root, Outcome) and run.root.phase is Phase.FAILED:
        _resume(state, run, run.root, spec, within, asked=False, mending=False)
    elif spec.valid.on_change == "hold":
        state.declined = spec.content
        return False
    else:
        _start(state, spec, run.number + 1, within)
    return True


def _start(state: State, spec: Spec, number: int, within: Pass) -> None:
    stored = within.values.store(spec.raw, number)
    state.run = Run(number, spec.generation, stored, spec.content, spec.shape, within.now, warnings=spec.warnings[:20])
    state.uid = state.run.uid = within.identity.uid
    state.restart, state.restored, state.declined = False, False, ""
    state.controls = spec.controls(Controls())


def _resume(state: State, run: Run, past: Outcome, spec: Spec, within: Pass, *, asked: bool, mending: bool) -> None:
    sweep = Sweep(within, run, state.controls)
    before = edited_steps.digests(sweep)
    if spec.valid is not None and spec.shape == run.shape:
        run.spec, run.content, run.generation = within.values.store(spec.raw, run.number), spec.content, spec.generation
    if asked:
        snapshots.refresh(sweep)
    edited_steps.note_edits(run, before, edited_steps.digests(sweep))
    run.past, run.root, run.stop, run.finished_at, run.resume_warnings = past, None, None, None, []
    run.epoch, run.mending, run.outputs, run.large_outputs = run.epoch + 1, mending, "{}", []
    state.declined = ""


def pin_and_check(plan: Plan, sweep: Sweep) -> None:
    """Lets the run begin, or raises with what it waits for or what is wrong."""
    run = sweep.run

    def template_named(name: str) -> TemplateSpec:
        return sweep.values.parsed(snapshots.pinned(sweep, (snapshots.TEMPLATE, name)), snapshots.read_template)

    snapshots.pin(sweep, snapshots.keys_named_by(plan.spec))
    names = [label.partition("/")[2] for label in run.pins if label.startswith(snapshots.TEMPLATE)]
    found = [
        (name, problem)
        for name, spec in ((None, plan.spec), *((name, template_named(name)) for name in names))
        for problem in external_refs.call_problems(spec, template_named)
    ]
    found += ((None, problem) for problem in sweep.values.parsed(run.spec, _new_run_problems))
    for name in names:
        problems = sweep.values.parsed(
            snapshots.pinned(sweep, (snapshots.TEMPLATE, name)), _new_run_problems_of_template
        )
        found += ((name, problem) for problem in problems)
    top = template_named(plan.spec.template) if plan.spec.template else plan.spec
    try:
        run.params = sweep.store(_params_from(plan.spec, top, sweep))
    except InputError as error:
        found.append((None, Problem(("spec", "paramsFrom"), str(error))))
    if sweep.within.settings.needs_images:
        found += external_refs.missing_images(plan.spec, template_named)
    if found:
        run.pins = {}
        raise InputError("; ".join(f"template {name}: {problem}" if name else str(problem) for name, problem in found))
    run.names, run.begun = [step.name for step in top.steps or ()], True
    if run.epoch == 0:
        run.started_at = sweep.now


def _new_run_problems(text: str, check: Callable[[Any], Checked[Any]] = check_workflow) -> list[Problem]:
    try:
        return check(json.loads(text)).new_run_problems
    except InvalidSpec:
        return []  # It was valid when it was pinned, and rules added since then do not apply to it.


_new_run_problems_of_template = partial(_new_run_problems, check=check_template)


def _params_from(spec: WorkflowSpec, top: Definition, sweep: Sweep) -> dict[str, Any]:
    declared = top.parameters or {} if isinstance(top, TemplateSpec) else {}
    values = {}
    for name, source in external_refs.params_from(spec).items():
        value = snapshots.read_config_map(sweep, source, read_parameter)
        is_typed = isinstance(value, str) and name in declared and declared[name].type
        values[name] = from_text(value, declared[name].type, None, []) if is_typed else value
    return values


def finish(state: State, run: Run, ended: Outcome, spec: Spec, within: Pass) -> None:
    if run.stop is not None:
        if ended.phase is not Phase.SUCCEEDED:
            ended.phase, ended.reason = Phase.CANCELLED, run.stop.reason
        state.declined = spec.content  # cancelling never starts a run
    run.root, run.past, run.finished_at = ended, None, within.now
    _choose_outputs_to_show(run, within.values.load(ended.output or "null") or {})
    past = PastRun(run.number, run.generation, ended.phase, run.started_at, within.now, end_message(ended)[:300])
    state.history = [*(old for old in state.history if old.run != run.number), past][-_HISTORY:]


def end_message(ended: Outcome) -> str:
    if ended.phase is Phase.CANCELLED and ended.reason == Reason.RESTORED:
        return restore.IN_MID_RUN
    if ended.phase is Phase.CANCELLED:
        return "cancelled for a restart" if ended.reason == Reason.RESTARTED else "cancelled"
    return ended.error


def _choose_outputs_to_show(run: Run, outputs: dict[str, Any]) -> None:
    shown, room = {}, _OUTPUT_BYTES_SHOWN
    for size, name in sorted((len(dumps({name: value}).encode()), name) for name, value in outputs.items()):
        if size <= room and survives_api_server(outputs[name]):
            shown[name], room = outputs[name], room - size
        else:
            run.large_outputs.append(name)
    run.outputs = dumps(shown)


def survives_api_server(value: Any) -> bool:
    """It would round an integer beyond 64 bits."""
    if isinstance(value, dict | list):
        return all(map(survives_api_server, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, int) or -(2**63) <= value < 2**63
