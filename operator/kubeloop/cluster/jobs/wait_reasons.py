"""Finds out from Events why a Workflow's pending Jobs wait, and wakes the reconciler only when a reason changes.

A refused pod shows only in the Job's Events, and a volume that will not mount shows only in the Pod's Events.
"""

import asyncio
import logging
from collections.abc import Callable

from kubeloop.cluster.http.api import CLAIMS, JOBS, MERGE_PATCH, Api
from kubeloop.cluster.http.api_errors import WaitReason, wait_reason_from
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.cached_job import CachedJob
from kubeloop.cluster.ownership import NUDGED
from kubeloop.cluster.shared_lists import SharedLists, newest_event
from kubeloop.engine.facts import Blocker, Stage
from kubeloop.reconcile.backend import TransientError

log = logging.getLogger("kubeloop")

_POLL_SECONDS = 3.0  # Events are read this often, for the Jobs that have been pending for as long.
_SLOW_START_SECONDS = 15.0  # After this long, status names a pending Job even if no Event explains it.
_NUDGE_SECONDS = 10.0  # Jobs blocked by a quota are nudged for this long after a pod's exit may have made room.
_REQUESTS_AT_ONCE = 2  # Only the oldest Jobs have their claims read or are nudged, as each takes requests of its own.
_TASK = "read Events"


class WaitReasons:
    def __init__(
        self,
        api: Api,
        namespace: str,
        cache: JobCache,
        tasks: BackgroundTasks,
        lists: SharedLists,
        clock: Callable[[], float],
    ) -> None:
        self._api, self._namespace, self._cache, self._tasks = api, namespace, cache, tasks
        self._lists, self._clock = lists, clock
        self._live: set[str] = set()

    def follow(self, live: set[str]) -> None:
        self._live = live
        if not self._tasks.count(_TASK) and self._pending():
            self._tasks.start(_TASK, None, self._poll, wakes=False)

    def _pending(self) -> list[CachedJob]:
        """The pending Jobs whose Job and Pod objects do not say why they wait, oldest first."""
        cached_jobs = (cached for name in self._live if (cached := self._cache.open.get(name)))
        return sorted(filter(_needs_events, cached_jobs), key=lambda cached: (cached.known_since, cached.name))

    async def _poll(self) -> None:
        read_at = 0.0
        while pending := self._pending():
            since = max(pending[0].known_since, read_at)
            await asyncio.sleep(since + _POLL_SECONDS - self._clock())
            read_at = self._clock()
            since = max(since, read_at - _POLL_SECONDS)  # A timer may fire a little early, or very late.
            if due := [cached for cached in self._pending() if cached.known_since <= since]:
                before = [cached.observation() for cached in due]
                await self._explain(due)
                if before != [cached.observation() for cached in due]:
                    self._tasks.wake()
                await self._nudge(due)

    async def _explain(self, cached_jobs: list[CachedJob]) -> None:
        pods = [cached.pod for cached in cached_jobs]
        try:
            for claims in list(dict.fromkeys(pod.claims for pod in pods if pod and pod.claims))[:_REQUESTS_AT_ONCE]:
                unbound = await self._why_unbound(claims)
                for pod in pods:
                    if pod and pod.claims == claims:
                        pod.unbound = unbound
            warnings = await self._lists.warnings()
        except TransientError as error:
            log.warning("cannot %s: %s", _TASK, error)
            for cached in filter(_needs_events, cached_jobs):
                cached.wait_reason = WaitReason(f"cannot read its Events: {error}", Blocker.OTHER)
            return
        for cached, pod in zip(cached_jobs, pods, strict=True):
            if cached.pod is pod and _needs_events(cached):
                cached.is_slow = self._clock() > cached.known_since + _SLOW_START_SECONDS
                if (warning := warnings.get(pod.name if pod else cached.name)) is not None:
                    cached.wait_reason = wait_reason_from(warning)
                elif cached.is_slow:
                    cached.wait_reason = WaitReason()

    async def _why_unbound(self, claims: tuple[str, ...]) -> str:
        """The scheduler says only that some claim is unbound. The cause is in the claim's own Events."""
        for name in claims:
            claim = await self._api.get(CLAIMS.path(self._namespace, name))
            if claim is not None and claim.get("status", {}).get("phase") == "Pending":
                event = await newest_event(self._api, self._namespace, f"involvedObject.uid={claim['metadata']['uid']}")
                if event is not None:
                    return f"waiting: the PersistentVolumeClaim {name} is not bound: {event}"
        return ""

    async def _nudge(self, cached_jobs: list[CachedJob]) -> None:
        """After a quota refuses a pod, the Job controller would wait up to a minute. Any edit of the Job wakes it."""
        if self._clock() >= self._cache.last_exit_at + _NUDGE_SECONDS:
            return
        quotas = Blocker.RESOURCE_QUOTA, Blocker.OBJECT_QUOTA
        refused = [cached for cached in cached_jobs if cached.pod is None and cached.wait_reason.blocker in quotas]
        patch = {"metadata": {"annotations": {NUDGED: f"{self._clock():.0f}"}}}
        for cached in refused[:_REQUESTS_AT_ONCE]:
            await self._api.write("PATCH", JOBS.path(self._namespace, cached.name), patch, MERGE_PATCH, brief=True)


def _needs_events(cached: CachedJob) -> bool:
    observation = cached.observation()
    if observation is None or observation.stage is not Stage.PENDING:
        return False
    has_claims = bool(cached.pod and cached.pod.claims)
    return has_claims or observation.message == (cached.wait_reason.message or cached.slow_start_message)
