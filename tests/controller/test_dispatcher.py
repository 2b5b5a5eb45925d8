"""How watch events reach each Workflow's reconciler, and how the operator copes when they never arrive."""

import asyncio

import pytest

from kubeloop.reconcile import reconciler
from tests.cluster.runs import ended, inject_error, loop, names, running, start, started, wait_for_message
from tests.simulation.store import NAME
from tests.simulation.workflows import step

GATE = {"name": "gate", "wait": {"for": "approval", "key": "go"}}


def answer(world, name="yes", **spec):
    world.server.create("answers", {"metadata": {"name": name}, "spec": {"workflow": NAME, "key": "go", **spec}})


def verdict(world, name="yes"):
    return world.server.get("answers", name).get("status", {})


async def test_an_answer_that_comes_before_its_workflow_is_kept(world):
    world.start_operator()
    answer(world)
    await asyncio.sleep(5)
    assert verdict(world) == {
        "phase": "Pending",
        "message": f"waiting: Workflow {NAME} does not exist in this namespace",
    }
    start(world, GATE)
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(1)
    assert verdict(world)["phase"] == "Accepted"


@pytest.mark.parametrize("silent", [set(), {"answers"}], ids=["watched", "unwatched"])
async def test_an_answer_that_was_withdrawn_releases_nothing(world, silent):
    start(world, {"name": "pause", "wait": {"duration": "100s"}}, GATE)
    answer(world)
    await world.until(lambda: verdict(world))
    world.silent_watches = silent
    world.server.delete("answers", "yes")
    await asyncio.sleep(200)
    assert world.status["phase"] == "Waiting"
    answer(world, "again")
    assert await ended(world) == "Succeeded"


async def test_an_answer_given_in_time_counts_however_late_the_operator_is(world):
    start(world, {"name": "gate", "wait": GATE["wait"] | {"timeout": "5s"}})
    await wait_for_message(world, "awaiting-approval")
    world.stop_operators()
    answer(world)
    world.silent_watches.add("answers")
    stop_interfering = inject_error(world, "GET", "/answers")
    world.start_operator()
    await asyncio.sleep(30)
    stop_interfering()
    assert await ended(world) == "Succeeded"


@pytest.mark.parametrize("change", ["edited", "deleted"])
async def test_an_answer_may_change_while_its_verdict_is_written(world, change):
    start(world, GATE, step("after"))
    await wait_for_message(world, "awaiting-approval")
    stop_interfering = inject_error(world, "PATCH", "/answers")
    answer(world)
    await asyncio.sleep(2)
    world.silent_watches.add("answers")
    if change == "edited":
        world.server.patch("answers", "yes", {"metadata": {"labels": {"seen": "yes"}}})
    else:
        world.server.delete("answers", "yes")
    stop_interfering()
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(10)
    assert [found["status"]["phase"] for found in world.server.all("answers")] == ["Accepted"] * (change == "edited")


async def test_a_silent_watch_only_slows_things_down(world):
    world.start_operator()
    await asyncio.sleep(2)
    world.silent_watches |= {"workflows", "jobs", "pods"}
    stop_interfering = inject_error(world, "GET", "/workflows")
    start(world, loop(2))
    await asyncio.sleep(70)
    stop_interfering()
    assert await ended(world) == "Succeeded"
    world.server.delete("workflows", NAME)
    await asyncio.sleep(70)
    assert world.operators[0].dispatcher.by_uid == {}


@pytest.mark.parametrize("how", ["watched", "unwatched", "in the foreground"])
async def test_a_deleted_workflow_starts_nothing_more(world, how):
    start(world, loop(3, seconds=5))
    execution = await running(world, "each[0]")
    if how == "in the foreground":
        world.edit({"metadata": {"deletionTimestamp": world.server.stamp()}})
        world.server.delete("jobs", execution.name)
    else:
        world.silent_watches |= {"workflows"} if how == "unwatched" else set()
        world.server.delete("workflows", NAME)
    await asyncio.sleep(100)
    assert started(world) == ["each[0]"]
    assert names(world, "jobs") == []


@pytest.mark.parametrize(
    ("plural", "content", "uses"),
    [
        ("workflowtemplates", {"spec": {"steps": [step("one")]}}, {"name": "all", "call": {"template": "late"}}),
        (
            "configmaps",
            {"data": {"a.json": "[1]"}},
            step("all", forEach={"configMap": {"name": "late", "key": "a.json"}}),
        ),
    ],
)
async def test_what_a_run_names_is_waited_for(world, plural, content, uses):
    start(world, uses)
    await wait_for_message(world, "late does not exist")
    world.server.create(plural, {"metadata": {"name": "late"}, **content})
    assert await ended(world) == "Succeeded"


async def test_a_missing_key_is_shown_with_those_that_exist(world):
    world.server.create("configmaps", {"metadata": {"name": "rows"}, "data": {"a": ""}, "binaryData": {"b": ""}})
    start(world, step("all", forEach={"configMap": {"name": "rows", "key": "c.json"}}))
    await wait_for_message(world, "has no key")
    assert world.status["message"] == "waiting: ConfigMap rows has no key c.json (it has: b, a)"


async def test_a_bug_in_one_workflow_is_shown_and_starves_no_other(world, monkeypatch):
    decide = reconciler.decide

    def faulty(desired, *facts):
        if desired.identity.name == "other" and desired.spec.generation > 1:
            raise KeyError("a secret value")
        return decide(desired, *facts)

    monkeypatch.setattr(reconciler, "decide", faulty)
    world.allows_logged_errors = True
    start(world, loop(seconds=3))
    world.submit({"steps": [GATE]}, "other")
    await asyncio.sleep(2)
    world.server.patch("workflows", "other", {"spec": {"maxJobs": 1}})
    assert await ended(world) == "Succeeded"
    message = world.server.get("workflows", "other")["status"]["message"]
    assert message == "trying again: internal error (KeyError): see the operator's log"
