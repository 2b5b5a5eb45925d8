"""Stops Jobs, and sees to it that none which the run has finished with can run anything more."""

import asyncio
import contextlib
from functools import partial

from kubeloop.cluster.http.api import JOBS, MERGE_PATCH, PODS, Api, ApiError
from kubeloop.cluster.http.api_errors import is_rejection, refused
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.builder import MAIN, build_placeholder
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.cluster.jobs.pod_status import INTERRUPT_POD, STOP_POD
from kubeloop.cluster.ownership import NameTaken, create_owned
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Observation, Stage
from kubeloop.programs.pack_log import PackLog
from kubeloop.reconcile.backend import Object

# The Job controller checks the deadline before it makes a pod, but not while the Job is suspended.
STOP_JOB = {"activeDeadlineSeconds": 0, "suspend": False}

_SEALS_AT_ONCE = 4
_REPORT_SECONDS = 10  # How long a kubelet may take to report that a pod has stopped.


class JobStopper:
    def __init__(
        self, api: Api, owner: Identity, tracks: JobCache, tasks: BackgroundTasks, helper_image: str, grace: float
    ) -> None:
        self._api, self._owner, self._tracks, self._tasks = api, owner, tracks, tasks
        self._helper_image, self._grace = helper_image, grace

    def stop(self, track: CachedJob) -> None:
        if track.job is not None and not (track.job.is_stopping or track.job.is_over or track.needs_no_stop):
            self._tasks.start("stop it", track, partial(self._stop, track))

    def take_name(self, track: CachedJob) -> None:
        """For a launch that is given up while a create may be on its way. That create then finds its name taken."""
        self._tasks.start("take its Job's name", track, partial(self._take_name, track))

    def collect_garbage(self, *, run_has_ended: bool) -> None:
        for track in self._tracks.open.values():
            if track.must_be_stopped:
                self._tasks.start("stop it", track, partial(self._stop_abandoned, track))
            elif track.is_stranded:
                self._tasks.start("replace its pod", track, partial(self._stop_stranded, track))
            elif track.lingering_pods:
                self._tasks.start("stop its pod", track, partial(self._stop_pods, track))
        for track in self._tracks.recorded.values():
            if track.must_be_stopped:
                self._tasks.start("stop it", track, partial(self._stop_job, track))
            elif track.lingering_pods:
                self._tasks.start("stop its pod", track, partial(self._stop_pods, track))
            elif run_has_ended and _needs_seal(track) and self._tasks.count("seal it") < _SEALS_AT_ONCE:
                self._tasks.start("seal it", track, partial(self._seal, track))

    async def _stop(self, track: CachedJob) -> None:
        pod = track.pod
        if pod is not None and pod.stage is Stage.RUNNING:
            track.awaits_last_lines = True
            try:
                await self._interrupt(track, pod)
                await self._read_last_lines(track, pod)
            finally:
                track.awaits_last_lines = False
        if not track.needs_no_stop:
            await self._stop_job(track)

    async def _interrupt(self, track: CachedJob, pod: PodInfo) -> None:
        """By the pod's own deadline, since stopping the Job would delete it, with what it prints as it stops."""
        if track.job is None or track.job.replaces_failed_pods or sum(each.is_live for each in track.own_pods) > 1:
            return  # Another pod would run meanwhile.
        try:
            await self._api.write(
                "PATCH", PODS.path(self._owner.namespace, pod.name), INTERRUPT_POD, MERGE_PATCH, brief=True
            )
        except ApiError as error:
            if error.code != 404 and not is_rejection(error):
                raise
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(pod.grace + _REPORT_SECONDS):
                while pod.is_live and isinstance(pod.reading, Observation) and pod.reading.unresponsive is None:
                    await asyncio.sleep(0.1)

    async def _read_last_lines(self, track: CachedJob, pod: PodInfo) -> None:
        with contextlib.suppress(ApiError):
            query = {"container": MAIN, "tailLines": "20", "limitBytes": "400000"}
            text = await self._api.log(self._owner.namespace, pod.name, 1, **query)
            tail = PackLog(track.name)  # in a pack's log, this leaves out the reports and the other items
            for line in text.split(b"\n"):
                tail.read(line)
            track.last_lines = tail.last_lines()

    async def _stop_abandoned(self, track: CachedJob) -> None:
        """The Job is read first, since it may have been suspended or have passed a deadline of its own."""
        if job := await self._api.get(JOBS.path(self._owner.namespace, track.name)):
            self._tracks.on_job(job)
        if track.must_be_stopped:
            await self._stop_job(track)

    async def _stop_stranded(self, track: CachedJob) -> None:
        # A pod that the kubelet is ending looks the same, until it has its phase and its cause.
        await asyncio.sleep(_REPORT_SECONDS)
        if track.is_stranded:
            track.stopped_because = "its node lost its sandbox while it was starting, as in a reboot"
            await self._stop_job(track)

    async def _stop_job(self, track: CachedJob) -> None:
        """By its deadline, so that its name stays taken. It is deleted only if a policy refuses or undoes that."""
        if (job := track.job) is None:
            return
        path, patch = JOBS.path(self._owner.namespace, track.name), {"metadata": {"uid": job.uid}, "spec": STOP_JOB}
        try:
            current: Object | None = await self._api.write("PATCH", path, patch, MERGE_PATCH)
        except ApiError as error:
            if error.code != 404 and not is_rejection(error):
                raise
            current = await self._api.get(path)
        if current is not None:
            self._tracks.on_job(current)
            # One that has ended meanwhile is kept, since its pod holds the result.
            if track.job is not None and (track.job.is_stopping or track.job.is_over):
                return
        await self._api.delete(path, job.uid)
        if track.job is not None and track.job.uid == job.uid:
            track.job.gone = True

    async def _stop_pods(self, track: CachedJob) -> None:
        """By their own deadline, since stopping the Job would delete them, with the step's log."""
        for pod in track.lingering_pods:
            path = PODS.path(self._owner.namespace, pod.name)
            try:
                await self._api.write("PATCH", path, STOP_POD, MERGE_PATCH, brief=True)
            except ApiError as error:
                if is_rejection(error):
                    await self._stop_job(track)
                elif error.code != 404:
                    raise
            pod.is_stopping = True

    async def _seal(self, track: CachedJob) -> None:
        """A backup leaves out a Job's status, so a restored copy would run. With this deadline it fails at once."""
        path, patch = JOBS.path(self._owner.namespace, track.name), {"spec": {"activeDeadlineSeconds": 0}}
        try:
            await self._api.write("PATCH", path, patch, MERGE_PATCH, brief=True)
        except ApiError as error:
            if error.code != 404 and not is_rejection(error):
                raise
        track.is_sealed = True

    async def _take_name(self, track: CachedJob) -> None:
        placeholder = build_placeholder(self._owner, track.name, self._helper_image)
        try:
            self._tracks.on_job(await create_owned(self._api, JOBS, self._owner, placeholder))
        except NameTaken:
            track.create_may_land = False
        except ApiError as error:
            # A quota or a broken webhook must not hold up a cancel for ever. A try takes a second or more, so after
            # this many no create is still on its way.
            track.name_refusals += error.code != 0
            if track.name_refusals < self._grace:
                track.refusal = refused(error)
                raise
            track.create_may_land = False


def _needs_seal(track: CachedJob) -> bool:
    return track.job is not None and bool(track.job.end) and track.job.deadline != 0 and not track.is_sealed
