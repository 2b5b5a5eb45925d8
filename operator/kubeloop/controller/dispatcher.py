"""Runs one reconciler for each Workflow, and routes each watch event to the Workflow that it concerns."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from kubeloop.cluster import restore
from kubeloop.cluster.answer_cache import AnswerCache
from kubeloop.cluster.backend import ClusterBackend
from kubeloop.cluster.http.api import JOBS, PODS, WORKFLOWS, Api, Resource
from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.cluster.jobs.manager import JobOptions
from kubeloop.cluster.locks import NamespaceLocks
from kubeloop.cluster.ownership import UID_LABEL
from kubeloop.cluster.shared_lists import SharedLists
from kubeloop.controller.logs import current_workflow
from kubeloop.controller.metrics import Metrics
from kubeloop.controller.recorder import Recorder
from kubeloop.controller.schedules import Schedules
from kubeloop.engine.facts import Settings
from kubeloop.engine.state.model import Verdict
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.reconcile.reconciler import Reconciler

log = logging.getLogger("kubeloop")

# Seconds between routine status writes. An empty item takes less, so a loop makes fewer such writes than it has items.
WRITE_INTERVAL = 1.5
_RELIST_SECONDS = 60.0
_POLL_SECONDS = 10.0


@dataclass(frozen=True)
class ReconcilerTask:
    """One Workflow's reconciler, with its backend and the task that runs it."""

    backend: ClusterBackend
    reconciler: Reconciler
    task: asyncio.Task[None]


class Dispatcher:
    def __init__(
        self,
        api: Api,
        namespaces: list[str | None],
        settings: Settings,
        options: JobOptions,
        clock: Callable[[], float],
        metrics: Metrics | None = None,
    ) -> None:
        self._api, self._namespaces, self._clock, self._metrics = api, namespaces, clock, metrics
        self._settings, self._options = settings, options
        if metrics is not None:
            metrics.count_phases(lambda: (running.reconciler.status for running in self.by_uid.values()))
        self._answer_cache = AnswerCache(api)
        self._locks: dict[str, NamespaceLocks] = {}
        self._lists: dict[str, SharedLists] = {}
        self.schedules = Schedules(api, namespaces, settings, clock, metrics)
        # kopf cannot add a watch once it has started. So if their CRD is installed later, CronWorkflows are polled.
        self.watches_cron_workflows = False
        self.by_uid: dict[str, ReconcilerTask] = {}
        self._by_name: dict[tuple[str, str], ReconcilerTask] = {}
        # By namespace and Workflow UID. These are kept apart, as a Job may arrive before its Workflow.
        self._job_caches: dict[tuple[str, str], JobCache] = {}
        # The namespace and name of each Workflow that an Answer names, and that has no reconciler.
        self._unknown_workflows: set[tuple[str, str]] = set()
        # The task that stops each Job or Pod that was restored from a backup, by that object's UID.
        self._restored_stop_tasks: dict[str, asyncio.Task[None]] = {}

    def on_workflow(self, workflow: Object, gone: bool) -> None:
        metadata = workflow["metadata"]
        self.schedules.on_workflow(workflow, gone)
        if gone:
            self._remove(metadata["uid"])
        elif running := self.by_uid.get(metadata["uid"]):
            running.backend.on_event(workflow)
        else:
            job_cache = self._job_cache_of(metadata["namespace"], metadata["uid"])
            backend = self.backend_for(workflow, job_cache)
            reconciler = Reconciler(backend, self._settings, self._clock, WRITE_INTERVAL)
            backend.may_delete = self.schedules.may_delete
            if self._metrics is not None:
                recorder = Recorder(self._api, backend.owner, self._metrics)
                reconciler.on_status, backend.on_handover = recorder.status_written, recorder.handed_over
                reconciler.on_lost_pod, reconciler.on_reconcile = recorder.pod_lost, self._metrics.reconciles.observe
            running = ReconcilerTask(backend, reconciler, asyncio.create_task(self._work(backend, reconciler)))
            self.by_uid[metadata["uid"]] = self._by_name[metadata["namespace"], metadata["name"]] = running

    def backend_for(self, workflow: Object, job_cache: JobCache) -> ClusterBackend:
        namespace = workflow["metadata"]["namespace"]
        locks = self._locks_in(namespace)
        lists = self._lists.setdefault(namespace, SharedLists(self._api, namespace))
        return ClusterBackend(
            self._api, workflow, job_cache, self._answer_cache, locks, lists, self._options, self._clock
        )

    def on_job(self, job: Object, gone: bool) -> None:
        self._stop_if_restored(JOBS, job, gone)
        self._route(job, gone, JobCache.on_job)

    def on_pod(self, pod: Object, gone: bool, *, listed: bool = False) -> None:
        self._stop_if_restored(PODS, pod, gone)
        self._route(pod, gone, partial(JobCache.on_pod, listed=listed))

    def on_answer(self, answer: Object, gone: bool) -> None:
        if self._answer_cache.on_event(answer, gone=gone):
            self._wake((answer["metadata"]["namespace"], answer["spec"]["workflow"]))

    async def prepare(self) -> None:
        """Lists Answers and CronWorkflows. Without that, a wait could time out although it has been answered."""
        while True:
            try:
                self._unknown_workflows.update(await self._answer_cache.relist(self._namespaces))
                await self.schedules.relist()
                self.watches_cron_workflows = not self.schedules.why_off
                return
            except TransientError as error:
                log.warning("cannot list Answers and CronWorkflows: %s", error)
                await asyncio.sleep(2)

    async def resync_forever(self) -> None:
        """Lists Workflows and Answers at intervals, because a watch misses what is deleted while it relists."""
        relist_at, poll_at = self._clock() + _RELIST_SECONDS, self._clock() + _POLL_SECONDS
        while True:
            await asyncio.sleep(2)
            try:
                await self._reply_for_unknown_workflows()
                if self._clock() >= relist_at:
                    relist_at = self._clock() + _RELIST_SECONDS
                    await self._relist()
                    await self.schedules.relist()
                elif self._clock() >= poll_at and not self.watches_cron_workflows:
                    poll_at = self._clock() + _POLL_SECONDS
                    await self.schedules.relist()
            except TransientError as error:
                log.warning("cannot list Workflows and Answers: %s", error)

    async def close(self) -> None:
        tasks = [running.task for running in self.by_uid.values()]
        for task in (*tasks, *self._restored_stop_tasks.values()):
            task.cancel()
        self.by_uid.clear()
        for locks in self._locks.values():
            locks.close()
        await self.schedules.close()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _work(self, backend: ClusterBackend, reconciler: Reconciler) -> None:
        current_workflow.set(f"{backend.owner.namespace}/{backend.owner.name}")
        with contextlib.closing(backend):
            await self.schedules.wait_until_admitted(backend.workflow)
            await reconciler.run(backend.woken)
            self._release_locks(backend)

    def _locks_in(self, namespace: str) -> NamespaceLocks:
        if namespace not in self._locks:
            self._locks[namespace] = NamespaceLocks(self._api, namespace)
        return self._locks[namespace]

    def _release_locks(self, deleted: ClusterBackend) -> None:
        late_create_seconds = self._options.grace if deleted.create_may_land else 0
        self._locks_in(deleted.owner.namespace).on_workflow_deleted(deleted.owner.uid, late_create_seconds)

    def _stop_if_restored(self, resource: Resource, found: Object, gone: bool) -> None:
        uid = found["metadata"]["uid"]
        if gone:
            self._restored_stop_tasks.pop(uid, None)
        elif uid not in self._restored_stop_tasks and restore.runs_again(found):
            self._restored_stop_tasks[uid] = asyncio.create_task(restore.stop_restored(self._api, resource, found))

    def _route(self, found: Object, gone: bool, on_event: Callable[..., bool]) -> None:
        """Passes a Job's or Pod's event to its Workflow's JobCache, and wakes the reconciler if the cache says to."""
        uid = found["metadata"].get("labels", {}).get(UID_LABEL, "")
        if on_event(self._job_cache_of(found["metadata"]["namespace"], uid), found, gone=gone) and uid in self.by_uid:
            self.by_uid[uid].backend.woken.set()
        if uid not in self.by_uid or self.by_uid[uid].task.done():
            self._locks_in(found["metadata"]["namespace"]).on_ownerless(found)

    def _job_cache_of(self, namespace: str, uid: str) -> JobCache:
        if (namespace, uid) not in self._job_caches:
            self._job_caches[namespace, uid] = JobCache(uid, self._clock, self._options.start_timeout)
        return self._job_caches[namespace, uid]

    def _wake(self, key: tuple[str, str]) -> None:
        if running := self._by_name.get(key):
            running.backend.woken.set()
        else:
            self._unknown_workflows.add(key)

    def _remove(self, uid: str) -> None:
        if running := self.by_uid.pop(uid, None):
            owner = running.backend.owner
            running.task.cancel()
            self._release_locks(running.backend)
            self._job_caches.pop((owner.namespace, uid), None)
            if self._by_name.get((owner.namespace, owner.name)) is running:
                del self._by_name[owner.namespace, owner.name]

    async def _reply_for_unknown_workflows(self) -> None:
        """Writes into the status of each pending Answer that its Workflow does not exist."""
        for namespace, name in sorted(self._unknown_workflows):
            verdict = Verdict("Pending", f"waiting: Workflow {name} does not exist in this namespace")
            for answer in self._answer_cache.pending(namespace, name):
                if (namespace, name) not in self._by_name and answer.shown != (verdict.phase, verdict.message):
                    await self._answer_cache.reply(namespace, answer, verdict)
            self._unknown_workflows.discard((namespace, name))

    async def _catch_up(self, listed: Object) -> None:
        """Reads a listed Workflow if it differs from the known version, so that a silent watch causes only a delay."""
        running = self.by_uid.get(listed["uid"])
        known = running.backend.workflow["metadata"] if running else {}
        if any(known.get(field) != listed.get(field) for field in ("generation", "annotations")):
            found = await self._api.get(WORKFLOWS.path(listed["namespace"], listed["name"]))
            if found is not None:
                self.on_workflow(found, gone=False)

    async def _relist(self) -> None:
        """Catches up with the Workflows and Answers that exist, and drops the reconcilers of deleted Workflows."""
        absent = set(self.by_uid) | {uid for _, uid in self._job_caches}
        absent.update(*(locks.workflow_uids for locks in self._locks.values()))
        for namespace in self._namespaces:
            async for found in self._api.each(WORKFLOWS.path(namespace), brief=True):
                absent.discard(found["metadata"]["uid"])
                await self._catch_up(found["metadata"])
        for uid in sorted(absent):
            self._remove(uid)
        for locks in self._locks.values():
            for uid in sorted(locks.workflow_uids & absent):
                locks.on_workflow_deleted(uid)
        self._job_caches = {key: job_cache for key, job_cache in self._job_caches.items() if key[1] not in absent}
        for key in await self._answer_cache.relist(self._namespaces):
            self._wake(key)
