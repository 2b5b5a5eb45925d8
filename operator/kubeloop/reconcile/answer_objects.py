"""Converts Answer objects into the engine's facts."""

from kubeloop.api.constants import RESTORED_LABEL
from kubeloop.engine.facts import Answer
from kubeloop.engine.times import read_time
from kubeloop.reconcile.backend import Object


def pending_answer(answer: Object, order: int) -> Answer | None:
    """The engine's view of an Answer object, or None if its status already shows a verdict."""
    metadata, spec, status = answer["metadata"], answer["spec"], answer.get("status") or {}
    if status.get("phase", "Pending") != "Pending":
        return None
    return Answer(
        uid=metadata["uid"],
        name=metadata["name"],
        created_at=read_time(metadata["creationTimestamp"]),
        order=order,
        id=spec.get("id") or "",
        key=spec.get("key") or "",
        reject=spec.get("reject") is True,
        data=spec.get("data"),
        by=spec.get("by") or "",
        comment=spec.get("comment") or "",
        shown=("Pending", status.get("message", "")),
        is_restored=RESTORED_LABEL in (metadata.get("labels") or {}),
    )
