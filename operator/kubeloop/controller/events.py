"""Derives a Workflow's Kubernetes Events by comparing each status with the one before."""

from collections.abc import Iterator
from dataclasses import dataclass

from kubeloop.api.constants import API_VERSION, ENDED, Phase
from kubeloop.client.control import condition
from kubeloop.engine.desired import Identity
from kubeloop.engine.times import show_time
from kubeloop.reconcile.backend import Object

_MAX_MESSAGE = 1000


@dataclass(frozen=True)
class WorkflowEvent:
    reason: str
    message: str
    is_warning: bool = False
    recurs: bool = False  # Each item of a loop may cause this Event again, so the Recorder limits its rate.


def events_between(old: Object, new: Object, is_blocked: bool) -> Iterator[WorkflowEvent]:
    """The Events for a change of status. `is_blocked` says that the new message names a fault to fix."""
    run, phase, message = new.get("run"), new.get("phase"), new.get("message", "")
    is_new_run = run != old.get("run")
    if is_new_run:
        yield WorkflowEvent("Started", f"Run {run} started, from generation {new['runGeneration']}")
    elif old.get("phase") in (*ENDED, Phase.SUSPENDED) and phase in (Phase.RUNNING, Phase.WAITING):
        yield WorkflowEvent("Resumed", f"Run {run} goes on")
    if phase in ENDED:
        if is_new_run or (phase, new.get("finishedAt")) != (old.get("phase"), old.get("finishedAt")):
            summary = f"Run {run} ended at {new['progress']}" + (f": {message}" if message else "")
            yield WorkflowEvent(phase, summary, is_warning=phase == Phase.FAILED)
    elif stalled := condition({"status": new}, "Stalled"):
        if message != old.get("message"):
            yield WorkflowEvent(stalled["reason"], message, is_warning=True)
    elif phase in (Phase.SUSPENDED, Phase.WAITING) and phase != old.get("phase"):
        yield WorkflowEvent(phase, message, recurs=phase == Phase.WAITING)
    elif message != old.get("message") and is_blocked:
        yield WorkflowEvent("Blocked", message, is_warning=True, recurs=True)
    if (outdated := condition({"status": new}, "Outdated")) and not condition({"status": old}, "Outdated"):
        yield WorkflowEvent(outdated["reason"], outdated["message"])


def build_event(kind: str, owner: Identity, event: WorkflowEvent, now: float) -> Object:
    """The Kubernetes Event object to post."""
    return {
        "metadata": {"generateName": f"{owner.name[:50].rstrip('-.')}-"},
        "involvedObject": {"apiVersion": API_VERSION, "kind": kind, **vars(owner)},
        "type": "Warning" if event.is_warning else "Normal",
        "reason": event.reason,
        "message": event.message[:_MAX_MESSAGE] + "..." * (len(event.message) > _MAX_MESSAGE),
        "source": {"component": "kubeloop"},
        "firstTimestamp": show_time(now),
        "lastTimestamp": show_time(now),
        "count": 1,
    }
