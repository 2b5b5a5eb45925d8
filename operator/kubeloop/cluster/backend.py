"""The Backend for Kubernetes: everything that the reconciler of one Workflow reads from or does to a cluster."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from kubeloop.api.constants import ENDED
from kubeloop.api.kinds import KeepJobs
from kubeloop.cluster import restore
from kubeloop.cluster.answer_cache import AnswerCache
from kubeloop.cluster.http.api import CONFIG_MAPS, JSON_PATCH, TEMPLATES, WORKFLOWS, Api, ApiError, version_of
from kubeloop.cluster.jobs.background_tasks import BackgroundTasks
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.live_reads import LiveReads
from kubeloop.cluster.jobs.manager import JobManager, JobOptions
from kubeloop.cluster.jobs.stopper import JobStopper
from kubeloop.cluster.jobs.wait_reasons import WaitReasons
from kubeloop.cluster.locks import NamespaceLocks
from kubeloop.cluster.ownership import identity_of
from kubeloop.cluster.pages import Pages, read_page
from kubeloop.cluster.shared_lists import SharedLists
from kubeloop.engine.actions import Actions
from kubeloop.engine.facts import Answer, LockReply, Missing, ObjectKey, Observation
from kubeloop.engine.snapshots import TEMPLATE
from kubeloop.engine.state.lock_requests import LockRequest
from kubeloop.engine.state.model import Verdict
from kubeloop.reconcile.backend import Object, StateConflict, StateReferences, WorkflowDeleted
from kubeloop.reconcile.object_data import key_of_config_map

T = TypeVar("T")

log = logging.getLogger("kubeloop")

_CONFLICT_TRIES = 5
_DELETE_RETRY_SECONDS, _LONGEST_DELETE_RETRY_SECONDS = 0.5, 30.0


class ClusterBackend:
    def __init__(
        self,
        api: Api,
        workflow: Object,
        cache: JobCache,
        answer_cache: AnswerCache,
        locks: NamespaceLocks,
        lists: SharedLists,
        options: JobOptions,
        clock: Callable[[], float],
    ) -> None:
        self.workflow, self.owner, self.woken = workflow, identity_of(workflow), asyncio.Event()
        # Called with the seconds from a container's exit to the create of the next Job, for a metric.
        self.on_handover: Callable[[float], None] = lambda seconds: None
        # Whether a finished Workflow may be deleted. Its CronWorkflow must first have stored how it ended.
        self.may_delete: Callable[[Object], bool] = lambda workflow: True
        self._api, self._cache, self._answer_cache, self._locks, self._clock = api, cache, answer_cache, locks, clock
        self._exit_times: list[float] = []  # The container exits that this reconcile has seen.
        self._tasks = BackgroundTasks(self.woken.set)
        self._pages = Pages(api, self.owner, clock, options.grace)
        self._lists = lists
        self._reads = LiveReads(api, self.owner, cache, self._tasks, lists, clock)
        self._wait_reasons = WaitReasons(api, self.owner.namespace, cache, self._tasks, lists, clock)
        self._jobs = JobManager(api, self.owner, cache, self._pages, self._tasks, options, clock)
        self._stopper = JobStopper(api, self.owner, cache, self._tasks, options.helper_image, options.grace)
        self._path = WORKFLOWS.path(self.owner.namespace, self.owner.name)
        self._status: Object = {}
        self._version = 0  # The newest resourceVersion at which the stored state is known to be one of `_our_states`.
        self._our_states: set[str] = set()  # The state last loaded or stored, and any whose write got no reply.
        self._loaded_once = False
        self._live: set[str] = set()  # The names of the Jobs that the state names.
        self._keep_jobs: KeepJobs | None = None
        # The state that was just loaded may be a former leader's, and `act` has not run since.
        self._has_taken_over = False
        # This backend has had live Jobs. Only then are finished Jobs sealed (see jobs/stopper.py), so that an upgrade
        # of the operator does not patch the Jobs of every finished run.
        self._has_driven = False
        self._may_adopt = False
        self._deletes_put_off = 0
        self.looks_restored = False

    def on_event(self, workflow: Object) -> None:
        """Takes in a new version of the Workflow, and wakes the reconciler if the change concerns it."""
        old, new = self.workflow["metadata"], workflow["metadata"]
        if version_of(workflow) > version_of(self.workflow):
            self.workflow = workflow
            if version_of(workflow) > self._version and _state_of(workflow) in self._our_states:
                self._version = version_of(workflow)
            if self._is_superseded() or any(
                old.get(field) != new.get(field)
                for field in ("generation", "annotations", "labels", "deletionTimestamp")
            ):
                self.woken.set()

    def _is_superseded(self) -> bool:
        """Whether another process has written the state since this backend loaded or stored it."""
        return version_of(self.workflow) > self._version and _state_of(self.workflow) not in self._our_states

    @property
    def create_may_land(self) -> bool:
        """Whether a Job that is not known yet may still come to exist."""
        unseen = (cached for cached in self._cache.open.values() if cached.job is None)
        return self._cache.creating is not None or any(cached.create_may_land for cached in unseen)

    def close(self) -> None:
        self._tasks.cancel()

    async def load(self) -> Object:
        """Returns the stored status. If Jobs may be in flight, it first lists them and reads the Workflow again."""
        status = self.workflow.get("status", {})
        # A run that is new or has ended has no Job in flight, so its first load needs no live read. If the cached
        # Workflow is stale, the first status write will conflict.
        if self._loaded_once or (status.get("state") and status.get("phase") not in ENDED):
            for name in list(self._cache.recorded):
                self._cache.reopen(name)
            await self._reads.relist()
            await self._read_workflow()
            if _state_of(self.workflow).startswith("1:"):
                # The release that wrote format 1 started a Job before it stored the result of the previous Job. Given
                # these outputs, the first decision reaches the newer Job, and recognises it as part of the run.
                await self._reads.read_outputs()
        self._loaded_once = True
        workflow = self.workflow
        self._status, self._keep_jobs = dict(workflow.get("status", {})), None
        self._version, self._our_states = version_of(workflow), {_state_of(workflow)}
        self._has_taken_over = bool(_state_of(workflow))
        self._pages.reset(none_exist=not self._has_taken_over)
        self.looks_restored = await restore.looks_restored(self._lists, workflow)
        self._may_adopt = self._has_taken_over or self.looks_restored
        return self._status

    async def _read_workflow(self) -> None:
        found = await self._api.get(self._path)
        if found is None or found["metadata"]["uid"] != self.owner.uid:
            raise WorkflowDeleted
        self.on_event(found)

    def jobs(self) -> Mapping[str, Observation]:
        if self.workflow["metadata"].get("deletionTimestamp"):
            raise WorkflowDeleted  # Otherwise, foreground deletion would make the run start each removed Job again.
        if self._is_superseded():
            raise StateConflict
        self._exit_times += self._cache.exit_times
        self._cache.exit_times.clear()
        self._cache.reports_starts = True  # The coming decision may begin to wait for one.
        return self._cache.observations()

    def answers(self) -> Sequence[Answer]:
        return self._answer_cache.pending(self.owner.namespace, self.owner.name)

    def locks(self) -> Mapping[str, LockReply]:
        return self._locks.replies(self.owner.uid)

    def on_locks_stored(self, requests: list[LockRequest]) -> None:
        self._locks.update(self.owner, requests, self.woken.set)

    async def run_blocking(self, work: Callable[[], T]) -> T:
        # A thread keeps one Workflow's huge list from holding up the Lease or the other Workflows.
        return await asyncio.to_thread(work)

    async def fetch(self, key: ObjectKey) -> Any:
        return await fetch_object(self._api, self.owner.namespace, key)

    async def read_page(self, name: str) -> bytes | None:
        return await read_page(self._api, self.owner, name)

    async def write_page(self, name: str, blob: bytes) -> None:
        await self._pages.write(name, blob)

    async def write_status(self, status: Object) -> None:
        state = status.get("state", "")
        for tries_left in reversed(range(_CONFLICT_TRIES)):
            self._our_states.add(state)
            patch = [
                {"op": "replace", "path": "/metadata/resourceVersion", "value": str(self._version)},
                {"op": "add", "path": "/status", "value": status},
            ]
            try:
                written = await self._api.write("PATCH", f"{self._path}/status", patch, JSON_PATCH, brief=True)
            except ApiError as error:
                if error.code not in (404, 409) or not tries_left:
                    raise
                # An edit of the spec causes a conflict too, but leaves the state unchanged, so the write can be
                # repeated.
                await self._read_workflow()
                if self._is_superseded():
                    raise StateConflict from error
                # A former leader may have stored this very state, and its event have come before it counted as ours.
                self._version = max(self._version, version_of(self.workflow))
            else:
                self._version, self._our_states = max(self._version, version_of(written)), {state}
                self._status = status
                return

    async def reply(self, answer: Answer, verdict: Verdict) -> None:
        await self._answer_cache.reply(self.owner.namespace, answer, verdict)

    async def act(self, actions: Actions) -> None:
        self._live, self._cache.reports_starts = actions.live, actions.waits_for_start
        self._has_driven |= bool(actions.live)
        if self._has_taken_over:
            self._has_taken_over = False
            for name in sorted(actions.live):
                self._cache.get(name).create_may_land = True
        for name in actions.stops:
            self._stopper.stop(self._cache.get(name))
        await self._jobs.launch(actions.launches, self._report_handover)
        self._exit_times.clear()
        unaccounted = []
        for cached in map(self._cache.reopen, actions.unaccounted):
            if cached.job is None and cached.create_may_land and not any(pod.is_live for pod in cached.pods.values()):
                self._stopper.take_name(cached)
            else:
                unaccounted.append(cached)
        self._reads.begin(self._live, unaccounted)
        self._wait_reasons.follow(self._live)

    def _report_handover(self) -> None:
        if self._exit_times:
            self.on_handover(self._clock() - self._exit_times.pop(0))

    def on_state_stored(self, references: StateReferences) -> None:
        for name in sorted(self._cache.open.keys() - references.live_jobs):
            cached = self._cache.open[name]
            if (observation := cached.observation()) and observation.stage.holds_slot:
                self.woken.set()  # The engine has counted this Job against maxJobs, and its slot is now free.
        self._cache.mark_recorded_except(references.live_jobs)
        self._cache.forget_reports(references.taken)
        self._keep_jobs = references.keep
        self._pages.mark_unreferenced(
            references, {page for cached in self._cache.open.values() if cached.job for page in cached.job.pages}
        )

    async def delete(self, workflow: Object) -> float:
        if not self.may_delete(workflow):
            self._deletes_put_off += 1
            return min(_DELETE_RETRY_SECONDS * self._deletes_put_off, _LONGEST_DELETE_RETRY_SECONDS)
        # A retry or an edit changes the resourceVersion, so it cannot be lost to a deletion that was decided before it.
        if _state_of(workflow) in self._our_states and await self._api.delete_if_unchanged(
            self._path, workflow["metadata"]
        ):
            log.info("deleted, because its ttl has passed")
            raise WorkflowDeleted
        await self._read_workflow()
        return _DELETE_RETRY_SECONDS if self.workflow is workflow else 0

    async def collect_garbage(self) -> float | None:
        self._stopper.collect_garbage(run_has_ended=self._has_driven and self._status.get("phase") in ENDED)
        if self._may_adopt and self._keep_jobs is not None:
            await self._adopt()
        times = [
            self._reads.seconds_until_due(self._live),
            self._jobs.collect_garbage(self._keep_jobs),
            await self._pages.collect(),
        ]
        return min((seconds for seconds in times if seconds is not None), default=None)

    async def _adopt(self) -> None:
        """Takes ownership of the Jobs and pages that came back from a backup.

        Call this only after the state has been stored. Until the state records the restore, these objects are the
        evidence of it.
        """
        await restore.adopt_jobs(self._api, self.owner)
        # Without a run, adopted pages would be deleted as unreferenced, although the status may still be restored.
        if self._status.get("run"):
            await restore.adopt_pages(self._api, self.owner, self._pages)
            self._may_adopt = False


async def fetch_object(api: Api, namespace: str, key: ObjectKey) -> Any:
    """The content of a template or of a ConfigMap key, or a Missing."""
    found = await api.get((TEMPLATES if key[0] == TEMPLATE else CONFIG_MAPS).path(namespace, key[1]))
    if found is None:
        return Missing(f"{key[0]} {key[1]} does not exist")
    return found["spec"] if key[0] == TEMPLATE else key_of_config_map(found, key[2])


def _state_of(workflow: Object) -> str:
    return str(workflow.get("status", {}).get("state", ""))
