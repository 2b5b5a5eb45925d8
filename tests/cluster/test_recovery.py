"""Combinations of faults that the simulation once found. Each is set up explicitly, so it does not depend on a seed."""

import asyncio

import pytest

from kubeloop.cluster.jobs.cache import JobCache
from kubeloop.controller.dispatcher import Dispatcher
from kubeloop.reconcile import state_codec
from tests.cluster.runs import ended, inject_error, loop, names, pod_of, running, start, started, wait_for_message
from tests.simulation import addons
from tests.simulation.operators import OPTIONS
from tests.simulation.server import refused
from tests.simulation.store import NAME, NAMESPACE
from tests.simulation.workflows import step


@pytest.mark.parametrize(
    ("steps", "first", "second"),
    [
        ([step("wipe", size=0, seconds=3), step("load", size=0)], "wipe", "load"),
        ([loop(2, size=0, seconds=3)], "each[0]", "each[1]"),
        ([loop(2, size=0, seconds=3, parallel=True, maxConcurrent=1)], "each[0]", "each[1]"),
    ],
    ids=["needs", "in turn", "in a window"],
)
async def test_nothing_starts_on_a_result_that_is_not_stored(world, steps, first, second):
    start(world, *steps)
    lost = await running(world, first)
    stop_errors = inject_error(world, "PATCH", "/workflows")
    await asyncio.sleep(10)
    assert (lost.succeeded, names(world, "jobs")) == (True, [lost.name])
    world.stop_operators()
    await asyncio.sleep(0.1)
    stop_errors()
    lost.is_disturbed = True
    world.server.delete("jobs", lost.name)
    world.start_operator()
    assert await ended(world) == "Succeeded"
    assert started(world) == [first, first, second]


@pytest.mark.parametrize("takeover", [False, True], ids=["its own", "a former leader's"])
async def test_a_create_that_lands_after_its_launch_was_given_up_finds_the_name_taken(world, takeover):
    held_up, handle = [], world.server.handle

    def hold_up(request):
        if request.path.endswith("/jobs") and request.method == "POST" and "parallelism" not in request.body["spec"]:
            held_up.append(request)
            return refused(504, "Timeout", "it is held up")
        return handle(request)

    world.server.handle = hold_up
    start(world, step("one"))
    await wait_for_message(world, "it is held up")
    if takeover:
        world.stop_operators()
    world.set_token("cancel")
    world.start_operator()
    assert await ended(world) == "Cancelled"
    assert handle(held_up[0])[0] == 409
    await asyncio.sleep(10)
    assert started(world) == []


async def test_a_name_that_is_taken_holds_nothing_up_though_a_policy_replaces_its_deadline(world):
    addons.set_on_jobs(world.server, activeDeadlineSeconds=7200)
    start(world, step("one", seconds=60))
    launch = await running(world, "one")
    await asyncio.sleep(3)
    world.stop_operators()
    launch.is_disturbed = True
    world.server.delete("jobs", launch.name)
    world.start_operator()
    assert (await ended(world), started(world)) == ("Succeeded", ["one", "one"])


async def test_a_cancel_ends_though_the_name_cannot_be_taken(world):
    stop_errors = inject_error(world, "POST", "/jobs", 504)
    start(world, step("one"))
    await wait_for_message(world, "it is broken")
    stop_errors()
    world.jobs.quota["jobs"] = 0
    world.set_token("cancel")
    await wait_for_message(world, "cancelling; one: waiting for quota")
    assert await ended(world) == "Cancelled"


async def test_a_job_is_not_created_again_beside_its_own_pod(world):
    start(world, step("one", seconds=60))
    await world.until(lambda: world.status, every=0.001)
    stop_errors = inject_error(world, "PATCH", "/workflows")
    launch = await running(world, "one")
    world.stop_operators()
    await asyncio.sleep(0.1)
    stop_errors()
    launch.is_disturbed = True
    world.server.delete("jobs", launch.name, orphan=True)
    world.start_operator()
    await wait_for_message(world, f"waiting for pod {launch.container.pod['metadata']['name']} to stop", 30)
    assert await ended(world) == "Succeeded"
    assert world.checker.started[1].container.started_at > launch.container.ended_at


async def test_reporting_a_transient_error_does_not_undo_a_write_whose_reply_was_lost(world):
    start(world, loop(2, seconds=3))
    await running(world, "each[0]")
    stop_errors = inject_error(world, "PATCH", "/workflows", 504, lands=True)
    await world.until(lambda: world.status["progress"] == "1/2")
    await wait_for_message(world, "trying again")
    assert world.status["steps"]["each"]["items"]["succeeded"] >= 1
    stop_errors()
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(10)
    assert "message" not in world.status


@pytest.mark.parametrize("lands", [True, False])
async def test_a_cancel_waits_for_a_job_whose_create_got_no_reply(world, lands):
    world.silent_watches |= {"jobs", "pods"}
    inject_error(world, "POST", "/jobs", 504, lands=lands)
    start(world, step("slow", seconds=1000))
    await wait_for_message(world, "it is broken")
    world.set_token("cancel")
    assert await ended(world) == "Cancelled"
    assert world.kubelet.running == {}


async def test_a_page_whose_create_got_no_reply_is_collected(world, monkeypatch):
    monkeypatch.setattr(state_codec, "INLINE_BYTES", 0)
    start(world, loop(3, seconds=2))
    await running(world, "each[0]")
    stop_errors = inject_error(world, "POST", "/configmaps", 504, lands=True)
    await wait_for_message(world, "trying again")
    stop_errors()
    await ended(world)
    await asyncio.sleep(100)
    assert [name for name in names(world, "configmaps") if "-r1-" not in name] == [
        f"flow-{world.workflow['metadata']['uid']}-{state_codec.state_page(world.status['state'])}"
    ]


async def test_a_template_and_its_caller_may_have_cleanups_of_one_name(world):
    cleanup = {"finally": [step("sweep", again=True)]}
    template = {"steps": [step("work")], **cleanup}
    world.server.create("workflowtemplates", {"metadata": {"name": "part"}, "spec": template})
    start(world, {"name": "part", "call": {"template": "part"}, **cleanup})
    assert await ended(world) == "Succeeded"
    assert started(world) == ["part.work", "part.finally.sweep", "part.finally.sweep"]


async def test_a_write_goes_through_after_a_former_leader_has_stored_the_same_state(world):
    world.checker.close()
    workflow = world.submit({"image": "work:1", "steps": [step("a")]})
    dispatcher = Dispatcher(world.client._api, [NAMESPACE], world.settings, OPTIONS, world.loop.time)
    backend = dispatcher.backend_for(workflow, JobCache(workflow["metadata"]["uid"], world.loop.time, 300))
    await backend.load()
    backend.on_event(world.server.patch("workflows", NAME, {"status": {"state": "next"}}))
    await backend.write_status({"state": "next", "message": "ours"})
    assert world.status["message"] == "ours"


async def test_a_second_pod_that_a_reboot_leaves_pending_does_not_hold_up_the_first_pods_result(world):
    start(world, step("a", size=0, seconds=30))
    first = await running(world, "a")
    job = world.server.get("jobs", first.name)
    world.checker.executions[job["metadata"]["uid"]].mark("has_twin")
    world.jobs.add_twin(job["metadata"]["uid"], surplus_for=3600)
    (second,) = set(names(world, "pods")) - {pod_of(first)}
    world.kubelet.strand(second)
    await world.until(lambda: first.container.ended_at is not None, every=0.01)
    assert "activeDeadlineSeconds" not in world.server.get("jobs", first.name)["spec"]  # It was left to finish.
    world.kubelet._silent.add(pod_of(first))  # Given a final phase, the Job controller would remove the second pod.
    await world.until(lambda: world.has_ended, seconds=60)
    assert (world.status["phase"], started(world)) == ("Succeeded", ["a"])


async def test_a_new_leader_changes_the_state_before_it_repeats_a_create(world):
    mend = inject_error(world, "POST", "/jobs")
    start(world, step("a"))
    await world.until(lambda: world.status.get("state"), every=0.001)
    world.stop_operators()
    former_state, states = world.status["state"], []
    await asyncio.sleep(1)
    mend()
    world.server.watchers["jobs"].append(lambda job, gone: states.append(world.status["state"]))
    world.start_operator()
    assert await ended(world) == "Succeeded"
    assert states[0] != former_state


async def test_a_create_is_not_repeated_beside_the_pod_of_a_deleted_job_that_no_watch_has_shown(world, monkeypatch):
    for name in ("on_job", "on_pod"):
        monkeypatch.setattr(Dispatcher, name, lambda *_, **__: None)
    mend = inject_error(world, "POST", "/jobs", lands=True)
    start(world, step("a", size=0, seconds=600))
    first = await running(world, "a")
    mend()
    world.kubelet._silent.add(pod_of(first))  # The pod then outlives its Job.
    world.server.delete("jobs", first.name)
    await wait_for_message(world, f"waiting for pod {pod_of(first)} to stop")
    assert (names(world, "jobs"), started(world)) == ([], ["a"])
