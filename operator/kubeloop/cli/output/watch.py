"""Follows a run until it is at rest: a live tree on a terminal, and plain lines otherwise."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator

from kubeloop.cli.commands.answer import ask, how_to_answer
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.progress import Display, Lines, Rates
from kubeloop.cli.output.terminal import warn
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.reconcile.backend import Object, TransientError

_TICK_SECONDS = 1.0
_UNATTENDED_SECONDS = 5.0
_WAITS_TOLD_AT_ONCE = 10
_CHEAP_SECONDS = 0.002


async def versions(client: WorkflowClient, name: str) -> AsyncIterator[Object]:
    """The Workflow as it changes, and at least every second, up to the one that is at rest. It outlasts an outage."""
    workflow = await control.workflow_named(client, name)
    uid, told, check_at = workflow["metadata"]["uid"], "", time.monotonic() + _UNATTENDED_SECONDS
    while True:
        yield workflow
        if control.is_at_rest(workflow):
            return
        try:
            await client.changed(workflow, _TICK_SECONDS)
            found = await client.get(name)
            problem = await client.unattended(found) if found and time.monotonic() > check_at else None
        except TransientError as error:
            found, problem = workflow, f"{error}. Trying again"
            await asyncio.sleep(_TICK_SECONDS)
        if found is None or found["metadata"]["uid"] != uid:
            raise TransientError(f"the Workflow {name} has been deleted")
        if control.is_current(workflow) and not control.is_current(found):  # an edit, which needs a moment
            check_at = time.monotonic() + _UNATTENDED_SECONDS
        elif problem and problem != told and not control.is_at_rest(found):
            warn(told := problem)
        workflow = found


async def standing(client: WorkflowClient, workflow: Object) -> tuple[int, int] | None:
    """Changes whenever a run starts or resumes."""
    run = (await control.reader_of(client, workflow)).state.run
    return (run.number, run.resume_count) if run else None


async def follow(
    client: WorkflowClient,
    connection: ConnectionOptions,
    name: str,
    *,
    asks: bool,
    quiet_on: tuple[int, int] | None = None,
    again: str = "",
) -> Object:
    """`quiet_on` is the standing of a run that had ended before, and so is no news. `again` is the `run` command."""
    told: set[str] = set()
    with contextlib.closing(_display()) as display:
        async for workflow in versions(client, name):
            if not control.is_current(workflow):
                continue
            began = time.process_time()
            try:
                reader = await control.reader_of(client, workflow)
            except TransientError:
                continue  # the next look at the Workflow says what is wrong
            run = reader.state.run
            if run is not None and (run.number, run.resume_count) != quiet_on:
                display.show(workflow, reader)
            cost = time.process_time() - began
            for warning in (*workflow["status"].get("warnings", ()), *_held_edit(workflow, connection, again)):
                if warning not in told:
                    told.add(warning)
                    warn(warning)
            fresh = [question for question in reader.questions() if question.id not in told]
            if asks and fresh:
                told.add(fresh[0].id)
                with display.paused():
                    await ask(client, connection, workflow, await reader.interruption(fresh[0]))
            elif fresh:
                told.update(question.id for question in fresh)
                for question in fresh[:_WAITS_TOLD_AT_ONCE]:
                    display.tell(how_to_answer(connection, name, await reader.interruption(question)))
                if more := len(fresh[_WAITS_TOLD_AT_ONCE:]):
                    display.tell(f"{more:,} more wait: {connection.command('status', name, '--interruptions')}")
            if cost > _CHEAP_SECONDS and not control.is_at_rest(workflow):
                # A run of many steps is shown less often, since with --local this process also runs them.
                await asyncio.sleep(min(cost * 20, _TICK_SECONDS))
    return workflow


def _held_edit(workflow: Object, connection: ConnectionOptions, again: str) -> list[str]:
    held = control.held_edit(workflow)
    if held is None or control.condition(workflow, "Finished"):
        return []
    name = workflow["metadata"]["name"]
    restart, retry = (f"{again} --{verb}" if again else connection.command(verb, name) for verb in ("restart", "retry"))
    return [
        f"run {workflow['status']['run']} goes on with the spec that it started with: {held}\n"
        f"  To start over with the edit now: {restart}\n"
        f"  To take a fix and keep what succeeded: {connection.command('cancel', name)} && {retry}"
    ]


def _display() -> Display:
    if not sys.stdout.isatty():
        return Lines(Rates())
    from kubeloop.cli.output.tree import LiveTree

    return LiveTree(Rates())
