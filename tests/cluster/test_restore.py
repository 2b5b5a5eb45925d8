"""A Workflow and its objects come back from a backup, with new UIDs and no owners."""

import asyncio

import pytest

from kubeloop.api.constants import RESTORED_LABEL
from tests.cluster.runs import condition, ended, loop, names, running, start, started, wait_for_message
from tests.simulation.workflows import ANSWER, step

PLURALS = ("persistentvolumeclaims", "configmaps", "jobs", "answers", "workflows")


def back_up(world):
    return [(plural, found) for plural in PLURALS for found in world.server.all(plural)]


async def lose_everything(world):
    """Stops the operator and deletes the Workflow. Returns a list that gets the env of each container started later."""
    world.stop_operators()
    world.checker.close()
    for plural in ("answers", "workflows"):
        for name in names(world, plural):
            world.server.delete(plural, name)
    await asyncio.sleep(10)
    ran = []
    world.kubelet.program = lambda container: ran.append(container.env) or (1, 0)
    return ran


async def restore(world, backup, *, status, velero=True, status_after=0):
    for plural, found in backup:
        kept = {field: found["metadata"][field] for field in ("name", "annotations") if field in found["metadata"]}
        labels = found["metadata"].get("labels", {}) | ({RESTORED_LABEL: "r"} if velero else {})
        world.server.create(plural, found | {"metadata": kept | {"labels": labels}})
    if status:
        await asyncio.sleep(status_after)
        world.server.update("workflows", world.workflow | {"status": backup[-1][1]["status"]}, status=True)


async def outputs(world):
    reader = await world.reader()
    return [result["output"] async for result in reader.results(reader.step("each"))]


@pytest.mark.parametrize("velero", [True, False], ids=["Velero", "another tool"])
@pytest.mark.parametrize("status_after", [0, 100], ids=["at once", "status comes later"])
async def test_with_its_status_a_finished_run_opens_and_nothing_runs(world, velero, status_after):
    start(world, loop(size=9000))
    await ended(world)
    await asyncio.sleep(5)
    before, backup = await outputs(world), back_up(world)
    ran = await lose_everything(world)
    world.start_operator()
    await asyncio.sleep(15)
    await restore(world, backup, status=True, velero=velero, status_after=status_after)
    assert await outputs(world) == before
    await asyncio.sleep(100)
    assert (world.status["phase"], await outputs(world), ran) == ("Succeeded", before, [])

    world.server.delete("workflows", "flow")
    await asyncio.sleep(5)
    assert (names(world, "jobs"), names(world, "configmaps")) == ([], [])


@pytest.mark.parametrize("velero", [True, False], ids=["Velero", "another tool"])
async def test_without_its_status_it_waits_for_a_restart(world, velero):
    start(world, loop(size=0), workspace={"size": "1Gi"})
    await ended(world)
    world.set_token("restart")
    await ended(world)
    await asyncio.sleep(5)
    backup, ran = back_up(world), await lose_everything(world)
    await restore(world, backup, status=False, velero=velero)
    claims = world.server.all("persistentvolumeclaims")
    world.start_operator()
    await wait_for_message(world, "restored from a backup without its status", 30)
    world.set_token("retry")
    world.stop_operators()
    world.start_operator()
    await asyncio.sleep(100)
    assert (condition(world, "Stalled")["reason"], ran) == ("Restored", [])

    world.set_token("restart")
    assert (await ended(world), len(ran)) == ("Succeeded", 3)
    assert world.server.all("persistentvolumeclaims") == claims


@pytest.mark.parametrize("velero", [True, False], ids=["Velero", "another tool"])
async def test_a_run_in_flight_stops_and_a_retry_goes_on_with_the_same_keys(world, velero):
    start(world, loop(size=9000, seconds=5), **{"finally": [step("tidy", size=0)]})
    in_flight = await running(world, "each[1]")
    await asyncio.sleep(2)
    backup = [(plural, found) for plural, found in back_up(world) if plural != "jobs"]
    ran = await lose_everything(world)
    await restore(world, backup, status=True, velero=velero)
    world.start_operator()
    assert (await ended(world), ran) == ("Cancelled", [])
    assert "`kubeloop retry` goes on" in world.status["message"]

    world.set_token("retry")
    assert await ended(world) == "Succeeded"
    assert [env.get("LOOP_INDEX") for env in ran] == ["1", "2", None]
    assert ran[0]["KUBELOOP_KEY"] == in_flight.container.env["KUBELOOP_KEY"]
    assert (await outputs(world))[0].startswith("{out 0}")


@pytest.mark.parametrize("velero", [True, False], ids=["Velero", "another tool"])
async def test_a_restored_job_that_was_in_flight_is_stopped(world, velero):
    start(world, step("one", seconds=1000))
    await running(world, "one")
    backup = back_up(world)
    await lose_everything(world)
    world.kubelet.program = lambda container: (1000, 0)
    world.start_operator()
    await restore(world, backup[:-1] if velero else backup, status=False, velero=velero)
    await asyncio.sleep(30)
    assert (len(names(world, "jobs")), world.kubelet.running) == (1, {})


async def test_a_restored_answer_approves_nothing_again(world):
    start(world, step("ship", wait={"for": "tool-input", "key": "gate"}, reads=ANSWER))
    world.server.create(
        "answers", {"metadata": {"name": "a"}, "spec": {"workflow": "flow", "key": "gate", "data": "x"}}
    )
    await ended(world)
    await asyncio.sleep(5)
    backup, ran = back_up(world), await lose_everything(world)
    await restore(world, backup, status=True)
    world.start_operator()
    await asyncio.sleep(30)
    world.set_token("restart")
    await wait_for_message(world, "awaiting-tool-input")
    assert (world.server.get("answers", "a")["status"]["phase"], ran) == ("Refused", [])


async def test_a_claim_of_the_same_name_that_is_not_ours_is_never_to_be_deleted(world):
    claim = {"metadata": {"name": "flow-workspace"}, "spec": {"accessModes": ["ReadWriteOnce"]}}
    world.server.create("persistentvolumeclaims", claim)
    start(world, step("one"), workspace={"size": "1Gi"})
    await wait_for_message(world, "set workspace to {claimName: flow-workspace}")
    assert ("delet" in world.status["message"], started(world)) == (False, [])
