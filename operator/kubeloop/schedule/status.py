"""Builds a CronWorkflow's public status. It is derived from the state, and decisions never read it back."""

from dataclasses import dataclass
from typing import Any

from kubeloop.engine.status.build import dated_conditions, without_empty
from kubeloop.engine.times import show_time
from kubeloop.formats.display import printable
from kubeloop.schedule.decide import MAX_COUNTED, CronDecision
from kubeloop.schedule.state import Missed, MissReason, Result, encode_cron_state

Status = dict[str, Any]

_ACTIVE_SHOWN = 20
_MAX_MESSAGE = 4000
_WHY_MISSED = {
    MissReason.SUPERSEDED: "a later time came before a Workflow could start",
    MissReason.PAST_DEADLINE: "startingDeadline passed before a Workflow could start",
    MissReason.STILL_RUNNING: "an earlier Workflow was still active, and concurrencyPolicy is Forbid",
    MissReason.QUEUE_FULL: "too many earlier times were waiting their turn",
    MissReason.SUSPENDED: "the schedule was suspended",
    MissReason.SCHEDULE_CHANGED: "the schedule was edited before a Workflow could start",
    MissReason.RESTORED: "the CronWorkflow was restored from a backup, and the original may have run",
}


@dataclass(frozen=True)
class Stall:
    """Why no Workflow can start until someone acts."""

    reason: str
    message: str


def build_cron_status(
    decision: CronDecision, generation: int, stall: Stall | None, warnings: list[str], previous: Status, now: float
) -> Status:
    state = decision.state
    status = {
        "warnings": [printable(warning)[:500] for warning in warnings[:20]],
        "nextScheduleTime": _time(decision.next_time),
        "lastScheduleTime": _time(state.last_started),
        "lastSuccessfulTime": _time(state.last_success),
        "lastResult": state.last_result and _result(state.last_result),
        "active": [child.name for child in decision.active[:_ACTIVE_SHOWN]],
        "queued": [show_time(time) for time in state.queue],
        "missed": [show_missed(each) for each in state.missed],
        "state": encode_cron_state(state),
    }
    reason = "Suspended" if state.suspended else "Scheduled"
    message = _why_waiting(decision) or next(iter(warnings), "")
    return without_empty(status | _headline(stall, reason, message, generation, previous, now))


def stalled_status(stall: Stall, generation: int, previous: Status, now: float) -> Status:
    """The status of a CronWorkflow for which no decision can be made. Its state stays as it is."""
    return without_empty(previous | {"nextScheduleTime": None} | _headline(stall, "", "", generation, previous, now))


def _headline(stall: Stall | None, reason: str, message: str, generation: int, previous: Status, now: float) -> Status:
    reason, message = (stall.reason, stall.message) if stall else (reason, message)
    message = printable(message)[:_MAX_MESSAGE]
    brief = message[:1000] if stall else ""
    wanted = [("Ready", stall is None, str(reason), brief), ("Stalled", stall is not None, str(reason), brief)]
    conditions = dated_conditions(wanted, generation, previous, now)
    return {"observedGeneration": generation, "message": message, "conditions": conditions}


def _why_waiting(decision: CronDecision) -> str:
    state = decision.state
    if state.suspended:
        return "suspended: scheduled times are skipped"
    if not (state.queue and decision.active) or decision.start is not None:
        return ""
    others = f" (and {len(state.queue) - 1} more)" * (len(state.queue) > 1)
    return f"{show_time(state.queue[0])}{others} waits for {decision.active[0].name} to end"


def describe_missed(missed: Status) -> str:
    """Words for an entry of `status.missed`."""
    times = missed["first"]
    if missed["first"] != missed["last"]:
        count = f"{missed['count']:,}" if missed.get("count") else f"over {MAX_COUNTED:,}"
        times = f"{count} times, from {missed['first']} to {missed['last']}"
    return f"missed {times}: {_WHY_MISSED.get(missed['reason'], missed['reason'])}"


def show_missed(missed: Missed) -> Status:
    times = {"first": show_time(missed.first), "last": show_time(missed.last)}
    return without_empty(times | {"count": missed.count, "reason": missed.reason.value})


def _result(result: Result) -> Status:
    times = {"scheduledAt": show_time(result.scheduled_at), "finishedAt": show_time(result.finished_at)}
    return without_empty({"workflow": result.workflow, "phase": result.phase.value, "message": result.message} | times)


def _time(time: float | None) -> str | None:
    return None if time is None else show_time(time)
