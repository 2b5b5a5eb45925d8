"""Runs the Argo CD health check in Lua 5.1, on statuses that the engine has built."""

from pathlib import Path

import pytest
import yaml
from lupa.lua51 import LuaRuntime

from kubeloop.api.codegen.crds import KINDS, build_crd
from kubeloop.api.constants import TOKENS, Phase
from kubeloop.schedule.status import Stall, stalled_status
from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, each, job
from tests.schedule.driver import CronDriver

PATCH = Path(__file__).parents[1] / "deploy/argocd-health.yaml"
SCRIPT = yaml.safe_load(PATCH.read_text())["data"]["resource.customizations.health.kubeloop.dev_Workflow"]
CRON_SCRIPT = yaml.safe_load(PATCH.read_text())["data"]["resource.customizations.health.kubeloop.dev_CronWorkflow"]


def health(status, generation, tokens=None):
    metadata = {"generation": generation}
    if tokens:
        metadata["annotations"] = {f"kubeloop.dev/{verb}": token for verb, token in tokens.items()}
    return run_script(SCRIPT, {"metadata": metadata} | ({} if status is None else {"status": status}))


def run_script(script, resource):
    lua = LuaRuntime()
    # Argo CD leaves most of Lua's libraries closed, so the script gets only what it names here.
    sandbox = lua.table(obj=lua.table_from(resource, recursive=True), ipairs=lua.globals().ipairs)
    found = lua.globals().setfenv(lua.globals().loadstring(script), sandbox)()
    return found.status, found.message


def loop(**spec):
    return Driver(job("t", **each(2)), **spec)


def tolerant():
    return Driver(job("t", tolerate=1, **each(2)))


def failed():
    return loop().finish(failing("t[1]"))


CASES = {
    "running": (lambda: loop().end("t[0]"), "Progressing", "Running 1/2"),
    "succeeded": (lambda: loop().finish(), "Healthy", "Succeeded 2/2"),
    "tolerated": (lambda: tolerant().finish(failing("t[1]")), "Healthy", "1 failed, tolerated"),
    "failed": (failed, "Degraded", "t[1]"),
    "retried": (lambda: failed().annotate("retry"), "Progressing", "Running"),
    "cancelled": (lambda: loop().annotate("cancel"), "Degraded", "Cancelled"),
    "restarted": (lambda: loop().finish().annotate("restart"), "Progressing", "Running 0/2"),
    "invalid": (lambda: Driver(job("a", needs=["missing"])), "Degraded", "missing"),
    "suspended": (lambda: loop().edit(suspend=True), "Suspended", "nothing starts"),
    "waiting": (lambda: Driver(job("ship", **ask())), "Suspended", "awaiting-approval"),
    "edited in mid-run": (lambda: loop().edit(job("other")), "Progressing", "held until this run ends"),
    "edited after the end": (lambda: loop().finish().edit(job("other")), "Progressing", "Running"),
    "edit held": (lambda: loop(onChange="hold").finish().edit(job("other")), "Healthy", "the edit has not run"),
}


@pytest.mark.parametrize("case", CASES)
def test_health(case):
    build, expected, words = CASES[case]
    run = build()
    found, message = health(run.status, run.spec.generation, run.tokens)
    assert found == expected
    assert words in message


def test_a_new_workflow_is_progressing():
    schema = build_crd(KINDS[0])["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["status"]
    defaults = {name: field["default"] for name, field in schema["properties"].items() if "default" in field}
    assert health(defaults, 1) == health(None, 1) == ("Progressing", "waiting for the operator")


@pytest.mark.parametrize("ended", [lambda: loop().finish(), failed], ids=["succeeded", "failed"])
def test_an_end_does_not_answer_what_the_operator_has_not_seen(ended):
    status = ended().status
    assert health(status, 2)[0] == "Progressing"
    assert health(status, 1, {"restart": "new"}) == ("Progressing", "waiting for the operator to restart")
    assert [health(status, 1, {verb: "new"})[0] for verb in TOKENS] == ["Progressing"] * len(TOKENS)
    assert health(status, 1, {"restart": ""}) == health(status, 1)


def test_a_schedule_is_healthy_while_it_waits_and_whatever_its_last_result():
    def health_of(cron, status=None):
        found = {
            "metadata": {"generation": cron.identity.generation},
            "spec": cron.raw,
            "status": status or cron.status,
        }
        return run_script(CRON_SCRIPT, found)

    cron = CronDriver()
    assert health_of(cron) == ("Healthy", "next at 2027-01-15T09:00:00Z")
    assert health_of(cron, {"observedGeneration": -1})[0] == "Progressing"
    assert health_of(cron.run_until(1).end(1, Phase.FAILED))[0] == "Healthy"
    assert health_of(cron, stalled_status(Stall("InvalidSpec", "why"), 1, cron.status, 0)) == ("Degraded", "why")
    assert health_of(cron.edit(suspend=True))[0] == "Suspended"
