"""Runs one reconciler for each CronWorkflow, and keeps each informed of the Workflows that it owns.

CronWorkflows are optional. Without their CRD, or the rights to it, the operator says so and goes on running Workflows.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from kubeloop.api.constants import API_VERSION, CRON_WORKFLOW_LABEL
from kubeloop.cluster.http.api import CRON_WORKFLOWS, WORKFLOWS, Api, ApiError
from kubeloop.controller.cron_reconciler import Children, CronReconciler, RunBlocking
from kubeloop.controller.metrics import Metrics
from kubeloop.controller.recorder import EventPoster
from kubeloop.engine.facts import Settings
from kubeloop.reconcile.backend import Object
from kubeloop.schedule.children import child_from, cron_uid_of

log = logging.getLogger("kubeloop")

_CATCH_UP_SECONDS = 30.0  # How long a new leader may take to bring the status of its Workflows up to date.
_WHY_OFF = {
    404: "the CRD cronworkflows.kubeloop.dev is not installed: upgrade the chart, or apply crds/",
    403: "the operator may not list them: upgrade the chart, or give it the rights in docs/security.md",
}


@dataclass(frozen=True)
class CronReconcilerTask:
    reconciler: CronReconciler
    task: asyncio.Task[None]


class Schedules:
    def __init__(
        self,
        api: Api,
        namespaces: list[str | None],
        settings: Settings,
        clock: Callable[[], float],
        metrics: Metrics | None,
    ) -> None:
        self._api, self._namespaces, self._settings, self._clock = api, namespaces, settings, clock
        self.run_blocking: RunBlocking = asyncio.to_thread
        self.by_uid: dict[str, CronReconcilerTask] = {}
        self.why_off = ""  # Why CronWorkflows cannot be listed.
        self._catch_up_ends_at = 0.0  # The first `relist` sets this.
        self._posts_events = metrics is not None
        self._children: dict[str, Children] = defaultdict(Children)  # By the CronWorkflow's UID.
        self._owners: dict[str, str] = {}  # The UID of each child's CronWorkflow, by the child's UID.
        self._not_admitted: dict[str, asyncio.Event] = {}  # By the Workflow's UID.
        if metrics is not None:
            metrics.report_schedules(
                lambda: [running.reconciler.cron for running in self.by_uid.values()], lambda: not self.why_off
            )

    def on_cron_workflow(self, cron: Object, gone: bool) -> None:
        uid = cron["metadata"]["uid"]
        if gone:
            self._remove(uid)
        elif running := self.by_uid.get(uid):
            running.reconciler.on_new_version(cron)
        else:
            children = self._children[uid]
            reconciler = CronReconciler(
                self._api, cron, children, self._settings, self._clock, self.run_blocking, self._catch_up_ends_at
            )
            reconciler.on_stored = lambda: self._admit(uid)
            if self._posts_events:
                reconciler.on_event = EventPoster(self._api, "CronWorkflow", reconciler.owner).post
            self.by_uid[uid] = CronReconcilerTask(reconciler, asyncio.create_task(reconciler.run()))

    def on_workflow(self, workflow: Object, gone: bool) -> None:
        uid, cron_uid = workflow["metadata"]["uid"], cron_uid_of(workflow)
        if cron_uid is not None:
            self._owners[uid] = cron_uid
            self._tell(cron_uid, workflow, gone)
        elif uid in self._owners:  # It has been orphaned, and is now an ordinary Workflow.
            self._tell(self._owners[uid], workflow, gone=True)
        if gone or cron_uid is None:
            self._owners.pop(uid, None)
        if uid in self._not_admitted and self._is_admitted(workflow):
            self._not_admitted[uid].set()

    async def wait_until_admitted(self, workflow: Object) -> None:
        """Returns once the Workflow may run, which for most is at once. schedule/decide.py explains admission."""
        if not self._is_admitted(workflow):
            event = self._not_admitted[workflow["metadata"]["uid"]] = asyncio.Event()
            try:
                await event.wait()
            finally:
                if self._not_admitted.get(workflow["metadata"]["uid"]) is event:
                    del self._not_admitted[workflow["metadata"]["uid"]]

    def may_delete(self, workflow: Object) -> bool:
        """Whether no CronWorkflow still needs to read how this Workflow has ended."""
        if (cron_uid := cron_uid_of(workflow)) is None:
            return True
        running = self.by_uid.get(cron_uid)
        recorded = running.reconciler.recorded.get(workflow["metadata"]["uid"]) if running else None
        return recorded is not None and recorded.result == child_from(workflow).result

    async def relist(self) -> None:
        """Catches up with what the watches have missed.

        The first call precedes any reconcile, so that no decision overlooks an active Workflow.
        """
        absent = set(self.by_uid)
        try:
            crons = [cron for each in self._namespaces async for cron in self._api.each(CRON_WORKFLOWS.path(each))]
        except ApiError as error:
            if error.code not in _WHY_OFF:
                raise
            # Rights are checked first, so a 403 can hide that the CRD is missing too.
            served = (await self._api.get(f"/apis/{API_VERSION}") or {}).get("resources", ())
            why = _WHY_OFF[error.code if any(each["name"] == CRON_WORKFLOWS.plural for each in served) else 404]
            if why != self.why_off:
                log.warning("CronWorkflows do not run, since %s", why)
            crons, self.why_off = [], why
        else:
            self.why_off = ""
            await self._relist_children()
        self._catch_up_ends_at = self._catch_up_ends_at or self._clock() + _CATCH_UP_SECONDS
        for cron in crons:
            absent.discard(cron["metadata"]["uid"])
            self.on_cron_workflow(cron, gone=False)
        for uid in absent:
            self._remove(uid)

    async def close(self) -> None:
        tasks = [running.task for running in self.by_uid.values()]
        for uid in list(self.by_uid):
            self._remove(uid)
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _relist_children(self) -> None:
        absent = {uid: children for children in self._children.values() for uid in children.by_uid}
        long_gone = [(children, children.deleted - children.by_uid.keys()) for children in self._children.values()]
        for namespace in self._namespaces:
            async for workflow in self._api.each(WORKFLOWS.path(namespace), {"labelSelector": CRON_WORKFLOW_LABEL}):
                absent.pop(workflow["metadata"]["uid"], None)
                self.on_workflow(workflow, gone=False)
        for uid, children in absent.items():
            children.deleted.add(uid)
            if running := self.by_uid.get(self._owners.pop(uid, "")):
                running.reconciler.woken.set()
        for children, uids in long_gone:
            children.deleted -= uids
        for cron_uid, children in list(self._children.items()):
            if cron_uid not in self.by_uid and children.deleted >= children.by_uid.keys():
                del self._children[cron_uid]

    def _tell(self, cron_uid: str, workflow: Object, gone: bool) -> None:
        if self._children[cron_uid].on_event(workflow, gone=gone) and cron_uid in self.by_uid:
            self.by_uid[cron_uid].reconciler.woken.set()

    def _is_admitted(self, workflow: Object) -> bool:
        if (cron_uid := cron_uid_of(workflow)) is None or not child_from(workflow).needs_admission:
            return True
        return cron_uid in self.by_uid and workflow["metadata"]["uid"] in self.by_uid[cron_uid].reconciler.stored.active

    def _admit(self, cron_uid: str) -> None:
        for uid in self.by_uid[cron_uid].reconciler.stored.active:
            if uid in self._not_admitted:
                self._not_admitted[uid].set()

    def _remove(self, uid: str) -> None:
        if running := self.by_uid.pop(uid, None):
            running.task.cancel()
