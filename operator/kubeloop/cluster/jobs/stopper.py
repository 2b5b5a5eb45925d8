"""Stops Jobs, and makes sure that a Job which the run no longer needs cannot run anything more."""

import asyncio
import contextlib
from functools import partial

from kubeloop.cluster.http.api import JOBS, MERGE_PATCH, PODS, Api, ApiError
from kubeloop.cluster.http.api_errors import is_rejection, refused
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.builder import build_placeholder
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.cluster.jobs.pod_builder import MAIN
from kubeloop.cluster.jobs.pod_status import INTERRUPT_POD, STOP_POD
from kubeloop.cluster.ownership import NameTaken, create_owned
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Observation, Stage
from kubeloop.programs.pack_log import PackLog
from kubeloop.reconcile.backend import Object

# The Job controller checks the deadline before it creates a pod, but not while the Job is suspended.
STOP_JOB = {"activeDeadlineSeconds": 0, "suspend": False}

_SEALS_AT_ONCE = 4
_REPORT_SECONDS = 10  # How long a kubelet may take to report that a pod has stopped.


class JobStopper:
    def __init__(
        self, api: Api, owner: Identity, cache: JobCache, tasks: BackgroundTasks, helper_image: str, grace: float
    ) -> None:
        self._api, self._owner, self._cache, self._tasks = api, owner, cache, tasks
        self._helper_image, self._grace = helper_image, grace

    def stop(self, cached: CachedJob) -> None:
        if cached.job is not None and not (cached.job.is_stopping or cached.job.is_over or cached.needs_no_stop):
            self._tasks.start("stop it", cached, partial(self._stop, cached))

    def take_name(self, cached: CachedJob) -> None:
        """Creates a placeholder Job, for a Launch that was given up while its create may still be on its way.

        If the late create then arrives, it finds the name taken.
        """
        self._tasks.start("take its Job's name", cached, partial(self._take_name, cached))

    def collect_garbage(self, *, run_has_ended: bool) -> None:
        """Stops the Jobs and pods that must not run on, although the engine has not asked to stop them."""
        for cached in self._cache.open.values():
            if cached.must_be_stopped:
                self._tasks.start("stop it", cached, partial(self._stop_abandoned, cached))
            elif cached.is_stranded:
                self._tasks.start("replace its pod", cached, partial(self._stop_stranded, cached))
            elif cached.lingering_pods:
                self._tasks.start("stop its pod", cached, partial(self._stop_pods, cached))
        for cached in self._cache.recorded.values():
            if cached.is_at_rest and not run_has_ended:
                continue
            if cached.must_be_stopped:
                self._tasks.start("stop it", cached, partial(self._stop_job, cached))
            elif cached.lingering_pods:
                self._tasks.start("stop its pod", cached, partial(self._stop_pods, cached))
            elif run_has_ended and _needs_seal(cached) and self._tasks.count("seal it") < _SEALS_AT_ONCE:
                self._tasks.start("seal it", cached, partial(self._seal, cached))
            else:
                cached.is_at_rest = True

    async def _stop(self, cached: CachedJob) -> None:
        pod = cached.pod
        if pod is not None and pod.stage is Stage.RUNNING:
            cached.awaits_last_lines = True
            try:
                await self._interrupt(cached, pod)
                await self._read_last_lines(cached, pod)
            finally:
                cached.awaits_last_lines = False
        if not cached.needs_no_stop:
            await self._stop_job(cached)

    async def _interrupt(self, cached: CachedJob, pod: PodInfo) -> None:
        """Stops a running pod by giving it a deadline, and waits for it to end.

        Stopping the Job instead would delete the pod, and with it whatever the program prints as it stops.
        """
        if cached.job is None or cached.job.replaces_failed_pods or sum(each.is_live for each in cached.own_pods) > 1:
            return  # Another pod of the Job would run during the wait.
        try:
            await self._api.write(
                "PATCH", PODS.path(self._owner.namespace, pod.name), INTERRUPT_POD, MERGE_PATCH, brief=True
            )
        except ApiError as error:
            if error.code != 404 and not is_rejection(error):
                raise
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(pod.termination_grace + _REPORT_SECONDS):
                while pod.is_live and isinstance(pod.observed, Observation) and pod.observed.unresponsive is None:
                    await asyncio.sleep(0.1)

    async def _read_last_lines(self, cached: CachedJob, pod: PodInfo) -> None:
        with contextlib.suppress(ApiError):
            query = {"container": MAIN, "tailLines": "20", "limitBytes": "400000"}
            text = await self._api.log(self._owner.namespace, pod.name, 1, **query)
            tail = PackLog(cached.name)  # In a pack's log, this leaves out the reports and the other items' lines.
            for line in text.split(b"\n"):
                tail.read(line)
            cached.last_lines = tail.last_lines()

    async def _stop_abandoned(self, cached: CachedJob) -> None:
        """Reads the Job before stopping it, because it may have been suspended or have passed a deadline of its own.

        A suspended Job is stopped only if it is unchanged since that read. A queue may have resumed it, and cutting
        its new pod short could undo half of what the first pod had finished.
        """
        if found := await self._api.get(JOBS.path(self._owner.namespace, cached.name)):
            self._cache.on_job(found)
        if cached.must_be_stopped and (job := cached.job):
            is_current = found is not None and found["metadata"]["uid"] == job.uid
            await self._stop_job(cached, if_unchanged=is_current and job.suspended and job.may_be_readmitted)

    async def _stop_stranded(self, cached: CachedJob) -> None:
        # A pod that the kubelet is ending also looks stranded, until the kubelet reports its phase and the cause.
        await asyncio.sleep(_REPORT_SECONDS)
        if cached.is_stranded:
            cached.stopped_because = "its node lost its sandbox while it was starting, as in a reboot"
            await self._stop_job(cached)

    async def _stop_job(self, cached: CachedJob, *, if_unchanged: bool = False) -> None:
        """Stops the Job with a deadline, so that its name stays taken.

        The Job is deleted only if a policy refuses or undoes the deadline.
        """
        if (job := cached.job) is None:
            return
        preconditions = {"uid": job.uid} | ({"resourceVersion": str(job.version)} if if_unchanged else {})
        path, patch = JOBS.path(self._owner.namespace, cached.name), {"metadata": preconditions, "spec": STOP_JOB}
        try:
            current: Object | None = await self._api.write("PATCH", path, patch, MERGE_PATCH)
        except ApiError as error:
            if error.code == 409 and if_unchanged:
                return  # The next reconcile looks at the Job again.
            if error.code != 404 and not is_rejection(error):
                raise
            current = await self._api.get(path)
        if current is not None:
            self._cache.on_job(current)
            # A Job that has ended meanwhile is kept, because its pod holds the result.
            if cached.job is not None and (cached.job.is_stopping or cached.job.is_over):
                return
        await self._api.delete(path, job.uid)
        if cached.job is not None and cached.job.uid == job.uid:
            cached.job.gone = True

    async def _stop_pods(self, cached: CachedJob) -> None:
        """Gives each lingering pod a deadline. Stopping the Job instead would delete the pods and the step's log."""
        for pod in cached.lingering_pods:
            path = PODS.path(self._owner.namespace, pod.name)
            try:
                await self._api.write("PATCH", path, STOP_POD, MERGE_PATCH, brief=True)
            except ApiError as error:
                if is_rejection(error):
                    await self._stop_job(cached)
                elif error.code != 404:
                    raise
            pod.is_stopping = True

    async def _seal(self, cached: CachedJob) -> None:
        """Gives a finished Job a deadline of 0, so that a copy restored from a backup fails at once.

        A backup leaves out the Job's status, so the copy would otherwise run.
        """
        path, patch = JOBS.path(self._owner.namespace, cached.name), {"spec": {"activeDeadlineSeconds": 0}}
        try:
            await self._api.write("PATCH", path, patch, MERGE_PATCH, brief=True)
        except ApiError as error:
            if error.code != 404 and not is_rejection(error):
                raise
        cached.is_sealed = True

    async def _take_name(self, cached: CachedJob) -> None:
        placeholder = build_placeholder(self._owner, cached.name, self._helper_image)
        try:
            self._cache.on_job(await create_owned(self._api, JOBS, self._owner, placeholder))
        except NameTaken:
            cached.create_may_land = False
        except ApiError as error:
            # A quota or a broken webhook must not hold up a cancel for ever. Each try takes at least a second, so after
            # `grace` refusals no create can still be on its way.
            cached.name_refusals += error.code != 0
            if cached.name_refusals < self._grace:
                cached.refusal = refused(error)
                raise
            cached.create_may_land = False


def _needs_seal(cached: CachedJob) -> bool:
    return cached.job is not None and bool(cached.job.end) and cached.job.deadline != 0 and not cached.is_sealed
