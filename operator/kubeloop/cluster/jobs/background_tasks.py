"""Runs a Workflow's slow requests beside its reconciler, so that one slow Job does not hold up the others."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from kubeloop.cluster.http.api_errors import WaitReason
from kubeloop.cluster.jobs.cached_job import CachedJob
from kubeloop.engine.facts import Blocker
from kubeloop.reconcile.backend import TransientError

log = logging.getLogger("kubeloop")

_RETRY_SECONDS = 1.0

_Work = Callable[[], Coroutine[Any, Any, None]]


class BackgroundTasks:
    """Runs at most one task of each kind for each Job, and wakes the reconciler when a task ends."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake
        self._tasks: dict[tuple[str, str], asyncio.Task[None]] = {}

    def start(self, kind: str, cached: CachedJob | None, work: _Work, *, wakes: bool = True) -> None:
        """Starts the work, unless a task of this kind is already running for the Job.

        `kind` is also shown to users: a failure reads "cannot KIND: ERROR". `cached` is None for work on no single Job.
        With `wakes=False`, the end of the work wakes the reconciler only if the work has failed.
        """
        key = (kind, cached.name if cached else "")
        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(self._run(key, cached, work, wakes))

    def count(self, kind: str) -> int:
        return sum(key[0] == kind for key in self._tasks)

    def cancel(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _run(self, key: tuple[str, str], cached: CachedJob | None, work: _Work, wakes: bool) -> None:
        try:
            await work()
        except Exception as error:
            log.warning("cannot %s: %s", key[0], error, exc_info=not isinstance(error, TransientError))
            if cached is not None:
                cached.wait_reason = WaitReason(f"cannot {key[0]}: {error}", Blocker.OTHER)
                self.wake()
            await asyncio.sleep(_RETRY_SECONDS)  # The key stays taken meanwhile, which delays the next try.
            wakes = True
        finally:
            del self._tasks[key]
        if wakes:
            self.wake()
