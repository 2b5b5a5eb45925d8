"""Inspects, controls and answers a Workflow, for the commands and the dashboard.

Each change is one that plain kubectl could also make.
"""

import asyncio
import secrets
import time
from collections.abc import Sequence
from typing import Any

from kubeloop.api.constants import TOKENS, Reason, token_annotation
from kubeloop.client import schedules
from kubeloop.client.interface import WorkflowClient
from kubeloop.client.reader import RunReader
from kubeloop.engine.lifecycle import survives_api_server
from kubeloop.engine.resume import can_retry, invalidate_step
from kubeloop.engine.state.model import Outcome
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError
from kubeloop.expressions.cel import suggest
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.spec.gitops import HELM, managing_tool

_VERDICT_SECONDS = 10.0


class Deleted(TransientError):
    """The Workflow that was being followed has been deleted."""


async def workflow_named(client: WorkflowClient, name: str) -> Object:
    """Gets the Workflow, or raises an InputError that suggests a similar name."""
    if not name:
        raise InputError("the Workflow's name is empty: `kubeloop list` shows all")
    if (workflow := await client.get(name)) is not None:
        return workflow
    if cron := await schedules.cron_workflow_meant_by(client, name):
        name = cron["metadata"]["name"]
        raise InputError(f"{name} is a CronWorkflow: name one of its Workflows, which `kubeloop status {name}` lists")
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
    """The status condition of this type if it is True, and otherwise None."""
    conditions = workflow.get("status", {}).get("conditions", ())
    return next((found for found in conditions if (found["type"], found["status"]) == (kind, "True")), None)


def is_unhandled(workflow: Object, verb: str) -> bool:
    """Whether the verb's annotation holds a token that the operator has not yet handled."""
    token = (workflow["metadata"].get("annotations") or {}).get(token_annotation(verb))
    return bool(token) and token not in workflow.get("status", {}).get("handled", {}).get(verb, ())


def status_is_current(workflow: Object) -> bool:
    """Whether status reflects the newest spec and all the tokens."""
    is_seen = workflow.get("status", {}).get("observedGeneration", -1) >= workflow["metadata"]["generation"]
    return is_seen and not any(is_unhandled(workflow, verb) for verb in TOKENS)


def is_finished_or_stalled(workflow: Object) -> bool:
    """Whether status is up to date, and shows that nothing more will happen unless someone acts."""
    return status_is_current(workflow) and bool(condition(workflow, "Finished") or condition(workflow, "Stalled"))


def new_token(verb: str, steps: Sequence[str] = ()) -> dict[str, str]:
    """An annotation with a new token for the verb. If `steps` are given, it is the retry-step annotation."""
    token = f"{show_time(time.time())}-{secrets.token_hex(3)}"
    return {token_annotation("retry-step"): f"{','.join(steps)}:{token}"} if steps else {token_annotation(verb): token}


async def check_steps_to_retry(client: WorkflowClient, workflow: Object, steps: Sequence[str]) -> None:
    """Raises InputError if the operator would ignore a retry-step token for these steps."""
    run = (await reader_of(client, workflow)).state.run
    if run is None or not isinstance(run.root, Outcome):
        raise InputError(f"{workflow['metadata']['name']} has not ended: wait for it or cancel it, then retry the step")
    for step in steps:
        invalidate_step(run.root, step)


def why_edit_is_held(workflow: Object) -> str | None:
    """Why the newest spec has not run, or None if no edit is held.

    Outdated has one other reason, SucceededBeforeEdit. It is left out here, because status has a warning for it.
    """
    outdated = condition(workflow, "Outdated")
    return outdated["message"] if outdated and outdated["reason"] == Reason.EDIT_HELD else None


async def send_control(client: WorkflowClient, name: str, verb: str, steps: Sequence[str] = ()) -> Object:
    """Patches the Workflow: `spec.suspend` for suspend and resume, and a new token for any other verb."""
    if verb in TOKENS:
        return await client.patch(name, {}, new_token(verb, steps))
    return await client.patch(name, {"suspend": True if verb == "suspend" else None}, {})


async def is_being_cancelled(client: WorkflowClient, workflow: Object) -> bool:
    run = (await reader_of(client, workflow)).state.run
    return is_unhandled(workflow, "cancel") or bool(run and run.stop and run.finished_at is None)


async def why_no_effect(client: WorkflowClient, workflow: Object, verb: str) -> str | None:
    """Why the command would do nothing, as words that follow the Workflow's name. None if it may do something."""
    if not status_is_current(workflow):
        return None
    finished = condition(workflow, "Finished")
    if verb == "cancel" and finished:
        return "has ended"
    if verb == "resume" and not workflow["spec"].get("suspend"):
        return "is not suspended" + ". `retry` goes on after a failure" * bool(condition(workflow, "Stalled"))
    if verb == "retry":
        state = (await reader_of(client, workflow)).state
        if state.restored:
            return "was restored without its run. `restart` starts a new one"
        if state.run is None or not can_retry(state.run):
            return "succeeded in full. `--step` runs a step again all the same" if finished else "has not ended"
    return None


def gitops_warning(workflow: Object, verb: str) -> str | None:
    """A warning if Flux or Argo CD manages the Workflow, because its next sync may undo the change."""
    if (tool := managing_tool(workflow["metadata"])) in ("", HELM):
        return None
    field = f"the annotation {token_annotation(verb)}" if verb in TOKENS else "spec.suspend"
    kind = workflow.get("kind", "Workflow")
    return f"{tool} manages this {kind}, and its next sync may undo this. To be sure, set {field} in Git"


async def open_waits(client: WorkflowClient, workflow: Object) -> list[Object]:
    """The open waits, oldest first.

    A user who may only answer has no right to read pages. Then the waits come from status, if it lists them all.
    """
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
    """Creates an Answer and returns its status, which is Pending if the operator does not decide on it soon.

    `wait` holds either the wait's `id` or its `key`.
    """
    if not survives_api_server(data):
        raise InputError("the data has an integer too large to keep its digits: put it in quotes")
    spec = {"workflow": workflow["metadata"]["name"], **wait, "reject": reject, "comment": comment}
    name = await client.create_answer(
        workflow, spec | {"by": await client.user()} | ({} if data is None else {"data": data})
    )
    deadline, pause = time.monotonic() + _VERDICT_SECONDS, 0.05
    while not (status := await client.answer_status(workflow, name)).get("message"):
        # A recent edit makes status stale, which looks like an absent operator. Give it time to catch up.
        if not status_is_current(workflow):
            await client.wait_for_change(workflow, 2)
            workflow = await client.get(spec["workflow"]) or workflow
        if (why := await client.why_unattended(workflow)) or time.monotonic() > deadline:
            return {
                "phase": "Pending",
                "message": f"the answer is saved, and not yet taken: {why or 'is the operator up?'}",
            }
        await asyncio.sleep(pause := min(pause * 1.5, 0.5))
    return status
