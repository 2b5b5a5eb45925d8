"""Prints the summary of a finished or stalled run: how it ended, what failed and why, and what to type next."""

from kubeloop.api.constants import Phase, Reason
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import FAILED, INVALID, SUCCEEDED, indented, say, warn
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.edited_steps import succeeded_before_edit
from kubeloop.engine.resume import can_retry, describe_failures_inside
from kubeloop.engine.times import read_time
from kubeloop.formats.json_codec import dumps
from kubeloop.reconcile.backend import Object
from kubeloop.spec.durations import show_duration

_FAILURES_SHOWN = 10


def exit_code(workflow: Object) -> int:
    stalled = control.condition(workflow, "Stalled")
    return SUCCEEDED if stalled is None else INVALID if stalled["reason"] == Reason.INVALID_SPEC else FAILED


async def report_end(
    client: WorkflowClient, connection: ConnectionOptions, workflow: Object, retry_command: str
) -> int:
    """Prints the summary, and returns the command's exit code."""
    name, status = workflow["metadata"]["name"], workflow["status"]
    if not control.condition(workflow, "Finished"):
        warn(status["message"], "error")
        return exit_code(workflow)
    seconds = read_time(status["finishedAt"]) - read_time(status["startedAt"])
    say(f"{name}: {status['phase']}" + (f" after {show_duration(seconds)}" if seconds else ""))
    errors = await report_failures(client, connection, workflow)
    if status["phase"] == Phase.FAILED and not any(status["message"].startswith(error) for error in errors):
        say(indented(status["message"]))
    for output, value in status.get("outputs", {}).items():
        say(indented(f"{output}: {dumps(value)}"))
    if any(field.startswith("outputs") for field in status.get("clipped", ())):
        say(f"All outputs: {connection.command('results', name)}")
    if errors or status["phase"] == Phase.FAILED:
        say(f"To read the logs:          {connection.command('logs', name, '--failed')}")
    if (run := (await control.reader_of(client, workflow)).state.run) and can_retry(run):
        say(f"To retry what is not done: {retry_command}")
    if run and (edited := succeeded_before_edit(run)):
        say(f"Not run since being edited: {', '.join(edited)}")
        if steps := [f"--step {step}" for step in dict.fromkeys(edited.values()) if step]:
            say(f"To run the edit, and what depends on it: {retry_command} {' '.join(steps)}")
    if "expiresAt" in status:
        say(f"Its ttl deletes it at {status['expiresAt']}.")
    return exit_code(workflow)


async def report_failures(client: WorkflowClient, connection: ConnectionOptions, workflow: Object) -> list[str]:
    """Prints each failed step, and the first failed items of each loop. Returns the errors that it printed."""
    reader, errors = await control.reader_of(client, workflow), []
    for path, view in reader.steps().items():
        if view.loop is not None and (inside := describe_failures_inside(view.loop)):
            errors.append(f"{path}: {inside}")
            say(indented(errors[-1]))
        if view.loop is not None and (count := view.loop.failed.count):
            shown = await reader.first_failures(view, _FAILURES_SHOWN)
            for result in shown:
                errors.append(result["error"])
                item = dumps(result["item"])
                say(indented(result["error"]))
                if view.loop.items is not None and item != str(result["index"]):
                    say(indented(f"item: {item[:200]}{'...' * (len(item) > 200)}", 4))
            if view.outcome is not None and view.phase is Phase.FAILED and 0 < (view.loop.max_failures or 0) < count:
                say(indented(f"{count:,} items failed, and {view.loop.max_failures:,} may"))
            if count > len(shown):
                everything = connection.command("results", workflow["metadata"]["name"], path, "--failed")
                say(indented(f"and {count - len(shown):,} more: {everything}"))
        elif view.group is None and view.phase is Phase.FAILED and view.outcome is not None:
            errors.append(view.outcome.error)
            say(indented(view.outcome.error))
    return errors
