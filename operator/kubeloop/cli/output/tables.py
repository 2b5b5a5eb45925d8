"""Formats Workflows and CronWorkflows as tables, with a row for each."""

import time

from kubeloop.cli.output.terminal import rough_duration, table
from kubeloop.client import control, schedules
from kubeloop.engine.times import read_time
from kubeloop.reconcile.backend import Object

_MESSAGE_WIDTH = 100


def workflow_table(workflows: list[Object], everywhere: bool) -> str:
    rows = [["NAMESPACE", "NAME", "PHASE", "PROGRESS", "AGE", "MESSAGE"], *map(_workflow_row, workflows)]
    return table([row if everywhere else row[1:] for row in rows])


def cron_table(crons: list[Object], everywhere: bool) -> str:
    heading = ["NAMESPACE", "NAME", "SCHEDULE", "STATE", "NEXT", "ACTIVE", "LAST RESULT", "LAST SUCCESS", "MESSAGE"]
    return table([row if everywhere else row[1:] for row in (heading, *map(_cron_row, crons))])


def cron_phase(cron: Object) -> str:
    """Scheduled, Suspended, why it is stalled, or Pending."""
    found = control.condition(cron, "Ready") or control.condition(cron, "Stalled")
    return str(found["reason"]) if found else "Pending"


def _workflow_row(workflow: Object) -> list[str]:
    metadata, status = workflow["metadata"], workflow.get("status", {})
    age = rough_duration(time.time() - read_time(metadata["creationTimestamp"]))
    phase, progress = status.get("phase", ""), status.get("progress", "")
    return [metadata["namespace"], metadata["name"], phase, progress, age, _message(status)]


def _cron_row(cron: Object) -> list[str]:
    metadata, spec, status = cron["metadata"], cron["spec"], cron.get("status", {})
    upcoming, success = status.get("nextScheduleTime"), status.get("lastSuccessfulTime")
    return [
        metadata["namespace"],
        f"cronloop/{metadata['name']}",
        f"{spec['schedule']} {spec.get('timeZone', '')}".strip(),
        cron_phase(cron),
        from_now(upcoming),
        str(len(status.get("active", ()))),
        status.get("lastResult", {}).get("phase", ""),
        from_now(success),
        _message(status | {"message": why} if status and (why := schedules.why_unattended(cron)) else status),
    ]


def from_now(text: str | None) -> str:
    """Such as `in 5m` or `2h ago`."""
    if text is None:
        return ""
    seconds = read_time(text) - time.time()
    return f"in {rough_duration(seconds)}" if seconds > 0 else f"{rough_duration(-seconds)} ago"


def _message(status: Object) -> str:
    message = str(status.get("message", "" if "conditions" in status else "nothing has picked it up"))
    first = message.split("\n")[0][:_MESSAGE_WIDTH]
    return first + "..." * (first != message)
