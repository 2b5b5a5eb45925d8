"""The handle on one Workflow, for async code. sdk/blocking.py has the same methods for other code."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from kubeloop.cli.commands.answer import WaitSelector, wait_id_for
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import warn
from kubeloop.cli.output.watch import watch_workflow
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.client.log_selection import Selection
from kubeloop.client.reader import RunReader
from kubeloop.engine.state.values import ValueStore
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.sdk.errors import Error, NotFound, translated
from kubeloop.sdk.local_process import attend
from kubeloop.sdk.map_plan import MapRecord
from kubeloop.sdk.reporter import Reporter
from kubeloop.sdk.results import Unread, failure_of, loops_meant, progress_of
from kubeloop.sdk.values import OpenWait, Progress, Result
from kubeloop.sdk.worker import why_not_json

_OPERATOR_WAIT_SECONDS = 5.0

Update = tuple[Progress, list[Result]]


class AsyncRun:
    """A Workflow and its latest run. It holds no connection, and each call reads the present state."""

    def __init__(self, connection: ConnectionOptions, name: str) -> None:
        self._connection, self.name = connection, name

    def __repr__(self) -> str:
        connection = self._connection
        given = {field: value for field, value in vars(connection).items() if value}
        options = [f"{field}={value!r}" for field, value in given.items()]
        if connection.context or connection.kubeconfig:
            return f"kubeloop.Client({', '.join(options)}).get({self.name!r})"
        return f"kubeloop.get({', '.join([repr(self.name), *options])})"

    async def manifest(self) -> dict[str, Any]:
        """The Workflow with its status, as `kubectl get -o json` gives it."""
        async with self._open() as (_, workflow):
            return workflow

    async def progress(self) -> Progress:
        return progress_of(await self.manifest())

    async def watch(self) -> AsyncGenerator[Progress]:
        """Yields the progress each time that it changes, until the run is done."""
        last = None
        async with self._open() as (client, _), contextlib.aclosing(self._versions(client)) as versions:
            async for workflow in versions:
                if (progress := progress_of(workflow)) != last:
                    yield (last := progress)

    async def wait(self, timeout: float | None = None, *, check: bool = True, progress: bool = True) -> Progress:
        """Waits until the run is done. Raises RunFailed unless it has succeeded, or TimeoutError after `timeout`."""
        with self._reporter(progress) as reporter:
            async for now, _ in self._ending(timeout, check):
                reporter.clear(now)
                reporter.draw(now)
        return now

    def results(self, step: str | None = None, *, check: bool = True, progress: bool = True) -> AsyncIterator[Result]:
        """Yields a loop's results in the order of its items, as they come.

        After the last, it raises RunFailed if the run has not succeeded. With check=False, it does so only if some item
        has no result.
        """
        return self._shown(self._updates(step, check, in_order=True), progress)

    def as_completed(
        self, step: str | None = None, *, check: bool = True, progress: bool = True
    ) -> AsyncIterator[Result]:
        """Like `results`, but a slow item does not hold back those after it."""
        return self._shown(self._updates(step, check, in_order=False), progress)

    async def outputs(self) -> dict[str, Any]:
        """The Workflow's `outputs`, once it has succeeded."""
        async with self._open() as (client, workflow):
            if (phase := progress_of(workflow).phase) != "Succeeded":
                raise InputError(
                    f"{self.name} has no outputs, since it is {phase}: only a run that has succeeded has them"
                )
            return dict(await (await control.reader_of(client, workflow)).outputs())

    async def output(self, step: str) -> Any:
        """The output of a step that has ended."""
        async with self._open() as (client, workflow):
            reader = await control.reader_of(client, workflow)
            if reader.step(step).outcome is None:
                raise InputError(f"{step} has no output, since it has not ended: wait() for the run")
            return (await reader.state_of(step))["output"]

    async def logs(self, step: str | None = None, *, item: int | None = None, failed: bool = False) -> str:
        """What the steps have written, as `kubeloop logs` prints it."""
        async with self._open() as (client, workflow):
            record = MapRecord.of(workflow)
            if item is not None and (type(item) is not int or item < 0 or (record and item >= sum(record.lengths))):
                raise InputError(f"`item` is the index of one of the items, as in result.index, and not {item!r:.80}")
            if record and step in (None, "map"):
                step, first = [loop for loop in record.loops().items() if loop[1] <= (item or 0)][-1]
                step, item = (None, None) if item is None else (step, item - first)
            selection, reader = Selection(step, item, failed), await control.reader_of(client, workflow)
            if step is not None:
                await reader.check_step_name(step)
            parts, paths = list[str](), set[str]()
            for source in await selection.log_sources(client, workflow):
                async for path, lines in selection.lines(client, workflow, source, False):
                    label = "" if selection.names_exactly(path) else f"{path} | "
                    parts += (f"{label}{line.decode(errors='replace')}\n" for line in lines)
                    paths.add(path)
            async for path, error in selection.recorded_errors(reader, paths):
                parts += (f"{path} | {line}\n" for line in f"(as the run recorded it) {error}".split("\n"))
            return "".join(parts)

    async def waits(self) -> list[OpenWait]:
        """The open waits, oldest first."""
        async with self._open() as (client, workflow):
            found = await control.open_waits(client, workflow)
        return [OpenWait(w["id"], w["step"], w["for"], w.get("prompt", ""), w.get("data")) for w in found]

    async def answer(
        self, data: Any = None, *, wait: OpenWait | str | None = None, reject: bool = False, comment: str = ""
    ) -> None:
        """Approves, answers or rejects a wait. `wait` may be its id or its step, and may be left out if one is open."""
        async with self._open() as (client, workflow):
            if why := why_not_json(data, "data"):
                raise InputError(f"an answer's data must be a JSON value, and {why}")
            selector = WaitSelector(wait.id if isinstance(wait, OpenWait) else wait, None, latest=False, early=False)
            chosen = {"id": await wait_id_for(client, self._connection, workflow, selector)}
            await attend(client, workflow, is_asked=True)
            verdict = await control.answer(client, workflow, chosen, reject=reject, data=data, comment=comment)
            if verdict["phase"] == "Refused":
                raise InputError(f"the answer is refused: {verdict['message']}")
            if verdict["phase"] == "Pending":
                warn(verdict["message"])

    async def suspend(self) -> None:
        """Lets what is running finish, and starts nothing."""
        await self._control("suspend")

    async def resume(self) -> None:
        """Goes on after `suspend`."""
        await self._control("resume")

    async def cancel(self) -> None:
        """Stops the run. Its `finally` steps run, unless you cancel again."""
        await self._control("cancel")

    async def retry(self, *steps: str) -> None:
        """Runs again what failed or was cancelled, and keeps what succeeded. Any `steps` run again in full."""
        await self._control("retry", *steps)

    async def delete(self) -> None:
        """Deletes the Workflow with its results, and stops whatever of it is running."""
        async with self._open() as (client, workflow):
            await client.delete(workflow)

    @contextlib.asynccontextmanager
    async def _open(self) -> AsyncIterator[tuple[WorkflowClient, Object]]:
        with translated():
            async with self._connection.client() as client:
                try:
                    workflow = await control.workflow_named(client, self.name)
                except InputError as error:
                    where = "" if self._connection.local else ". For a run on this machine, add local=True"
                    raise NotFound(f"{error}{where}") from None
                yield client, workflow

    async def _versions(self, client: WorkflowClient) -> AsyncGenerator[Object]:
        try:
            async for workflow in watch_workflow(client, self.name):
                await attend(client, workflow)
                yield workflow
        except control.Deleted as error:
            raise NotFound(str(error)) from None

    async def _control(self, verb: str, *steps: str) -> None:
        """Returns once the operator has seen the request, so that the next call does not read a stale status."""
        async with self._open() as (client, workflow):
            if verb == "retry":
                if await control.is_being_cancelled(client, workflow):
                    await attend(client, workflow, is_asked=True)
                    workflow = [each async for each in self._versions(client)][-1]
                if not control.is_finished_or_stalled(workflow):
                    raise InputError(f"{self.name} has not ended: wait for it or cancel it, and then retry")
            if steps:
                await control.check_steps_to_retry(client, workflow, steps)
            elif await control.why_no_effect(client, workflow, verb):
                return
            if warning := control.gitops_warning(workflow, verb):
                warn(warning)
            workflow = await control.send_control(client, self.name, verb, steps)
            deadline = time.monotonic() + _OPERATOR_WAIT_SECONDS
            while not control.status_is_current(workflow):
                await attend(client, workflow, is_asked=True)
                if time.monotonic() > deadline and (why := await client.why_unattended(workflow)):
                    warn(f"the {verb} is saved, and not yet taken: {why}")
                    return
                await client.wait_for_change(workflow, 1)
                workflow = await control.workflow_named(client, self.name)

    def _reporter(self, shows_progress: bool) -> Reporter:
        return Reporter(self.name, repr(self), shows_progress=shows_progress)

    async def _shown(self, updates: AsyncGenerator[Update], shows_progress: bool) -> AsyncIterator[Result]:
        with self._reporter(shows_progress) as reporter:
            async with contextlib.aclosing(updates):
                async for progress, results in updates:
                    reporter.clear(progress)
                    for result in results:
                        yield result
                    reporter.draw(progress)

    async def _ending(self, timeout: float | None, check: bool) -> AsyncGenerator[Update]:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        async with self._open() as (client, _), contextlib.aclosing(self._versions(client)) as versions:
            async for workflow in versions:
                yield (progress := progress_of(workflow)), []
                if progress.done and check:
                    if failure := await failure_of(workflow, await control.reader_of(client, workflow)):
                        raise failure
                elif not progress.done and time.monotonic() > deadline:
                    break
        if not progress.done:
            raise TimeoutError(f"{self.name} is still {progress.phase} after {timeout:g} s, and goes on")

    async def _updates(self, step: str | None, check: bool, *, in_order: bool) -> AsyncGenerator[Update]:
        """Yields at least once a second, so that a reporter stays up to date."""
        values, state, run, count = ValueStore(), "", None, 0
        async with self._open() as (client, workflow), contextlib.aclosing(self._versions(client)) as versions:
            loops = [Unread(path, offset) for path, offset in loops_meant(workflow, step).items()]
            async for workflow in versions:
                yield (progress := progress_of(workflow)), []
                status = workflow.get("status", {})
                if not control.status_is_current(workflow) or (status.get("state") == state and not progress.done):
                    continue
                if count and status.get("run") != run:
                    raise Error(f"{self.name} has been restarted, so its results begin again", reason="Restarted")
                try:
                    reader = await control.reader_of(client, workflow)
                except TransientError:
                    if progress.done:
                        raise
                    continue  # If the cluster is unreachable, watch_workflow reports that.
                reader.values, state, run = values, status.get("state", ""), status.get("run")
                async for results in _new_results(reader, loops, in_order=in_order, is_done=progress.done):
                    count += len(results)
                    yield progress, results
                    await asyncio.sleep(0)
            views = [reader.steps().get(each.path) for each in loops]
            lengths = [view.loop.items.count if view and view.loop and view.loop.items else None for view in views]
            is_whole = None not in lengths and count == sum(filter(None, lengths))
            if (check or not is_whole) and (failure := await failure_of(workflow, reader)):
                raise failure
            for each, view in zip(loops, views, strict=True):
                if view is None or (view.loop is None and view.phase != "Skipped"):
                    reader.step(each.path)
                    raise InputError(f"{each.path} is not a loop: output({each.path!r}) gives its output")


async def _new_results(
    reader: RunReader, loops: list[Unread], *, in_order: bool, is_done: bool
) -> AsyncIterator[list[Result]]:
    steps = reader.steps()
    for unread in loops:
        view = steps.get(unread.path)
        if view is None:
            await reader.check_step_name(unread.path)
        has_ended = is_done or (view is not None and view.outcome is not None)
        if view is not None and view.loop is not None:
            async for results in unread.take(reader, view.loop, stops_at_gap=in_order and not has_ended):
                yield results
        if in_order and not has_ended:
            return
