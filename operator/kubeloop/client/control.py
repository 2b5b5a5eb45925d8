"""What people do to a run, from a command or from the dashboard. Each is an edit that plain kubectl could make."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from typing import Any

from kubeloop.api.constants import TOKENS, Reason, token_annotation
from kubeloop.client.interface import WorkflowClient
from kubeloop.client.reader import RunReader
from kubeloop.engine.lifecycle import survives_api_server
from kubeloop.engine.resume import invalidate_step
from kubeloop.engine.state.model import Outcome
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError
from kubeloop.expressions.cel import suggest
from kubeloop.reconcile.backend import Object, TransientError

_VERDICT_SECONDS = 10.0
_GITOPS_MARKERS = {
    "Flux": ("toolkit.fluxcd.io/", "kustomize-controller", "helm-controller"),
    "Argo CD": ("argocd.argoproj.io/", "argocd-"),
}


async def workflow_named(client: WorkflowClient, name: str) -> Object:
    if (workflow := await client.get(name)) is not None:
        return workflow
    try:
        names = [other["metadata"]["name"] for other in await client.workflows(everywhere=False)]
    except TransientError:
        names = []
    hint = suggest(name, names)
    raise InputError(
        f"there is no Workflow {name} in the namespace {client.namespace}{hint}: `kubeloop list` shows all"
    )


async def reader_of(client: WorkflowClient, workflow: Object) -> RunReader:
    return await RunReader.of(workflow, lambda page: client.read_page(workflow, page))


def condition(workflow: Object, kind: str) -> Object | None:
    """The condition, if it is true."""
    conditions = workflow.get("status", {}).get("conditions", ())
    return next((found for found in conditions if (found["type"], found["status"]) == (kind, "True")), None)


def is_unhandled(workflow: Object, verb: str) -> bool:
    token = (workflow["metadata"].get("annotations") or {}).get(token_annotation(verb))
    return bool(token) and token not in workflow.get("status", {}).get("handled", {}).get(verb, ())


def is_current(workflow: Object) -> bool:
    """Whether status answers the newest spec and tokens."""
    is_seen = workflow.get("status", {}).get("observedGeneration", -1) >= workflow["metadata"]["generation"]
    return is_seen and not any(is_unhandled(workflow, verb) for verb in TOKENS)


def is_finished_or_stalled(workflow: Object) -> bool:
    """Whether nothing more will happen unless someone acts."""
    return is_current(workflow) and bool(condition(workflow, "Finished") or condition(workflow, "Stalled"))


def new_token(verb: str, steps: Sequence[str] = ()) -> dict[str, str]:
    """With `steps`, a retry is of those."""
    token = f"{show_time(time.time())}-{secrets.token_hex(3)}"
    return {token_annotation("retry-step"): f"{','.join(steps)}:{token}"} if steps else {token_annotation(verb): token}


async def check_steps_to_retry(client: WorkflowClient, workflow: Object, steps: Sequence[str]) -> None:
    run = (await reader_of(client, workflow)).state.run
    if run is None or not isinstance(run.root, Outcome):
        raise InputError(f"{workflow['metadata']['name']} has not ended: wait for it or cancel it, then retry the step")
    for step in steps:
        invalidate_step(run.root, step)


def why_edit_is_held(workflow: Object) -> str | None:
    """Why the newest spec has not run. Status warns of the other reason for Outdated by itself."""
    outdated = condition(workflow, "Outdated")
    return outdated["message"] if outdated and outdated["reason"] == Reason.EDIT_HELD else None


async def send_control(client: WorkflowClient, name: str, verb: str, steps: Sequence[str] = ()) -> Object:
    """`verb` is suspend, resume or one of the tokens."""
    if verb in TOKENS:
        return await client.patch(name, {}, new_token(verb, steps))
    return await client.patch(name, {"suspend": True if verb == "suspend" else None}, {})


def gitops_warning(workflow: Object, verb: str) -> str | None:
    metadata = workflow["metadata"]
    managers = (entry.get("manager", "") for entry in metadata.get("managedFields") or ())
    metadata_keys = " ".join((*(metadata.get("labels") or ()), *(metadata.get("annotations") or ()), *managers))
    for tool, markers in _GITOPS_MARKERS.items():
        if any(marker in metadata_keys for marker in markers):
            field = f"the annotation {token_annotation(verb)}" if verb in TOKENS else "spec.suspend"
            return f"{tool} manages this Workflow, and its next sync may undo this. To be sure, set {field} in Git"
    return None


async def open_waits(client: WorkflowClient, workflow: Object) -> list[Object]:
    """Oldest first. Those who may only answer cannot read pages, so status serves where it has them all."""
    status = workflow.get("status", {})
    shown = [entry for entry in status.get("interruptions", ()) if entry["status"].startswith("awaiting-")]
    try:
        reader = await reader_of(client, workflow)
        return [await reader.interruption(question) for question in reader.questions()]
    except TransientError:
        if "interruptions" in status.get("clipped", ()):
            raise
        return sorted(shown, key=lambda entry: entry["openedAt"])


async def answer(
    client: WorkflowClient, workflow: Object, wait: Object, *, reject: bool, data: Any, comment: str
) -> Object:
    """`wait` has the id or the key. Returns the Answer's status, which stays Pending if nothing decides it soon."""
    if not survives_api_server(data):
        raise InputError("the data has an integer too large to keep its digits: put it in quotes")
    spec = {"workflow": workflow["metadata"]["name"], **wait, "reject": reject, "comment": comment}
    name = await client.create_answer(
        workflow, spec | {"by": await client.user()} | ({} if data is None else {"data": data})
    )
    deadline, pause = time.monotonic() + _VERDICT_SECONDS, 0.05
    while not (status := await client.answer_status(workflow, name)).get("message"):
        if not is_current(workflow):  # an edit made just before is no sign that the operator is away
            await client.changed(workflow, 2)
            workflow = await client.get(spec["workflow"]) or workflow
        if (why := await client.unattended(workflow)) or time.monotonic() > deadline:
            return {
                "phase": "Pending",
                "message": f"the answer is saved, and not yet taken: {why or 'is the operator up?'}",
            }
        await asyncio.sleep(pause := min(pause * 1.5, 0.5))
    return status
