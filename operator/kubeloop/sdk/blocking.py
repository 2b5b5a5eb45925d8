"""The client for code that is not async. Each call runs on an event loop in a thread of its own.

That loop is not the caller's, so the calls also work where a loop is already running, as in a notebook.
"""

import asyncio
import builtins
import contextlib
import os
import sys
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, Unpack

from kubeloop.sdk.client import AsyncClient
from kubeloop.sdk.manifests import Manifest
from kubeloop.sdk.map_plan import MapOptions
from kubeloop.sdk.run import AsyncRun, Update
from kubeloop.sdk.values import OpenWait, Progress, Result

T = TypeVar("T")


@cache
def _event_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="kubeloop", daemon=True).start()
    return loop


os.register_at_fork(after_in_child=_event_loop.cache_clear)


def _block(work: Coroutine[Any, Any, T]) -> T:
    future = asyncio.run_coroutine_threadsafe(work, _event_loop())
    try:
        return future.result()
    except Exception as error:
        # The frames of the other thread would bury the message.
        raise error.with_traceback(None) if type(error).__module__ == "kubeloop" else error from error.__cause__
    finally:
        future.cancel()


def _iterate(values: AsyncGenerator[T]) -> Generator[T]:
    """The generator stays in one task, which can be cancelled at any moment, as by Ctrl-C."""
    queue: asyncio.Queue[list[T]] = asyncio.Queue(1)

    async def fill() -> None:
        async with contextlib.aclosing(values):
            async for value in values:
                await queue.put([value])

    async def start() -> asyncio.Task[None]:
        return asyncio.create_task(fill())

    async def take() -> list[T]:
        getting = asyncio.create_task(queue.get())
        try:
            await asyncio.wait([getting, task], return_when=asyncio.FIRST_COMPLETED)
            if getting.done() or not queue.empty():
                return await getting
            task.result()
            return []
        finally:
            getting.cancel()

    async def stop() -> None:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    task = _block(start())
    try:
        while taken := _block(take()):
            yield taken[0]
    finally:
        if not sys.is_finalizing():  # The thread has stopped by then.
            _block(stop())


class Run:
    """A Workflow and its latest run. It holds no connection, and each call reads the present state."""

    def __init__(self, run: AsyncRun) -> None:
        self._run, self.name = run, run.name

    def __repr__(self) -> str:
        return repr(self._run)

    def manifest(self) -> dict[str, Any]:
        """The Workflow with its status, as `kubectl get -o json` gives it."""
        return _block(self._run.manifest())

    def progress(self) -> Progress:
        return _block(self._run.progress())

    def watch(self) -> Iterator[Progress]:
        """Yields the progress each time that it changes, until the run is done."""
        return _iterate(self._run.watch())

    def wait(self, timeout: float | None = None, *, check: bool = True, progress: bool = True) -> Progress:
        """Waits until the run is done. Raises RunFailed unless it has succeeded, or TimeoutError after `timeout`."""
        with self._run._reporter(progress) as reporter:
            for now, _ in _iterate(self._run._ending(timeout, check)):
                reporter.clear(now)
                reporter.draw(now)
        return now

    def results(self, step: str | None = None, *, check: bool = True, progress: bool = True) -> Iterator[Result]:
        """Yields a loop's results in the order of its items, as they come.

        After the last, it raises RunFailed if the run has not succeeded. With check=False, it does so only if some item
        has no result.
        """
        return self._shown(self._run._updates(step, check, in_order=True), progress)

    def as_completed(self, step: str | None = None, *, check: bool = True, progress: bool = True) -> Iterator[Result]:
        """Like `results`, but a slow item does not hold back those after it."""
        return self._shown(self._run._updates(step, check, in_order=False), progress)

    def outputs(self) -> dict[str, Any]:
        """The Workflow's `outputs`, once it has succeeded."""
        return _block(self._run.outputs())

    def output(self, step: str) -> Any:
        """The output of a step that has ended."""
        return _block(self._run.output(step))

    def logs(self, step: str | None = None, *, item: int | None = None, failed: bool = False) -> str:
        """What the steps have written, as `kubeloop logs` prints it."""
        return _block(self._run.logs(step, item=item, failed=failed))

    def waits(self) -> list[OpenWait]:
        """The open waits, oldest first."""
        return _block(self._run.waits())

    def answer(
        self, data: Any = None, *, wait: OpenWait | str | None = None, reject: bool = False, comment: str = ""
    ) -> None:
        """Approves, answers or rejects a wait. `wait` may be its id or its step, and may be left out if one is open."""
        _block(self._run.answer(data, wait=wait, reject=reject, comment=comment))

    def suspend(self) -> None:
        """Lets what is running finish, and starts nothing."""
        _block(self._run.suspend())

    def resume(self) -> None:
        """Goes on after `suspend`."""
        _block(self._run.resume())

    def cancel(self) -> None:
        """Stops the run. Its `finally` steps run, unless you cancel again."""
        _block(self._run.cancel())

    def retry(self, *steps: str) -> None:
        """Runs again what failed or was cancelled, and keeps what succeeded. Any `steps` run again in full."""
        _block(self._run.retry(*steps))

    def delete(self) -> None:
        """Deletes the Workflow with its results, and stops whatever of it is running."""
        _block(self._run.delete())

    def _shown(self, updates: AsyncGenerator[Update], shows_progress: bool) -> Iterator[Result]:
        with self._run._reporter(shows_progress) as reporter, contextlib.closing(_iterate(updates)) as each:
            for progress, results in each:
                reporter.clear(progress)
                yield from results
                reporter.draw(progress)


class Client:
    """The Workflows of one namespace of a cluster, or with local=True, of this machine. It needs no closing."""

    def __init__(
        self,
        *,
        namespace: str | None = None,
        context: str | None = None,
        kubeconfig: str | Path | None = None,
        local: bool = False,
    ) -> None:
        self._client = AsyncClient(namespace=namespace, context=context, kubeconfig=kubeconfig, local=local)

    def get(self, name: str) -> Run:
        """Raises NotFound if there is no such Workflow."""
        return Run(_block(self._client.get(name)))

    def list(self) -> builtins.list[Run]:
        return [Run(run) for run in _block(self._client.list())]

    def submit(
        self,
        *manifests: Manifest,
        template: str | None = None,
        params: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> Run:
        """Applies one Workflow, with any templates and ConfigMaps that it needs, and returns at once.

        Each manifest is a path, a dict or a model. With `template`, a new Workflow runs that WorkflowTemplate.
        """
        return Run(_block(self._client.submit(*manifests, template=template, params=params, name=name)))

    def map(self, function: Callable[..., Any], items: Iterable[Any], **options: Unpack[MapOptions]) -> Run:
        """Starts to call the function for each item, on workers that stay warm, and returns at once.

        A class is created once in each worker, and its instance is called for each item.
        """
        plan = self._client._plan_map(function, items, options)  # An iterator may belong to the caller's thread.
        try:
            return Run(_block(self._client._start_map(plan)))
        except KeyboardInterrupt:
            name = plan.workflow["metadata"]["name"]
            print(
                f"{name} may have been submitted. The same call with name={name!r} goes on from here.", file=sys.stderr
            )
            raise


def get(name: str, *, namespace: str | None = None, local: bool = False) -> Run:
    """Short for Client(...).get(name)."""
    return Client(namespace=namespace, local=local).get(name)


def submit(
    *manifests: Manifest,
    template: str | None = None,
    params: Mapping[str, Any] | None = None,
    name: str | None = None,
    namespace: str | None = None,
    local: bool = False,
) -> Run:
    """Short for Client(...).submit(...)."""
    return Client(namespace=namespace, local=local).submit(*manifests, template=template, params=params, name=name)


def map(
    function: Callable[..., Any],
    items: Iterable[Any],
    *,
    namespace: str | None = None,
    local: bool = False,
    **options: Unpack[MapOptions],
) -> Run:
    """Short for Client(...).map(...)."""
    return Client(namespace=namespace, local=local).map(function, items, **options)
