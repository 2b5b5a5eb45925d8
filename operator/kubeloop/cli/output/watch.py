"""Follows a run until it has finished or stalled. A terminal gets a live tree, and anything else gets plain lines."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator

from kubeloop.cli.commands.answer import how_to_answer, prompt_for_answer
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.progress import Display, LineDisplay, Rates
from kubeloop.cli.output.terminal import warn
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.reconcile.backend import Object, TransientError

_TICK_SECONDS = 1.0
_UNATTENDED_SECONDS = 5.0
_WAITS_SHOWN = 10
_CHEAP_SECONDS = 0.002


async def watch_workflow(client: WorkflowClient, name: str) -> AsyncIterator[Object]:
    """Yields the Workflow on each change, and at least every second, until it has finished or stalled.

    If the cluster cannot be reached, this warns and keeps trying.
    """
    workflow = await control.workflow_named(client, name)
    uid, reported, check_at = workflow["metadata"]["uid"], "", time.monotonic() + _UNATTENDED_SECONDS
    while True:
        yield workflow
        if control.is_finished_or_stalled(workflow):
            return
        try:
            await client.wait_for_change(workflow, _TICK_SECONDS)
            found = await client.get(name)
            problem = await client.why_unattended(found) if found and time.monotonic() > check_at else None
        except TransientError as error:
            found, problem = workflow, f"{error}. Trying again"
            await asyncio.sleep(_TICK_SECONDS)
        if found is None or found["metadata"]["uid"] != uid:
            why = ", perhaps by its ttl: to see how a run ends, give it a few seconds" * ("ttl" in workflow["spec"])
            raise control.Deleted(f"the Workflow {name} has been deleted{why}")
        # The Workflow was just edited. Give the operator time to see that before warning that it is absent.
        if control.status_is_current(workflow) and not control.status_is_current(found):
            check_at = time.monotonic() + _UNATTENDED_SECONDS
        elif problem and problem != reported and not control.is_finished_or_stalled(found):
            warn(reported := problem)
        workflow = found


async def run_and_resume_count(client: WorkflowClient, workflow: Object) -> tuple[int, int] | None:
    """The run's number and its resume count. The pair changes whenever a run starts or resumes."""
    run = (await control.reader_of(client, workflow)).state.run
    return (run.number, run.resume_count) if run else None


async def follow(
    client: WorkflowClient,
    connection: ConnectionOptions,
    name: str,
    *,
    interactive: bool,
    already_ended: tuple[int, int] | None = None,
    run_command: str = "",
) -> Object:
    """Shows the run's progress, warnings and open waits, and returns the Workflow once it has finished or stalled.

    With `interactive`, the user is prompted to answer each wait. `already_ended` is the `run_and_resume_count` of a run
    that ended before this command began, whose progress is not shown. `run_command` is the user's `kubeloop run`
    command line, for use in advice.
    """
    reported: set[str] = set()
    with contextlib.closing(_display()) as display:
        async for workflow in watch_workflow(client, name):
            if not control.status_is_current(workflow):
                continue
            began = time.process_time()
            try:
                reader = await control.reader_of(client, workflow)
            except TransientError:
                continue  # If the cluster is unreachable, watch_workflow reports that.
            run = reader.state.run
            if run is not None and (run.number, run.resume_count) != already_ended:
                display.show(workflow, reader)
            cost = time.process_time() - began
            for warning in (
                *workflow["status"].get("warnings", ()),
                *_held_edit_warnings(workflow, connection, run_command),
            ):
                if warning not in reported:
                    reported.add(warning)
                    warn(warning)
            new_questions = [question for question in reader.questions() if question.id not in reported]
            if interactive and new_questions:
                reported.add(new_questions[0].id)
                with display.paused():
                    await prompt_for_answer(client, connection, workflow, await reader.interruption(new_questions[0]))
            elif new_questions:
                reported.update(question.id for question in new_questions)
                for question in new_questions[:_WAITS_SHOWN]:
                    display.print_message(how_to_answer(connection, name, await reader.interruption(question)))
                if more := len(new_questions[_WAITS_SHOWN:]):
                    display.print_message(
                        f"{more:,} more wait: {connection.command('status', name, '--interruptions')}"
                    )
            if cost > _CHEAP_SECONDS and not control.is_finished_or_stalled(workflow):
                # Show a large run less often, because with --local this process also has to run its steps.
                await asyncio.sleep(min(cost * 20, _TICK_SECONDS))
    return workflow


def _held_edit_warnings(workflow: Object, connection: ConnectionOptions, run_command: str) -> list[str]:
    """A warning with advice, if the current run goes on without an edit of the spec."""
    held = control.why_edit_is_held(workflow)
    if held is None or control.condition(workflow, "Finished"):
        return []
    name = workflow["metadata"]["name"]
    restart, retry = (
        f"{run_command} --{verb}" if run_command else connection.command(verb, name) for verb in ("restart", "retry")
    )
    return [
        f"run {workflow['status']['run']} goes on with the spec that it started with: {held}\n"
        f"  To start over with the edit now: {restart}\n"
        f"  To take a fix and keep what succeeded: {connection.command('cancel', name)} && {retry}"
    ]


def _display() -> Display:
    if not sys.stdout.isatty():
        return LineDisplay(Rates())
    from kubeloop.cli.output.tree import TreeDisplay

    return TreeDisplay(Rates())
