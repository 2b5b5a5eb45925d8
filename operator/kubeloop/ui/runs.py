"""Builds the JSON for a run: its row in the list, and the heading, graph and open waits of its own view."""

import hashlib
from collections import Counter

import msgspec

from kubeloop.api.constants import Phase
from kubeloop.api.steps import Step
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.client.reader import RunReader
from kubeloop.client.schedules import why_unattended as why_cron_is_unattended
from kubeloop.engine.resume import can_retry
from kubeloop.engine.state.results import length_of, running_in
from kubeloop.engine.state.values import DamagedState
from kubeloop.engine.state.view import NodeView, view_of
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.schedule.status import describe_missed
from kubeloop.ui.details import details_of
from kubeloop.ui.outline import OutlineNode, find, outline_of
from kubeloop.ui.pages import PageCache

_WAITS_SHOWN = 5
_FROM_STATUS = ("run", "progress", "message", "startedAt", "finishedAt")


def version_of(workflow: Object) -> str:
    """A hash that changes when the Workflow's spec, annotations or status do."""
    parts = (workflow["metadata"]["generation"], workflow["metadata"].get("annotations"), workflow.get("status"))
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:16]


def summary_of(workflow: Object) -> Object:
    """The run's row in the list. It needs only status."""
    status = workflow.get("status", {})
    counts = [step["items"] for step in status.get("steps", {}).values() if "items" in step]
    return {name: status.get(name) for name in _FROM_STATUS} | {
        "name": workflow["metadata"]["name"],
        "phase": status.get("phase", Phase.PENDING),
        "createdAt": workflow["metadata"]["creationTimestamp"],
        "failed": sum(count.get("failed", 0) for count in counts),
    }


def schedule_summary_of(cron: Object) -> Object:
    """A CronWorkflow's row in the list."""
    spec, status = cron["spec"], cron.get("status", {})
    notes = (why_cron_is_unattended(cron), status.get("message"), *status.get("warnings", ()))
    missed = [describe_missed(each) for each in status.get("missed", ())[-1:]]
    return {field: status.get(field) for field in ("nextScheduleTime", "lastSuccessfulTime", "lastResult")} | {
        "name": cron["metadata"]["name"],
        "schedule": f"{spec['schedule']} ({spec.get('timeZone', 'UTC')})",
        "suspended": bool(spec.get("suspend")),
        "message": next(filter(None, (*notes, *missed)), ""),
    }


async def overview_of(client: WorkflowClient, pages: PageCache, workflow: Object, chosen: str) -> Object:
    """The data for the run's own view. `chosen` is the path of the selected step or item."""
    status, held_edit = workflow.get("status", {}), control.why_edit_is_held(workflow)
    why_unattended = None if control.is_finished_or_stalled(workflow) else await client.why_unattended(workflow)
    notes = [*status.get("warnings", ()), *([held_edit] if held_edit else [])]
    overview = summary_of(workflow) | {
        "version": version_of(workflow),
        "suspended": bool(workflow["spec"].get("suspend")),
        "unattended": why_unattended,
        "notes": notes,
    }
    try:
        return overview | await _from_state(await pages.reader_of(workflow), chosen)
    except (TransientError, DamagedState) as error:
        # A user who may only answer has no right to read pages, so fall back to what status shows.
        waits = [entry for entry in status.get("interruptions", ()) if entry["status"].startswith("awaiting-")]
        notes.append(f"only the status is shown, since the run cannot be read: {error}")
        is_retryable = status.get("phase") in (Phase.FAILED, Phase.CANCELLED)
        return overview | {"steps": [], "waits": waits, "waitCount": len(waits), "canRetry": is_retryable}


async def _from_state(reader: RunReader, chosen: str) -> Object:
    root, questions, run = await outline_of(reader, chosen), reader.questions(), reader.state.run
    picked = [question for question in questions if f"{question.step}.".startswith(f"{chosen}.")][:_WAITS_SHOWN]
    shown = [question for at, question in enumerate(questions) if at < _WAITS_SHOWN or question in picked]
    node = find(root, chosen)
    return {
        "times": root.times,
        "steps": [_graph_node(step) for step in root.inside],
        "waits": [await reader.interruption(question) for question in shown],
        "waitCount": len(questions),
        "canRetry": run is not None and can_retry(run),
        "cancelling": run is not None and run.stop is not None,
        "details": await details_of(node, reader) if node else None,
    }


def _graph_node(node: OutlineNode) -> Object:
    return {
        "name": node.name,
        "path": node.path,
        "phase": None if node.is_placeholder else node.view.phase,
        "needs": node.needs,
        "times": node.times,
        "facts": _labels(node.step) if node.step else [],
        "isLoop": node.is_loop,
        "counts": _counts(node.view),
        "item": node.item.name if node.item else None,
        "inside": [_graph_node(child) for child in node.inside],
    }


def _labels(step: Step) -> list[str]:
    facts = ["forEach"] if step.for_each else ["while"] if step.while_ else []
    if step.wait is not None:
        facts.append(step.wait.for_ or "sleep")
    if step.call is not None:
        facts.append(f"calls {step.call.template}")
    return facts or ["run" if step.run else "steps"]


def _counts(view: NodeView) -> dict[str, int] | None:
    """The number of a loop's items in each phase, or None if there is no loop."""
    if (loop := view.loop) is None:
        return None
    counts = Counter({Phase.SUCCEEDED: loop.succeeded.count, Phase.FAILED: loop.failed.count})
    counts[Phase.CANCELLED] = loop.cancelled
    counts.update(view_of(loop.live[index]).phase for index in running_in(loop))
    counts[Phase.SKIPPED if view.outcome else Phase.PENDING] = length_of(loop) - counts.total()
    return {phase.value: count for phase, count in counts.items() if count > 0}
