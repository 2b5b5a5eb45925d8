"""CronWorkflows in the simulated cluster, with the operator's real reconcilers."""

import asyncio

import pytest

from kubeloop.engine.times import read_time, show_time
from kubeloop.schedule.children import child_from
from tests.cluster.runs import inject_error, names, restart_operator
from tests.simulation.clock import START
from tests.simulation.workflows import step

PAUSE = {"steps": [{"name": "pause", "wait": {"duration": "1s"}}]}


def submit(world, workflow=PAUSE, **spec):
    world.checker.close()
    world.start_operator()
    world.submit({"schedule": "* * * * *", "workflow": workflow, **spec}, "timed", "CronWorkflow")


def status_of(world):
    return world.server.get("cronworkflows", "timed").get("status", {})


def stall_of(world):
    stalled = [
        each for each in status_of(world).get("conditions", ()) if (each["type"], each["status"]) == ("Stalled", "True")
    ]
    return f"{stalled[0]['reason']}: {stalled[0]['message']}" if stalled else ""


async def test_a_workflow_is_named_from_its_time_and_reads_it(world):
    labels = {"team": "data", "app.kubernetes.io/managed-by": "Helm"}
    submit(world, PAUSE | {"outputs": {"at": "<% workflow.scheduledAt %>"}, "labels": labels, "ttl": "1h"})
    await world.until(lambda: "lastResult" in status_of(world))
    workflow = world.server.get("workflows", "timed-20270115t0801z")
    assert workflow["status"]["outputs"] == {"at": "2027-01-15T08:01:00Z"}
    assert workflow["status"]["startedAt"] == "2027-01-15T08:01:00Z"
    assert workflow["metadata"]["labels"] == labels | {"kubeloop.dev/cronworkflow": "timed"}
    assert "expiresAt" in workflow["status"]


async def test_ttl_waits_until_the_result_is_recorded(world):
    submit(world, PAUSE | {"ttl": "0s"})
    await world.until(lambda: status_of(world).get("active"))
    heal = inject_error(world, "PATCH", "/cronworkflows/")
    await asyncio.sleep(20)
    world.stop_operators()
    heal()
    world.start_operator()
    await world.until(lambda: not names(world, "workflows"))
    assert status_of(world)["lastResult"]["phase"] == "Succeeded"


async def test_replace_cancels_once_so_that_finally_runs(world):
    pause = {"name": "pause", "wait": {"duration": "1h"}}
    submit(world, {"steps": [pause], "finally": [pause | {"wait": {"duration": "90s"}}]}, concurrencyPolicy="Replace")
    await world.until(lambda: "lastResult" in status_of(world))
    first = world.server.get("workflows", "timed-20270115t0801z")["status"]
    assert (first["phase"], first["steps"]["finally.pause"]["phase"]) == ("Cancelled", "Succeeded")
    assert first["message"] == "cancelled for a later scheduled time, since concurrencyPolicy is Replace"
    await asyncio.sleep(1)
    assert status_of(world)["active"] == ["timed-20270115t0803z"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"schedule": "0 25 * * *"}, "spec.schedule: its hour, `25`"),
        ({"timeZone": "Europe/Olso"}, "did you mean Europe/Oslo?"),
        ({"workflow": {"steps": [{"name": "a"}]}}, "spec.workflow.steps[0]: has no action"),
        ({"workflow": {"steps": [step("a")]}}, "spec.workflow.steps[0].run: has no image"),
    ],
)
async def test_a_bad_spec_shows_at_once_and_a_fix_takes(world, fields, words):
    submit(world, **fields)
    await world.until(lambda: words in stall_of(world), 3)
    assert stall_of(world).startswith("InvalidSpec: ")
    await asyncio.sleep(200)
    world.server.patch(
        "cronworkflows", "timed", {"spec": {"schedule": "* * * * *", "timeZone": None, "workflow": PAUSE}}
    )
    await asyncio.sleep(1)
    assert (stall_of(world), names(world, "workflows")) == ("", [])
    assert read_time(status_of(world)["nextScheduleTime"]) == START + 240


async def test_its_template_is_checked_until_it_fits(world):
    submit(world, {"template": "part", "params": {"size": 1}}, schedule="@daily")
    await asyncio.sleep(3)
    assert status_of(world)["warnings"] == [
        "WorkflowTemplate part does not exist: each Workflow will wait until it does"
    ]
    assert status_of(world)["message"] == status_of(world)["warnings"][0]
    world.server.create("workflowtemplates", {"metadata": {"name": "part"}, "spec": PAUSE})
    await world.until(lambda: "size is not a parameter" in stall_of(world), 15)
    world.server.patch("workflowtemplates", "part", {"spec": {"parameters": {"size": {}}}})
    await world.until(lambda: not stall_of(world), 15)
    assert "warnings" not in status_of(world)


@pytest.mark.parametrize("code", [403, 500])
async def test_a_refused_create_is_said_and_tried_again(world, code):
    submit(world)
    heal = inject_error(world, "POST", "/workflows", code)
    await world.until(lambda: stall_of(world), 70)
    assert stall_of(world) == "CannotCreate: cannot create the Workflow timed-20270115t0801z: it is broken"
    heal()
    await world.until(lambda: "lastResult" in status_of(world), 15)
    assert (stall_of(world), status_of(world)["lastScheduleTime"]) == ("", show_time(START + 60))


async def test_another_workflow_with_the_name_is_left_alone(world):
    submit(world)
    world.submit(PAUSE, "timed-20270115t0801z")
    await world.until(lambda: "is taken by another Workflow" in stall_of(world), 70)
    await world.until(lambda: "lastResult" in status_of(world), 70)
    assert [each["reason"] for each in status_of(world)["missed"]] == ["Superseded"]
    assert names(world, "workflows") == ["timed-20270115t0801z", "timed-20270115t0802z"]


async def test_a_state_from_a_newer_release_is_left_as_it_is(world):
    submit(world)
    world.server.patch("cronworkflows", "timed", {"status": {"state": "99:{}"}})
    await asyncio.sleep(100)
    assert "DamagedState: cannot go on: its state has format 99" in stall_of(world)
    assert (status_of(world)["state"], names(world, "workflows")) == ("99:{}", [])


@pytest.mark.parametrize(
    ("code", "words"), [(404, "CRD cronworkflows.kubeloop.dev is not installed"), (403, "may not list")]
)
async def test_without_the_kind_workflows_run_and_it_is_picked_up_later(world, code, words):
    heal = inject_error(world, "GET", "/cronworkflows", code)
    submit(world)
    world.submit(PAUSE)
    await world.until(lambda: child_from(world.workflow).result, 10)
    await asyncio.sleep(30)
    assert sum(words in line for line in world.trace_lines()) == 1
    heal()
    await world.until(lambda: "lastResult" in status_of(world), 40)


async def test_ttl_waits_for_a_schedule_that_is_stalled(world):
    submit(world, {"steps": [{"name": "pause", "wait": {"duration": "10s"}}], "ttl": "0s"})
    await world.until(lambda: status_of(world).get("active"))
    world.server.patch("cronworkflows", "timed", {"spec": {"startingDeadline": "soon"}})
    await asyncio.sleep(20)
    await restart_operator(world)
    world.server.patch("cronworkflows", "timed", {"spec": {"startingDeadline": None}})
    await world.until(lambda: not names(world, "workflows"), 10)
    assert status_of(world)["lastResult"]["phase"] == "Succeeded"


@pytest.mark.parametrize(("seconds", "missed"), [(100, []), (10_000, ["StillRunning"])])
async def test_after_an_outage_forbid_goes_by_whether_the_pods_have_ended(world, seconds, missed):
    submit(
        world, {"image": "work:1", "steps": [step("a", size=0)]}, schedule="1,11 * * * *", concurrencyPolicy="Forbid"
    )
    world.kubelet.program = lambda container: (seconds, 0)
    await asyncio.sleep(70)
    world.stop_operators()
    await asyncio.sleep(900)
    world.start_operator()
    await asyncio.sleep(60)
    assert [each["reason"] for each in status_of(world).get("missed", ())] == missed
    assert len(names(world, "workflows")) == 2 - len(missed)


async def test_forbid_starts_no_time_late_for_a_new_schedule_under_an_old_leader(world):
    world.checker.close()
    world.start_operator()
    await asyncio.sleep(100)
    workflow = {"steps": [{"name": "pause", "wait": {"duration": "14s"}}]}
    world.submit(
        {"schedule": "@every 10s", "concurrencyPolicy": "Forbid", "workflow": workflow}, "timed", "CronWorkflow"
    )
    await asyncio.sleep(28)
    assert [each["reason"] for each in status_of(world)["missed"]] == ["StillRunning"]
    assert len(names(world, "workflows")) == 1
