"""The `list` and `status` commands."""

import asyncio
import sys
import time

from kubeloop.cli.commands.answer import how_to_answer
from kubeloop.cli.commands.results import print_json
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.progress import Rates
from kubeloop.cli.output.summary import exit_code, report_end, report_failures
from kubeloop.cli.output.terminal import rough_duration, say, table, warn
from kubeloop.cli.output.watch import follow, watch_workflow
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.times import read_time
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object

_WAITS_SHOWN = 10
_MESSAGE_WIDTH = 100


async def show_list(connection: ConnectionOptions, everywhere: bool, output: str) -> None:
    async with connection.client() as client:
        workflows = await client.workflows(everywhere)
    if output == "json":
        print_json(workflows)
    elif not workflows:
        print("There are no Workflows" + ("." if everywhere else f" in {client.namespace}."), file=sys.stderr)
    else:
        rows = [["NAMESPACE", "NAME", "PHASE", "PROGRESS", "AGE", "MESSAGE"], *map(_row, workflows)]
        say(table([row if everywhere else row[1:] for row in rows]))


def _row(workflow: Object) -> list[str]:
    metadata, status = workflow["metadata"], workflow.get("status", {})
    age = rough_duration(time.time() - read_time(metadata["creationTimestamp"]))
    message = status.get("message", "" if "phase" in status else "nothing has picked it up")
    first = message.split("\n")[0][:_MESSAGE_WIDTH]
    shown = first + "..." * (first != message)
    return [metadata["namespace"], metadata["name"], status.get("phase", ""), status.get("progress", ""), age, shown]


async def show_status(connection: ConnectionOptions, name: str, watch: bool, interruptions: bool, output: str) -> int:
    if watch and interruptions:
        raise InputError("give --watch or --interruptions, not both")
    async with connection.client() as client:
        if watch:
            return await (_watch_json(client, name) if output == "json" else _watch(client, connection, name))
        workflow = await control.workflow_named(client, name)
        if interruptions and output == "json":
            print_json(await control.open_waits(client, workflow))
        elif interruptions:
            waits = await control.open_waits(client, workflow)
            say("\n".join(how_to_answer(connection, name, wait) for wait in waits) or f"Nothing waits in {name}.")
        elif output == "json":
            print_json(workflow.get("status", {}))
        else:
            await _describe(client, connection, workflow)
    return 0


async def _watch(client: WorkflowClient, connection: ConnectionOptions, name: str) -> int:
    try:
        workflow = await follow(client, connection, name, interactive=False)
    except asyncio.CancelledError:
        say(f"\nDetached. To come back: {connection.command('status', name, '--watch')}")
        say(f"To stop the run: {connection.command('cancel', name)}")
        raise
    return await report_end(client, connection, workflow, connection.command("retry", name))


async def _watch_json(client: WorkflowClient, name: str) -> int:
    """Prints each new status as one line of JSON, and returns the run's exit code."""
    shown = None
    async for workflow in watch_workflow(client, name):
        if workflow.get("status", {}) != shown:
            print_json(shown := workflow.get("status", {}), indent=None)
    return exit_code(workflow)


async def _describe(client: WorkflowClient, connection: ConnectionOptions, workflow: Object) -> None:
    """Prints the tree of steps, then the failures, the open waits and the warnings."""
    from rich.console import Console

    from kubeloop.cli.output.tree import tree_of

    name, status = workflow["metadata"]["name"], workflow.get("status", {})
    reader = await control.reader_of(client, workflow)
    Console(width=None if sys.stdout.isatty() else 1000).print(tree_of(workflow, reader, Rates()))
    if control.condition(workflow, "Finished"):
        await report_end(client, connection, workflow, connection.command("retry", name))
    else:
        await report_failures(client, connection, workflow)
    questions = reader.questions()
    for question in questions[:_WAITS_SHOWN]:
        say(how_to_answer(connection, name, await reader.interruption(question)))
    if len(questions) > _WAITS_SHOWN:
        say(f"{len(questions) - _WAITS_SHOWN:,} more wait: {connection.command('status', name, '--interruptions')}")
    why_unattended = None if control.is_finished_or_stalled(workflow) else await client.why_unattended(workflow)
    for warning in filter(None, (*status.get("warnings", ()), control.why_edit_is_held(workflow), why_unattended)):
        warn(warning)
