"""Builds the Workflows of a CronWorkflow, and reads back what its decisions need to know of them."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from kubeloop.api.constants import (
    API_VERSION,
    CRON_WORKFLOW_LABEL,
    ENDED,
    GROUP,
    REPLACED_TOKEN,
    SCHEDULED_AT_ANNOTATION,
    Phase,
    token_annotation,
)
from kubeloop.api.labels import label_value
from kubeloop.engine.times import read_time, show_time
from kubeloop.schedule.state import Result
from kubeloop.schedule.validation import workflow_spec_of

Object = dict[str, Any]

_TRIGGER = f"{GROUP}/trigger"
_MAX_MESSAGE = 300


class Trigger(StrEnum):
    """What asked for the Workflow."""

    SCHEDULE = "schedule"
    BACKFILL = "backfill"
    MANUAL = "manual"


@dataclass(frozen=True)
class Child:
    """A Workflow that a CronWorkflow owns."""

    name: str
    uid: str
    version: str  # Its resourceVersion.
    scheduled_at: int
    trigger: str
    has_begun: bool = False  # The operator has reconciled it, and has stored its state.
    cancel_token: str = ""  # The token with which to cancel it. Empty if it has been cancelled already.
    result: Result | None = None  # How it has ended, if it has.

    @property
    def needs_admission(self) -> bool:
        """Whether it may run only if its CronWorkflow's state lists it. schedule/decide.py says why."""
        return self.trigger == Trigger.SCHEDULE and not self.has_begun


def workflow_name(cron_name: str, time: float) -> str:
    """Such as nightly-20270114t0200z. The time is in UTC, because a local time can come twice."""
    digits = show_time(time).lower().replace("-", "").replace(":", "")
    return f"{label_value(cron_name)}-{digits if time % 60 else digits[:-3] + 'z'}"


def build_workflow(cron: Object, time: float, trigger: Trigger) -> Object:
    """The manifest of the Workflow for this time. It has an owner unless `cron` comes from a file."""
    owner, template = cron["metadata"], cron["spec"]["workflow"]
    is_manual = trigger is Trigger.MANUAL
    name = (
        {"generateName": f"{label_value(owner['name'])}-manual-"}
        if is_manual
        else {"name": workflow_name(owner["name"], time)}
    )
    ours = {SCHEDULED_AT_ANNOTATION: show_time(time), _TRIGGER: trigger.value}
    metadata: Object = {
        **name,
        "labels": (template.get("labels") or {}) | {CRON_WORKFLOW_LABEL: label_value(owner["name"])},
        "annotations": (template.get("annotations") or {}) | ours,
    }
    if "uid" in owner:
        reference = {"apiVersion": API_VERSION, "kind": "CronWorkflow", "name": owner["name"], "uid": owner["uid"]}
        metadata["ownerReferences"] = [reference | {"controller": True}]
    return {"apiVersion": API_VERSION, "kind": "Workflow", "metadata": metadata, "spec": workflow_spec_of(cron["spec"])}


def cron_uid_of(workflow: Object) -> str | None:
    """The UID of the CronWorkflow that owns this Workflow, if one does."""
    owners = workflow["metadata"].get("ownerReferences") or ()
    ours = (owner for owner in owners if (owner.get("apiVersion"), owner["kind"]) == (API_VERSION, "CronWorkflow"))
    return next((str(owner["uid"]) for owner in ours), None)


def child_from(workflow: Object) -> Child:
    metadata, status = workflow["metadata"], workflow.get("status", {})
    annotations, result = metadata.get("annotations") or {}, None
    try:
        scheduled_at, trigger = int(read_time(annotations[SCHEDULED_AT_ANNOTATION])), annotations[_TRIGGER]
    except (KeyError, ValueError):
        scheduled_at, trigger = int(read_time(metadata["creationTimestamp"])), Trigger.MANUAL
    tokens = {verb: annotations.get(token_annotation(verb)) for verb in ("cancel", "retry", "retry-step", "restart")}
    unhandled = {
        verb for verb, token in tokens.items() if token and token not in status.get("handled", {}).get(verb, ())
    }
    # A Workflow that is about to be retried or edited has not ended, and so is neither counted nor deleted.
    if status.get("phase") in ENDED and status["observedGeneration"] >= metadata["generation"] and not unhandled:
        message, finished_at = status.get("message", "")[:_MAX_MESSAGE], read_time(status["finishedAt"])
        result = Result(metadata["name"], scheduled_at, Phase(status["phase"]), finished_at, message)
    return Child(
        metadata["name"],
        metadata["uid"],
        metadata["resourceVersion"],
        scheduled_at,
        trigger,
        has_begun="state" in status,
        cancel_token=_cancel_token(tokens["cancel"], status),
        result=result,
    )


def _cancel_token(current: str | None, status: Object) -> str:
    """A second cancel would skip the `finally` steps. So there is a new token only after a retry or a restart."""
    if not (history := status.get("history")):
        return "" if current else REPLACED_TOKEN
    token = f"{REPLACED_TOKEN}-after-{history[-1]['finishedAt']}"
    return "" if token == current else token
