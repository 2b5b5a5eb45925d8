"""What `list`, `status`, `suspend` and `resume` do for a CronWorkflow."""

import asyncio
import time

from kubeloop.cli.commands.results import print_json
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.tables import cron_phase, from_now, workflow_table
from kubeloop.cli.output.terminal import indented, say, table, warn
from kubeloop.client import control, schedules
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.state.values import DamagedState
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object
from kubeloop.schedule.state import Missed
from kubeloop.schedule.status import describe_missed
from kubeloop.schedule.successes import all_have_succeeded

_OPERATOR_WAIT_SECONDS = 5.0
_CONFIRMATIONS = {
    "suspend": "is suspended: active Workflows go on, and scheduled times are skipped",
    "resume": "is resumed",
}


async def show_cron_status(client: WorkflowClient, connection: ConnectionOptions, cron: Object, output: str) -> None:
    name, spec, status = cron["metadata"]["name"], cron["spec"], cron.get("status", {})
    if output == "json":
        print_json(status)
        return
    result = status.get("lastResult")
    facts = {
        "Schedule": f"{spec['schedule']} ({spec.get('timeZone', 'UTC')})",
        "Concurrency": spec.get("concurrencyPolicy", "Allow"),
        "Next": _relative(status.get("nextScheduleTime")) or "none",
        "Last result": f"{result['phase']}, {result['workflow']}, {_relative(result['finishedAt'])}"
        if result
        else "none",
        "Last success": _relative(status.get("lastSuccessfulTime")) or "none",
    }
    say(f"{name}  {cron_phase(cron)}")
    say(table([[f"  {label}:", text] for label, text in facts.items()]))
    message = "" if status.get("message") in status.get("warnings", ()) else status.get("message")
    for text in filter(None, (message, *map(describe_missed, status.get("missed", ())))):
        say(indented(text))
    if missed := _latest_without_success(cron):
        span = ("--from", show_time(missed.first), "--to", show_time(missed.last))
        say(f"To run what was missed most recently: {connection.command('backfill', name, *span)}")
    if workflows := await schedules.workflows_of(client, cron):
        say("\n" + workflow_table([workflow for _, workflow in workflows], everywhere=False))
    for warning in filter(None, (*status.get("warnings", ()), schedules.why_unattended(cron))):
        warn(warning)


def _latest_without_success(cron: Object) -> Missed | None:
    try:
        state = schedules.state_of(cron)
    except DamagedState:
        return None
    left = [each for each in state.missed if not all_have_succeeded(state, each.first, each.last)]
    return left[-1] if left else None


def _relative(text: str | None) -> str:
    return "" if text is None else f"{text} ({from_now(text)})"


async def control_cron_workflow(client: WorkflowClient, cron: Object, verb: str) -> None:
    name = cron["metadata"]["name"]
    if verb not in _CONFIRMATIONS:
        raise InputError(f"{name} is a CronWorkflow: {verb} one of its Workflows, which `kubeloop status {name}` lists")
    if verb == "resume" and not cron["spec"].get("suspend"):
        say(f"Nothing to resume: {name} is not suspended.")
        return
    if warning := control.gitops_warning(cron, verb):
        warn(warning)
    cron = await client.patch_cron_workflow(name, {"suspend": True if verb == "suspend" else None})
    deadline = time.monotonic() + _OPERATOR_WAIT_SECONDS
    while why := schedules.why_unattended(cron):
        if time.monotonic() > deadline:
            say(f"The {verb} is saved, and not yet taken: {why}")
            return
        await asyncio.sleep(0.1)
        cron = await schedules.cron_workflow_named(client, name)
    upcoming = _relative(cron["status"].get("nextScheduleTime"))
    say(f"{name} {_CONFIRMATIONS[verb]}." + (f" Next: {upcoming}" if upcoming else ""))
