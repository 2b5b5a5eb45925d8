"""Finds and inspects CronWorkflows, for the commands and the dashboard."""

import re
import time

from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.times import read_time
from kubeloop.errors import InputError, InvalidSpec
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import suggest
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.schedule.children import Child, child_from, cron_uid_of
from kubeloop.schedule.state import CronState, decode_cron_state
from kubeloop.schedule.validation import CheckedCron, check_cron_workflow

_OVERDUE_SECONDS = 10
_WITH_KIND = re.compile(r"(?:cronloops?|cronworkflows?)(?:\.kubeloop\.dev)?/([^/]+)", re.IGNORECASE)


def cron_name_in(word: str) -> str | None:
    """The name, if the word is like cronloop/NAME."""
    return found[1] if (found := _WITH_KIND.fullmatch(word)) else None


async def cron_workflow_named(client: WorkflowClient, name: str) -> Object:
    """Gets the CronWorkflow, or raises an InputError that suggests a similar name."""
    if (cron := await client.cron_workflow(name)) is not None:
        return cron
    hint = suggest(name, [other["metadata"]["name"] for other in await listable_cron_workflows(client)])
    raise InputError(
        f"there is no CronWorkflow {name} in the namespace {client.namespace}{hint}: `kubeloop list` shows all"
    )


async def cron_workflow_meant_by(client: WorkflowClient, word: str) -> Object | None:
    """The CronWorkflow that a command's NAME stands for: cronloop/NAME, or a name that no Workflow has."""
    if name := cron_name_in(word):
        return await cron_workflow_named(client, name)
    if await client.get(word) is not None:
        return None
    try:
        return await client.cron_workflow(word)
    except TransientError:
        return None


async def listable_cron_workflows(client: WorkflowClient, everywhere: bool = False) -> list[Object]:
    """Empty if the cluster lacks their CRD, or the user the rights, so that Workflows can still be listed."""
    try:
        return await client.cron_workflows(everywhere)
    except TransientError:
        return []


async def workflows_of(client: WorkflowClient, cron: Object) -> list[tuple[Child, Object]]:
    """The CronWorkflow's Workflows, by scheduled time."""
    owned = (each for each in await client.workflows(everywhere=False) if cron_uid_of(each) == cron["metadata"]["uid"])
    return sorted(((child_from(each), each) for each in owned), key=lambda entry: entry[0].scheduled_at)


def checked(cron: Object) -> CheckedCron:
    try:
        return check_cron_workflow(cron["spec"], read_time(cron["metadata"]["creationTimestamp"]), sandbox)
    except InvalidSpec as error:
        raise InputError(f"the CronWorkflow {cron['metadata']['name']} is invalid: {error}") from None


def state_of(cron: Object) -> CronState:
    return decode_cron_state(cron.get("status", {}).get("state", ""))


def why_unattended(cron: Object) -> str | None:
    status = cron.get("status", {})
    if status.get("observedGeneration", -1) < cron["metadata"]["generation"]:
        return "no operator has picked this up. Is one running, is it new enough, and does it watch this namespace?"
    if (due := status.get("nextScheduleTime")) and read_time(due) < time.time() - _OVERDUE_SECONDS:
        return f"overdue since {due}. Is an operator running?"
    return None
