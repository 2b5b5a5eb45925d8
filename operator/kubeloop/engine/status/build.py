"""Builds a Workflow's public status. It is derived from the state, and the engine never reads it back."""

import json
from dataclasses import dataclass
from typing import Any

from kubeloop.api.constants import ENDED, INTERRUPTION_STATUSES, Phase, Reason
from kubeloop.engine import edited_steps, restore, resume
from kubeloop.engine.actions import Actions
from kubeloop.engine.answers import status_after
from kubeloop.engine.desired import Spec
from kubeloop.engine.lifecycle import end_message, survives_api_server
from kubeloop.engine.state import index_set
from kubeloop.engine.state.lock_requests import lock_requests
from kubeloop.engine.state.model import (
    AnswerRecord,
    Checkpoints,
    LockStage,
    LoopState,
    Outcome,
    Question,
    RunState,
    State,
)
from kubeloop.engine.state.results import length_of, running_in
from kubeloop.engine.state.view import NodeView, awaits_own_lock, loops_in, top_level_steps, view_of
from kubeloop.engine.status.truncate import truncate
from kubeloop.engine.times import show_time, show_times
from kubeloop.formats.display import printable

Status = dict[str, Any]

_MAX_OPEN_WAITS_SHOWN = 50
_MAX_LOCKS_SHOWN = 20


@dataclass(frozen=True)
class Headline:
    """The phase and the message at the top of status, from which the conditions are derived."""

    phase: Phase
    message: str = ""
    stalled: str = ""  # The reason, if the Workflow cannot go on by itself.
    is_blocked: bool = False  # The message names a fault that someone may have to fix.


def headline(state: State, actions: Actions, spec: Spec) -> Headline:
    run = state.run
    if spec.problem and (run is None or not run.begun or run.finished_at is not None):
        return Headline(Phase.PENDING, spec.problem, Reason.INVALID_SPEC)
    if run is None:
        return Headline(Phase.PENDING, restore.WITHOUT_STATUS, Reason.RESTORED)
    if actions.invalid:
        return Headline(Phase.PENDING, actions.invalid, Reason.INVALID_SPEC)
    if isinstance(ended := run.root, Outcome):
        succeeded = ended.phase is Phase.SUCCEEDED
        return Headline(
            ended.phase,
            _describe_tolerated_failures(run) if succeeded else end_message(state, ended),
            "" if succeeded else ended.reason,
        )
    open_waits = [f"{q.step}: {INTERRUPTION_STATUSES[q.kind][0]} ({q.id})" for q in actions.questions[:1]]
    reasons = [*actions.failures[:1], *(note.message for note in actions.notes[:1]), *open_waits]
    omitted = len(actions.notes[1:]) + len(actions.questions[1:])
    message = "; ".join(reasons) + (f" (and {omitted} more)" if omitted else "")
    phase = Phase.WAITING if open_waits else Phase.RUNNING
    if run.stop is not None:
        message = "; ".join(filter(None, ("cancelling", message)))
    elif state.controls.suspend:
        phase, message = Phase.SUSPENDED, "; ".join(filter(None, ("suspended: nothing starts", message)))
    elif not run.begun or awaits_own_lock(run):
        phase = Phase.PENDING
    return Headline(phase, message, is_blocked=any(note.is_blocked for note in actions.notes[:1]))


def build_status(state: State, actions: Actions, spec: Spec, previous: Status, now: float) -> Status:
    """`previous` is the status that is stored now. It supplies each condition's lastTransitionTime."""
    head, run = headline(state, actions, spec), state.run
    status: Status = {"observedGeneration": spec.generation, "phase": head.phase.value}
    status["message"] = printable(head.message)
    clipped: list[str] = []
    not_rerun = "" if run is None else edited_steps.describe(edited_steps.succeeded_before_edit(run))
    if run is not None:
        status |= _run_status(run, actions.questions, clipped)
        warnings = filter(None, (not_rerun, actions.expiry.warning, *run.resume_warnings, *run.warnings))
        status["warnings"] = [printable(warning)[:500] for warning in warnings]
        status["locks"] = _locks(state, clipped)
        status["expiresAt"] = None if actions.expiry.at is None else show_time(actions.expiry.at)
    status["conditions"] = conditions(head, _outdated(state, spec, not_rerun), spec.generation, previous, now)
    status["handled"] = state.handled
    status["history"] = [
        {
            "run": past_run.run,
            "generation": past_run.generation,
            "phase": past_run.phase.value,
            "startedAt": show_time(past_run.started_at),
            "finishedAt": show_time(past_run.finished_at),
            "message": printable(past_run.message),
        }
        for past_run in state.history
    ]
    return truncate(without_empty(status), clipped)


def conditions(
    head: Headline, outdated: tuple[str, str] | None, generation: int, previous: Status, now: float
) -> list[Status]:
    finished = head.phase in ENDED
    reason, message = str(head.stalled or head.phase), printable(head.message)[:1000]
    why_outdated, what_is_outdated = outdated or ("UpToDate", "")
    wanted = [
        ("Ready", head.phase is Phase.SUCCEEDED, reason, message),
        ("Reconciling", not finished and not head.stalled, reason, ""),
        ("Stalled", bool(head.stalled), reason, message if head.stalled else ""),
        ("Finished", finished, reason, ""),
        ("Outdated", bool(outdated), str(why_outdated), printable(what_is_outdated)[:1000]),
    ]
    return dated_conditions(wanted, generation, previous, now)


def dated_conditions(
    wanted: list[tuple[str, bool, str, str]], generation: int, previous: Status, now: float
) -> list[Status]:
    """Each entry of `wanted` is a type, whether it is true, a reason and a message."""
    since = {(old["type"], old["status"]): old["lastTransitionTime"] for old in previous.get("conditions", ())}
    return [
        {
            "type": name,
            "status": str(is_true),
            "reason": why,
            "message": text,
            "observedGeneration": generation,
            "lastTransitionTime": since.get((name, str(is_true)), show_time(now)),
        }
        for name, is_true, why, text in wanted
    ]


def _outdated(state: State, spec: Spec, not_rerun: str) -> tuple[str, str] | None:
    """The reason and the message of the Outdated condition, or None if the condition is false."""
    run = state.run
    if run is None or run.generation == spec.generation:
        return (Reason.SUCCEEDED_BEFORE_EDIT, not_rerun) if not_rerun else None
    if spec.problem:
        return Reason.EDIT_HELD, f"the edit is invalid: {spec.problem}"
    if run.finished_at is None:
        return Reason.EDIT_HELD, "the edit is held until this run ends"
    return Reason.EDIT_HELD, "the edit has not run: restart the Workflow to run it"


def _describe_tolerated_failures(run: RunState) -> str:
    parts: list[str] = []
    for path, view in loops_in(view_of(run.root)):
        if view.loop is not None:
            own = f"{view.loop.failed.count} failed, tolerated" if view.loop.failed.count else ""
            parts += (f"{path}: {text}" for text in (own, resume.describe_failures_inside(view.loop)) if text)
    return "; ".join(parts)


def _run_status(run: RunState, questions: list[Question], clipped: list[str]) -> Status:
    """The fields of status that describe the current run. The name of anything left out is added to `clipped`."""
    root = view_of(run.root)
    top_level = top_level_steps(run)
    shown = top_level | dict(loops_in(root))
    steps = {path: _step(view, f"steps.{path}", clipped) for path, view in shown.items()}
    counts = [step["items"] for step in steps.values() if "items" in step]
    if counts:
        done, total = sum(c["succeeded"] + c["failed"] for c in counts), sum(c["total"] for c in counts)
    else:
        ended = [view.outcome for view in top_level.values() if view.outcome]
        done = sum(end.phase in (Phase.SUCCEEDED, Phase.FAILED) or end.reason == Reason.WHEN for end in ended)
        total = len(top_level)
    clipped += (f"outputs.{name}" for name in run.large_outputs)
    if len(questions) > _MAX_OPEN_WAITS_SHOWN:
        clipped.append("interruptions")
    entries: list[tuple[Question, AnswerRecord | None]] = [
        (question, None) for question in questions[:_MAX_OPEN_WAITS_SHOWN]
    ]
    entries += [(closed.question, closed.answer) for closed in run.closed]
    interruptions = [interruption(question, answer) for question, answer in entries]
    for at, (question, _) in enumerate(entries):
        if question.data is not None:
            if not question.data.startswith("@") and survives_api_server(data := json.loads(question.data)):
                interruptions[at]["data"] = data
            else:
                clipped.append(f"interruptions[{at}].data")
    return {
        "run": run.number,
        "runGeneration": run.generation,
        "progress": f"{done}/{total}",
        "startedAt": show_time(run.started_at),
        "finishedAt": None if run.finished_at is None else show_time(run.finished_at),
        "steps": steps,
        **_checkpoints(root.group.checkpoints if root.group else None),
        "interruptions": interruptions,
        "outputs": json.loads(run.outputs),
    }


def _locks(state: State, clipped: list[str]) -> list[Status]:
    requests = sorted(lock_requests(state), key=lambda request: request.stage is LockStage.WAITING)
    if len(requests) > _MAX_LOCKS_SHOWN:
        clipped.append("locks")
    entries = (
        {
            "name": request.name,
            "step": request.step,
            "phase": "Waiting" if request.stage is LockStage.WAITING else "Held",
            "slots": request.slots,
            "askedAt": show_time(request.asked_at),
        }
        for request in requests[:_MAX_LOCKS_SHOWN]
    )
    return [without_empty(entry) for entry in entries]


def interruption(question: Question, answer: AnswerRecord | None = None) -> Status:
    """One entry of `status.interruptions`."""
    entry = {
        "id": question.id,
        "step": question.step,
        "for": question.kind,
        "status": status_after(question.kind, answer.rejected) if answer else INTERRUPTION_STATUSES[question.kind][0],
        "prompt": printable(question.prompt),
        "key": question.key,
        "openedAt": show_time(question.opened_at),
    }
    return without_empty(entry) | ({"by": answer.by, "comment": printable(answer.comment)} if answer else {})


def _step(view: NodeView, field: str, clipped: list[str]) -> Status:
    step: Status = {"phase": view.phase.value, "attempts": view.attempt if view.attempt > 1 else None}
    step |= show_times(*view.times)
    if view.outcome is not None:
        ended = view.outcome
        step |= {"reason": str(ended.reason), "message": printable(ended.error), "exitCode": ended.exit_code}
    if view.loop is not None and (view.loop.items is None or view.loop.items.frozen):
        step |= {"items": _items(view.loop, view.outcome is not None, field, clipped)}
        step |= {"checkpointCount": 0} | _checkpoints(view.loop.checkpoints)
    elif view.group is not None:
        step |= _checkpoints(view.group.checkpoints)
    return without_empty(step)


def _items(loop: LoopState, ended: bool, field: str, clipped: list[str]) -> Status:
    sets = {"running": index_set.of(running_in(loop)), "succeeded": loop.succeeded, "failed": loop.failed}
    rest = length_of(loop) - loop.cancelled - sum(members.count for members in sets.values())
    items: Status = {"total": length_of(loop), "pending": 0 if ended else rest}
    items |= {name: members.count for name, members in sets.items()}
    items |= {"cancelled": loop.cancelled or None, "skipped": rest if ended and rest else None}
    for name, members in sets.items():
        items[f"{name}Indexes"] = index_set.show(members)
        if members.clipped_at is not None:
            clipped.append(f"{field}.items.{name}Indexes")
    return without_empty(items)


def _checkpoints(checkpoints: Checkpoints | None) -> Status:
    if checkpoints is None or not checkpoints.count:
        return {}
    entries = (
        {
            "batch": point.batch,
            "indexes": index_set.show_span(*point.span) if point.span else None,
            "level": point.level,
            "steps": point.steps,
            "succeeded": point.succeeded,
            "failed": point.failed,
            "at": show_time(point.at),
        }
        for point in checkpoints.newest
    )
    return {"checkpointCount": checkpoints.count, "checkpoints": [without_empty(entry) for entry in entries]}


def without_empty(fields: Status) -> Status:
    return {name: value for name, value in fields.items() if value not in (None, "", [], {})}
