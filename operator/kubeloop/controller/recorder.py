"""Reports one Workflow's progress as Kubernetes Events, log lines and metrics."""

import asyncio
import logging
import time

from kubeloop.api.constants import ENDED, Reason
from kubeloop.cluster.http.api import EVENTS, Api
from kubeloop.controller.events import WorkflowEvent, build_event, events_between
from kubeloop.controller.metrics import Metrics
from kubeloop.engine.actions import LostPod
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object, TransientError

log = logging.getLogger("kubeloop")

_RECURRING_SECONDS = 300.0  # The least time between two recurring Events with the same reason.


class EventPoster:
    """Posts the Events of one object in the background. An Event that cannot be posted is only logged."""

    def __init__(self, api: Api, kind: str, owner: Identity) -> None:
        self._api, self._kind, self._owner = api, kind, owner
        self._posts: set[asyncio.Task[None]] = set()

    def post(self, event: WorkflowEvent) -> None:
        self._posts.add(post := asyncio.create_task(self._post(event)))
        post.add_done_callback(self._posts.discard)

    async def _post(self, event: WorkflowEvent) -> None:
        body = build_event(self._kind, self._owner, event, time.time())
        try:
            await self._api.write("POST", EVENTS.path(self._owner.namespace), body)
        except TransientError as error:
            log.warning("cannot post the Event %s: %s", event.reason, error)


class Recorder:
    def __init__(self, api: Api, owner: Identity, metrics: Metrics) -> None:
        self._events, self._metrics = EventPoster(api, "Workflow", owner), metrics
        self._quiet_until: dict[str, float] = {}

    def handed_over(self, seconds: float) -> None:
        """Records the time from seeing a container's exit to sending the create of the next Job."""
        self._metrics.handover.observe(seconds)
        log.debug("hand-over", extra={"seconds": round(seconds, 5)})

    def pod_lost(self, lost: LostPod) -> None:
        log.info("pod lost: %s", lost.why, extra={"step": lost.path})
        message = f"{lost.path} has lost a pod, and starts again: {lost.why}"
        self._post(WorkflowEvent(Reason.POD_LOST, message, is_warning=True, recurs=True))

    def status_written(self, old: Object, new: Object, is_blocked: bool) -> None:
        # Messages may quote values, so the log gets only names, phases and reasons.
        before = old.get("steps", {}) if old.get("run") == new.get("run") else {}
        for path, step in new.get("steps", {}).items():
            if step["phase"] != before.get(path, {}).get("phase", "Pending"):
                fields = {"step": path, "run": new["run"]} | {k: step[k] for k in ("phase", "reason") if k in step}
                log.info("step changed", extra=fields)
        for event in events_between(old, new, is_blocked):
            if event.reason in ENDED:
                self._metrics.runs_ended.labels(event.reason).inc()
            if self._post(event):
                log.info("run changed", extra={"run": new.get("run"), "phase": new["phase"], "reason": event.reason})

    def _post(self, event: WorkflowEvent) -> bool:
        """Posts the Event unless it recurs too soon, and returns whether it did."""
        if event.recurs and time.monotonic() < self._quiet_until.get(event.reason, 0):
            return False
        self._quiet_until[event.reason] = time.monotonic() + _RECURRING_SECONDS
        self._events.post(event)
        return True
