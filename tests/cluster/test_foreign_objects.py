"""Labels and names do not prove ownership. An object belongs to a run only if the Workflow is its controller."""

import asyncio
import base64

import pytest

from kubeloop.cluster.ownership import ADDRESS
from tests.cluster.runs import ended, loop, names, restart_operator, running, start, started, wait_for_message
from tests.simulation.workflows import step
from tests.simulation.world import World

OTHER_OWNERS = pytest.mark.parametrize(
    "owners",
    [lambda world: [], lambda world: [{"uid": world.server.all("secrets")[0]["metadata"]["uid"], "controller": True}]],
    ids=["no owner", "another owner"],
)
FORGED = f"kubeloop-output here 6 {base64.b64encode(b'forged').decode()}\n"


@pytest.fixture
def world():
    world = World()
    world.server.create("secrets", {"metadata": {"name": "other"}})
    return world


@pytest.fixture(scope="module")
def expected_objects():
    """The objects that the run will create. Their names come from the Workflow's UID, which each World repeats."""
    world = World()
    world.server.create("secrets", {"metadata": {"name": "other"}})

    async def run():
        start(world, step("big", size=9000))
        await ended(world)

    world.run(run())
    return {plural: world.server.all(plural)[0] for plural in ("jobs", "pods", "configmaps")}


def look_alike(world, plural, original, owners, **metadata):
    """Creates a copy of one of the run's objects, with other owners."""
    notes = {key: value for key, value in original["metadata"].get("annotations", {}).items() if key != ADDRESS}
    metadata = original["metadata"] | {"ownerReferences": owners, "annotations": notes} | metadata
    spec = {"spec": original["spec"] | {"suspend": True}} if plural == "jobs" else {}
    return world.server.create(plural, original | spec | {"metadata": metadata})


def finished_pod(world, original, owner_uid):
    owners = [{"uid": owner_uid, "controller": True}]
    pod = look_alike(world, "pods", original, owners, name="stranger")
    world.kubelet.ignore(pod)
    succeeded = {"name": "main", "state": {"terminated": {"exitCode": 0, "message": FORGED}}}
    world.server.patch("pods", "stranger", {"status": {"phase": "Succeeded", "containerStatuses": [succeeded]}})


async def output_of_big(world):
    return (await (await world.reader()).state_of("big"))["output"]


@OTHER_OWNERS
async def test_a_job_that_takes_our_name_is_reported_and_not_believed(world, expected_objects, owners):
    start(world, step("big", size=9000))
    job = look_alike(world, "jobs", expected_objects["jobs"], owners(world))
    name = job["metadata"]["name"]
    world.server.patch("jobs", name, {"status": expected_objects["jobs"]["status"]})
    finished_pod(world, expected_objects["pods"], job["metadata"]["uid"])

    await wait_for_message(world, f"the name {name} is taken by a Job that is not this Workflow's")
    await restart_operator(world)
    await asyncio.sleep(50)
    assert world.status["phase"] == "Running"

    world.server.delete("jobs", name)
    assert await ended(world) == "Succeeded"
    assert (await output_of_big(world)).startswith("{out 0}")


@OTHER_OWNERS
async def test_a_config_map_that_takes_a_pages_name_is_reported(world, expected_objects, owners):
    start(world, step("big", size=9000))
    name = look_alike(world, "configmaps", expected_objects["configmaps"] | {"binaryData": {}}, owners(world))[
        "metadata"
    ]["name"]
    await wait_for_message(world, f"the name {name} is taken by a ConfigMap that is not this Workflow's", 20)

    world.server.delete("configmaps", name)
    assert await ended(world) == "Succeeded"
    assert started(world) == ["big"]
    assert len(await output_of_big(world)) == 9000


async def test_a_pod_with_our_labels_does_not_end_our_job(world, expected_objects):
    start(world, step("big", size=9000))
    finished_pod(world, expected_objects["pods"], world.server.all("secrets")[0]["metadata"]["uid"])
    assert await ended(world) == "Succeeded"
    assert (await output_of_big(world)).startswith("{out 0}")


@OTHER_OWNERS
async def test_objects_with_our_labels_take_no_slot_and_are_left_alone(world, expected_objects, owners):
    start(world, loop(), maxJobs=1, keepJobs={"succeeded": 0, "failed": 0})
    job = look_alike(world, "jobs", expected_objects["jobs"], owners(world), name="stranger")
    prefix = expected_objects["configmaps"]["metadata"]["name"].rpartition("r1-")[0]
    page = look_alike(world, "configmaps", expected_objects["configmaps"], owners(world), name=f"{prefix}r0-old")
    await running(world, "each[1]")
    await restart_operator(world)
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(100)
    assert (world.server.all("jobs"), world.server.all("configmaps")) == ([job], [page])


async def test_a_running_pod_with_our_labels_keeps_no_slot(world, expected_objects):
    start(world, loop(), maxJobs=1)
    world.kubelet.ignore(look_alike(world, "pods", expected_objects["pods"], [], name="stranger"))
    await running(world, "each[0]")
    await restart_operator(world)
    await world.until(lambda: world.has_ended, 30)
    assert world.status["phase"] == "Succeeded"


async def test_a_workflow_made_again_under_the_same_name_starts_afresh(world):
    start(world, loop(size=9000))
    await ended(world)
    spec, old = world.workflow["spec"], names(world, "jobs")
    world.server.delete("workflows", "flow", orphan=True)
    world.checker.forget()
    world.submit(spec)
    assert await ended(world) == "Succeeded"
    assert started(world) == ["each[0]", "each[1]", "each[2]"]
    assert len(set(names(world, "jobs")) - set(old)) == 3
