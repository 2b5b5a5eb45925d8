"""The `list` and `status` commands."""

import asyncio
import sys

from kubeloop.cli.commands.answer import how_to_answer
from kubeloop.cli.commands.results import print_json
from kubeloop.cli.commands.schedules import show_cron_status
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.progress import Rates
from kubeloop.cli.output.summary import exit_code, report_end, report_failures
from kubeloop.cli.output.tables import cron_table, workflow_table
from kubeloop.cli.output.terminal import say, warn
from kubeloop.cli.output.watch import follow, watch_workflow
from kubeloop.client import control, schedules
from kubeloop.client.interface import WorkflowClient
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object

_WAITS_SHOWN = 10


async def show_list(connection: ConnectionOptions, kind: str | None, everywhere: bool, output: str) -> None:
    """With no `kind`, text shows both kinds, and JSON only the Workflows."""
    only_crons = kind is not None and schedules.cron_name_in(f"{kind}/name") is not None
    if not (kind is None or only_crons or kind.lower() in ("loop", "loops", "workflow", "workflows")):
        raise InputError(f"cannot list {kind}: give workflows or cronworkflows, or leave it out for both")
    async with connection.client() as client:
        workflows = [] if only_crons else await client.workflows(everywhere)
        crons = await client.cron_workflows(everywhere) if only_crons else []
        if kind is None and output == "text":
            crons = await schedules.listable_cron_workflows(client, everywhere)
    if output == "json":
        print_json(workflows or crons)
    elif not (workflows or crons):
        where = "." if everywhere else f" in {client.namespace}."
        print(f"There are no {'CronWorkflows' if only_crons else 'Workflows'}{where}", file=sys.stderr)
    else:
        tables = (workflows and workflow_table(workflows, everywhere), crons and cron_table(crons, everywhere))
        say("\n\n".join(text for text in tables if text))


async def show_status(connection: ConnectionOptions, name: str, watch: bool, interruptions: bool, output: str) -> int:
    if watch and interruptions:
        raise InputError("give --watch or --interruptions, not both")
    async with connection.client() as client:
        if cron := await schedules.cron_workflow_meant_by(client, name):
            if watch or interruptions:
                raise InputError(f"{name} is a CronWorkflow: name one of its Workflows, or leave out the option")
            await show_cron_status(client, connection, cron, output)
            return 0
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
