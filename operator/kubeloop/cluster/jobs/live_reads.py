"""The reads that watches cannot replace: proof that an object is absent, and what only a log or an Event shows.

The reads run as background tasks and wake the reconciler, so that a slow kubelet holds up only its own item.
"""

import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import partial
from typing import Any

from kubeloop.cluster.http.api import JOBS, PODS, Api, ApiError
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.cache import JOB_NAME_LABEL, JobCache
from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.cluster.jobs.log_reader import follow_reports, read_rest, read_result
from kubeloop.cluster.jobs.result_codec import InLog
from kubeloop.cluster.ownership import UID_LABEL
from kubeloop.cluster.shared_lists import SharedLists, newest_event
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Observation, Stage
from kubeloop.programs.transfers import is_trying_again
from kubeloop.reconcile.backend import Object

# A watch never reports what was deleted while it was relisting. Each Workflow lists again at the second multiple of
# this after its last list, so that they all ask at the same moments and share their lists.
_RELIST_STEP_SECONDS = 25.0
_TRANSFER_CHECK_SECONDS = 5.0
# How long a log may stay unreadable, which is as long as Kubernetes leaves pods on an unresponsive node. The work then
# runs again, as it does after a lost pod.
_UNREADABLE_SECONDS = 300.0


def pods_of(api: Api, namespace: str, job: str) -> AsyncIterator[Object]:
    """A live list of the pods that carry this Job's name, whether or not the Job still exists."""
    return api.each(PODS.path(namespace), {"labelSelector": f"{JOB_NAME_LABEL}={job}"})


class LiveReads:
    def __init__(
        self,
        api: Api,
        owner: Identity,
        cache: JobCache,
        tasks: BackgroundTasks,
        lists: SharedLists,
        clock: Callable[[], float],
    ) -> None:
        self._api, self._owner, self._cache, self._tasks, self._clock = api, owner, cache, tasks, clock
        self._lists = lists
        self._listed_at = self._transfers_checked_at = clock()

    def begin(self, live: set[str], unaccounted: list[CachedJob]) -> None:
        """Starts the reads that the live Jobs need. `unaccounted` are Jobs that may exist but are not in the cache."""
        cached_jobs = [cached for name in sorted(live) if (cached := self._cache.open.get(name))]
        for cached in (*unaccounted, *(cached for cached in cached_jobs if cached.needs_live_read)):
            self._tasks.start("find its pod", cached, partial(self._confirm, cached))
        for cached in cached_jobs:
            if (pod := cached.pod) is None:
                continue
            if pod.may_be_evicted:
                self._tasks.start("look for an eviction", cached, partial(self._look_for_eviction, pod))
            elif cached.has_unread_reports:
                arguments = self._api, self._owner, cached, pod, self._tasks.wake
                if pod.is_final:
                    self._read_log("read its results", cached, pod, partial(read_rest, *arguments))
                else:
                    self._read_log("follow its results", cached, pod, partial(follow_reports, *arguments, self._clock))
            elif isinstance(pod.observed, InLog):
                self._read_log("read its output", cached, pod, partial(read_result, self._api, self._owner, pod))
        now = self._clock()
        if live and now >= self._relist_at:
            self._tasks.start("list Jobs", None, self.relist)
        if now >= self._transfers_checked_at + _TRANSFER_CHECK_SECONDS:
            self._transfers_checked_at = now
            self._check_transfers(cached_jobs)

    def _check_transfers(self, cached_jobs: list[CachedJob]) -> None:
        """Only its log shows that a transfer is slow or is being tried again.

        This reads the last line of two logs at a time, in turn, so that the cost does not grow with the number of pods.
        """
        due = self._clock() - _TRANSFER_CHECK_SECONDS
        pods = [
            (cached, pod)
            for cached in cached_jobs
            if (pod := cached.pod) and pod.transferring and pod.is_live and pod.transfer_checked_at <= due
        ]
        for was_waiting in (True, False):
            alike = (entry for entry in pods if is_trying_again(entry[1].last_line) == was_waiting)
            if oldest := min(alike, key=lambda entry: entry[1].transfer_checked_at, default=None):
                oldest[1].transfer_checked_at = self._clock()
                self._tasks.start("read its log", oldest[0], partial(self._read_last_line, oldest[1]))

    async def _read_last_line(self, pod: PodInfo) -> None:
        container = pod.transferring
        query = {"container": container, "tailLines": "1", "limitBytes": "4096"}
        with contextlib.suppress(ApiError):
            line = b"".join([chunk async for chunk in self._api.long_log(self._owner.namespace, pod.name, 10, query)])
            if pod.transferring == container:
                pod.last_line = line.decode(errors="replace")

    def _read_log(
        self, kind: str, cached: CachedJob, pod: PodInfo, work: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        """Runs a read of the pod's log in the background, and gives up the result if the log stays unreadable."""

        async def read() -> None:
            try:
                await work()
            except ApiError as error:
                if error.reason == "Unreachable":  # The API server is down, which says nothing about the node.
                    raise
                pod.unreadable_since = pod.unreadable_since or self._clock()
                if self._clock() < pod.unreadable_since + _UNREADABLE_SECONDS:
                    raise
                pod.all_reports_read = True
                if isinstance(pod.observed, InLog):
                    pod.observed = pod.observed.lost(f"its log could not be read for 5 minutes: {error}")

        self._tasks.start(kind, cached, read)

    def seconds_until_due(self, live: set[str]) -> float | None:
        if not live:
            return None
        cached_jobs = [cached for name in live if (cached := self._cache.open.get(name))]
        due_at = self._relist_at
        if any(pod.transferring for cached in cached_jobs for pod in cached.pods.values()):
            due_at = min(due_at, self._transfers_checked_at + _TRANSFER_CHECK_SECONDS)
        return max(due_at - self._clock(), 0.5)

    @property
    def _relist_at(self) -> float:
        return (self._listed_at // _RELIST_STEP_SECONDS + 2) * _RELIST_STEP_SECONDS

    async def relist(self) -> None:
        known_uids, present = self._cache.known_uids(list(self._cache.open)), set()
        incomplete = [cached for cached in self._cache.open.values() if cached.may_lack_pods]

        def receive(on_object: Callable[[Object], bool], found: Object) -> None:
            present.add(found["metadata"]["uid"])
            on_object(found)

        for resource, on_object in ((JOBS, self._cache.on_job), (PODS, self._cache.on_pod)):
            await self._lists.by_label(resource, UID_LABEL, self._owner.uid, partial(receive, on_object))
        self._cache.mark_gone(known_uids, present)
        for cached in incomplete:
            cached.may_lack_pods = False
        self._listed_at = self._clock()

    async def read_outputs(self) -> None:
        """Reads each result that is waiting in a log, and skips any that cannot be read just now."""
        for pod in [
            pod for cached in self._cache.open.values() if (pod := cached.pod) and not cached.has_unread_reports
        ]:
            with contextlib.suppress(ApiError):
                await read_result(self._api, self._owner, pod)

    async def _confirm(self, cached: CachedJob) -> None:
        """Reads the Job and then lists its pods. If the Job was over by then, no other pod can appear."""
        namespace = self._owner.namespace
        known_uids, present = self._cache.known_uids([cached.name]), set()
        if job := await self._api.get(JOBS.path(namespace, cached.name)):
            present.add(job["metadata"]["uid"])
            self._cache.on_job(job)
        self._cache.mark_gone([entry for entry in known_uids if entry[1] not in cached.pods], present)
        is_over, was_incomplete = cached.job is None or cached.job.is_over, cached.may_lack_pods
        async for pod in pods_of(self._api, namespace, cached.name):
            present.add(pod["metadata"]["uid"])
            self._cache.on_pod(pod)
        self._cache.mark_gone(known_uids, present)
        cached.pods_confirmed = is_over
        cached.may_lack_pods &= not was_incomplete

    async def _look_for_eviction(self, pod: PodInfo) -> None:
        selector = f"involvedObject.name={pod.name},reason=Evicted"
        if (why := await newest_event(self._api, self._owner.namespace, selector)) is not None:
            pod.observed = Observation(Stage.LOST, f"its pod was evicted: {why}")
        pod.may_be_evicted = False
