"""The `suspend`, `resume`, `cancel`, `retry` and `restart` commands."""

import time

from kubeloop.cli.commands.schedules import control_cron_workflow
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import say, warn
from kubeloop.client import control, schedules
from kubeloop.errors import InputError

_OPERATOR_WAIT_SECONDS = 5.0
_CONFIRMATIONS = {
    "suspend": "is suspended: what is running is left to finish, and nothing starts",
    "resume": "is resumed",
    "cancel": "is being cancelled",
    "retry": "is being retried",
    "restart": "is being restarted",
}


async def control_workflow(connection: ConnectionOptions, name: str, verb: str, steps: list[str]) -> None:
    """Runs the command named by `verb`. `steps` holds the values of `retry --step`."""
    async with connection.client() as client:
        if cron := await schedules.cron_workflow_meant_by(client, name):
            await control_cron_workflow(client, cron, verb)
            return
        workflow = await control.workflow_named(client, name)
        if verb in ("retry", "restart") and control.is_unhandled(workflow, "cancel"):
            advice = (
                f"use `kubeloop run --local --{verb}` with its files"
                if connection.local
                else "try again once it has ended"
            )
            raise InputError(f"a cancel of {name} is not yet taken, and would beat this {verb}: {advice}")
        if steps:
            await control.check_steps_to_retry(client, workflow, steps)
        elif why := await control.why_no_effect(client, workflow, verb):
            say(f"Nothing to {verb}: {name} {why}.")
            return
        if warning := control.gitops_warning(workflow, "retry-step" if steps else verb):
            warn(warning)
        workflow = await control.send_control(client, name, verb, steps)
        # Wait until status reflects the request, so that the user's next command does not read a stale status.
        deadline = time.monotonic() + _OPERATOR_WAIT_SECONDS
        while not control.status_is_current(workflow):
            if (why := await client.why_unattended(workflow)) and (connection.local or time.monotonic() > deadline):
                say(f"The {verb} is saved, and not yet taken: {why}")
                return
            await client.wait_for_change(workflow, 1)
            workflow = await control.workflow_named(client, name)
        if verb == "cancel":  # Most cancelled runs end in a moment. Waiting for that lets the user retry at once.
            while not control.is_finished_or_stalled(workflow) and time.monotonic() < deadline:
                await client.wait_for_change(workflow, 0.5)
                workflow = await control.workflow_named(client, name)
    ended = verb == "cancel" and control.condition(workflow, "Finished")
    say(f"{name} has ended: {workflow['status']['phase']}." if ended else f"{name} {_CONFIRMATIONS[verb]}.")
