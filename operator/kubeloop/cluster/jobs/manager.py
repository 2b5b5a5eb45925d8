"""Creates a Workflow's Jobs and its workspace claim, and deletes the recorded Jobs that are past keepJobs."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from kubeloop.api.constants import WORKFLOW_LABEL
from kubeloop.api.kinds import KeepJobs, Workspace
from kubeloop.cluster.http.api import CLAIMS, JOBS, Api, ApiError
from kubeloop.cluster.http.api_errors import (
    is_malformed,
    is_over_quota,
    is_rejection,
    is_too_large,
    refused,
)
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.builder import DEFAULT_HELPER_IMAGE, DEFAULT_STORAGE_IMAGE, build_claim, build_job
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.cached_job import CachedJob
from kubeloop.cluster.jobs.live_reads import pods_of
from kubeloop.cluster.jobs.pod_builder import Claim, for_one_container
from kubeloop.cluster.ownership import NameTaken, create_owned
from kubeloop.cluster.pages import Pages, lay_out
from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Blocker, Observation, Stage
from kubeloop.reconcile.backend import Object, TransientError

log = logging.getLogger("kubeloop")

# After this many creates, the reconciler decides again, so that it notices a failure or a cancel.
_CREATES_PER_RECONCILE = 25
_REFUSAL_SECONDS = 1.0  # The pause before a refused create is tried again.
_DELETES_AT_ONCE = 4
_TOO_LARGE = "its Job is larger than Kubernetes stores (1.5 MiB by default): pass large values through `files`"


@dataclass(frozen=True)
class JobOptions:
    helper_image: str = DEFAULT_HELPER_IMAGE
    start_timeout: float = 300  # The seconds allowed for fixing a bad image or config before the attempt fails.
    # Two lease durations, which outlasts a former leader's creates unless it froze while sending one.
    grace: float = 30
    storage_image: str = DEFAULT_STORAGE_IMAGE


class JobManager:
    def __init__(
        self,
        api: Api,
        owner: Identity,
        cache: JobCache,
        pages: Pages,
        tasks: BackgroundTasks,
        options: JobOptions,
        clock: Callable[[], float],
    ) -> None:
        self._api, self._owner, self._cache, self._pages, self._tasks = api, owner, cache, pages, tasks
        self._options, self._clock = options, clock
        self._claim: tuple[Workspace, Claim] | None = None
        self._refused_until: float | None = None

    async def launch(self, launches: list[Launch], on_send: Callable[[], None]) -> None:
        """Creates the Jobs one at a time, so that they start in order."""
        if len(launches) > _CREATES_PER_RECONCILE:
            self._tasks.wake()
        for at, launch in enumerate(launches[:_CREATES_PER_RECONCILE]):
            cached = self._cache.reopen(launch.job)
            try:
                if cached.create_may_land and await self._has_live_pod(cached):
                    self._tasks.wake()
                else:
                    await self._create(launch, on_send)
            except TransientError as error:
                self._tasks.wake()
                if is_too_large(error):
                    cached.refusal = Observation(Stage.INVALID, _TOO_LARGE)
                    continue
                if is_malformed(error):
                    cached.refusal = Observation(Stage.INVALID, f"Kubernetes refuses its Job: {error}")
                    continue
                # The Job may exist despite the error. The next try uses the same name, so trying again is safe.
                refusal = refused(error)
                is_unclear = isinstance(error, ApiError) and not is_rejection(error)
                cached.create_may_land |= is_unclear
                concerns_all = is_unclear or is_over_quota(error)
                for waiting in launches[at:] if concerns_all else [launch]:
                    self._cache.reopen(waiting.job).refusal = refusal
                self._refused_until = self._refused_until or self._clock() + _REFUSAL_SECONDS
                if concerns_all:
                    return

    async def _has_live_pod(self, cached: CachedJob) -> bool:
        """Whether an earlier create has led to a pod. If its Job was deleted, a new Job would run beside that pod."""
        namespace = self._owner.namespace
        async for pod in pods_of(self._api, namespace, cached.name):
            self._cache.on_pod(pod)
        if not any(pod.is_live for pod in cached.pods.values()):
            return False
        if job := await self._api.get(JOBS.path(namespace, cached.name)):
            self._cache.on_job(job)
        return True

    async def _create(self, launch: Launch, on_send: Callable[[], None]) -> None:
        claim = await self._claim_for(launch.workspace) if launch.workspace else None
        launch = for_one_container(launch)
        files = lay_out(launch.files)
        for name, content in files.pages.items():
            await self._pages.write_whole(name, content)
        job = build_job(self._owner, launch, files, claim, self._options.helper_image, self._options.storage_image)
        log.debug("creating a Job", extra={"step": launch.path, "job": launch.job, "run": launch.run})
        on_send()
        self._cache.creating = launch.job
        try:
            if self._cache.on_job(await create_owned(self._api, JOBS, self._owner, job)):
                self._tasks.wake()
        finally:
            self._cache.creating = None

    async def _claim_for(self, workspace: Workspace) -> Claim:
        if self._claim is None or self._claim[0] is not workspace:
            if workspace.claim_name is None:
                found = await self._own_claim(workspace)
            elif not (found := await self._api.get(CLAIMS.path(self._owner.namespace, workspace.claim_name)) or {}):
                raise TransientError(f"the workspace's PersistentVolumeClaim {workspace.claim_name} does not exist")
            modes = set(found["spec"]["accessModes"])
            is_shared = "ReadWriteMany" in modes or modes == {"ReadOnlyMany"}
            self._claim = workspace, Claim(found["metadata"]["name"], one_node=not is_shared)
        return self._claim[1]

    async def _own_claim(self, workspace: Workspace) -> Object:
        claim = build_claim(self._owner, workspace)
        try:
            return await create_owned(self._api, CLAIMS, self._owner, claim)
        except NameTaken as taken:
            found = taken.found["metadata"]
            was_ours = (found.get("labels") or {}).get(WORKFLOW_LABEL) == claim["metadata"]["labels"][WORKFLOW_LABEL]
            if was_ours and (found.get("ownerReferences") or found.get("deletionTimestamp")):
                raise TransientError(
                    f"the claim {found['name']} of an earlier Workflow of this name has yet to go"
                ) from None
            if was_ours:  # A restore has dropped the claim's owner, and the run needs the data in the claim.
                return taken.found
            raise TransientError(
                f"the PersistentVolumeClaim {found['name']} exists, and is not this Workflow's. To use it, cancel and "
                f"set workspace to {{claimName: {found['name']}}}. To leave it alone, give the Workflow another name"
            ) from None

    def collect_garbage(self, keep: KeepJobs | None) -> float | None:
        """Deletes the recorded Jobs past `keep`, and lets refused creates be tried again.

        Returns the seconds until there is more to do.
        """
        now, due = self._clock(), []
        held_up = (cached for cached in self._cache.open.values() if cached.refusal or cached.wait_reason.blocker)
        observations = (cached.observation() for cached in held_up)
        quota_is_full = any(
            observation is not None and observation.blocker is Blocker.OBJECT_QUOTA for observation in observations
        )
        for cached in self._surplus(None if quota_is_full else keep) if keep else ():
            assert cached.recorded_at is not None
            # Even under a full quota, a Job must keep its name taken while a late create could still arrive.
            is_urgent = quota_is_full and not cached.create_may_land
            if not is_urgent and cached.recorded_at + self._options.grace > now:
                due.append(cached.recorded_at + self._options.grace - now)
            elif self._tasks.count("delete it") < _DELETES_AT_ONCE:
                self._tasks.start("delete it", cached, partial(self._delete, cached))
        if self._refused_until is not None:
            due.append(max(0, self._refused_until - now))
            if self._refused_until <= now:
                self._refused_until = None
                for cached in self._cache.open.values():
                    if cached.refusal is not None and cached.refusal.stage is Stage.REFUSED:
                        cached.refusal = replace(cached.refusal, may_retry=True)
        return min(due, default=None)

    def _surplus(self, keep: KeepJobs | None) -> list[CachedJob]:
        """The recorded Jobs that `keep` has no room for, oldest first. With None, that is all of them."""
        left_to_keep = {True: keep.succeeded if keep else 0, False: keep.failed if keep else 0}
        if len(self._cache.recorded) <= min(left_to_keep.values()):
            return []
        cached_jobs = sorted(
            self._cache.recorded.values(),
            key=lambda each: (each.recorded_at, each.job and each.job.created),
            reverse=True,
        )
        surplus = []
        for cached in cached_jobs:
            left_to_keep[cached.succeeded] -= 1
            if left_to_keep[cached.succeeded] < 0:
                surplus.append(cached)
        return surplus[::-1]

    async def _delete(self, cached: CachedJob) -> None:
        if cached.job is not None and cached.recorded_at is not None:
            await self._api.delete(JOBS.path(self._owner.namespace, cached.name), cached.job.uid)
            self._cache.recorded.pop(cached.name, None)
