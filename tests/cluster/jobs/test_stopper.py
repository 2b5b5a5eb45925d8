"""A Job stops once the run no longer needs it, despite queues, injected sidecars, policies and dead nodes."""

import asyncio
from types import SimpleNamespace

import pytest

from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.engine.facts import Observation, Stage
from kubeloop.programs.failures import output_lost
from tests.cluster.runs import (
    ended,
    inject_error,
    loop,
    names,
    pod_of,
    restart_operator,
    running,
    start,
    started,
    wait_for_message,
)
from tests.simulation import addons
from tests.simulation.workflows import step


def phases(world):
    return [pod["status"].get("phase") for pod in world.server.all("pods")]


async def test_a_preempted_job_keeps_its_place_in_the_queue_and_its_timeout_waits(world):
    queue = addons.Queue(world.server, wait=lambda: 100)
    start(world, step("one", seconds=8, timeout="10s"))
    await wait_for_message(world, "one: queued: waiting for Kueue to admit its Job from the queue batch")
    for count in range(1, 8):
        await world.until(lambda count=count: len(started(world)) == count)
        await asyncio.sleep(4)
        world.checker.started[-1].is_disturbed = True
        queue.preempt(world.checker.started[-1].name)
    assert await ended(world) == "Succeeded"
    assert len(names(world, "jobs")) == 1


async def test_a_job_that_is_resumed_just_before_its_stop_keeps_its_second_pod(world):
    queue, handle = addons.Queue(world.server, wait=iter((1, 1000)).__next__), world.server.handle
    start(world, step("one", seconds=5))
    first = await running(world, "one")
    first.is_disturbed = True

    def preempt_at_the_exit(pod, gone):
        if first.container.ended_at is not None:
            world.server.watchers["pods"].remove(preempt_at_the_exit)
            queue.preempt(first.name)
            world.jobs.disown(pod)  # The Job controller removes the pod before the kubelet has set its phase.
            world.loop.later(0, world.server.delete, "pods", pod_of(first))

    def resume_before_the_stop(request):
        if request.method == "PATCH" and "/jobs/" in request.path:
            world.server.handle = handle
            queue.admit(first.name)
        return handle(request)

    world.server.watchers["pods"].append(preempt_at_the_exit)
    world.server.handle = resume_before_the_stop
    assert await ended(world) == "Succeeded"
    assert [each.succeeded for each in world.checker.started] == [True, True]


async def test_a_preempted_pack_is_never_admitted_again(world):
    queue = addons.Queue(world.server, wait=lambda: 20)
    start(world, loop(4, seconds=5, parallel=True, itemsPerJob=4))
    launch = await running(world, "each[2]")
    launch.is_disturbed = True
    queue.preempt(launch.name)
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(100)
    assert started(world) == ["each[0]", "each[1]", "each[2]", "each[2]", "each[3]"]


async def test_a_job_that_is_cancelled_in_the_queue_never_runs(world):
    addons.Queue(world.server, wait=lambda: 100)
    start(world, step("one"))
    await wait_for_message(world, "queued")
    world.set_token("cancel")
    await world.until(lambda: world.has_ended, 10)
    await asyncio.sleep(200)
    assert (world.status["phase"], started(world)) == ("Cancelled", [])


@pytest.mark.parametrize("is_queued", [False, True])
async def test_injected_sidecars_are_stopped_and_the_pods_kept_for_their_logs(world, is_queued):
    addons.inject_sidecars(world.server)
    if is_queued:
        addons.Queue(world.server, wait=lambda: 1)
    world.jobs.quota["pods"] = 3
    start(world, loop(6, parallel=True))
    await running(world, "each[1]")
    await restart_operator(world)
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(10)
    assert phases(world) == ["Failed"] * 6


async def test_without_the_right_to_patch_pods_a_sidecar_goes_with_its_pod(world):
    addons.inject_sidecars(world.server)
    inject_error(world, "PATCH", "/pods", 403)
    start(world, loop(2))
    assert await ended(world) == "Succeeded"
    await asyncio.sleep(10)
    assert phases(world) == []


@pytest.mark.parametrize("policy", ["sets a deadline", "undoes ours", "refuses ours"])
async def test_a_timeout_acts_whatever_a_policy_does(world, policy):
    addons.set_on_jobs(world.server, on_update=policy == "undoes ours", activeDeadlineSeconds=7200)
    if policy == "refuses ours":
        inject_error(world, "PATCH", "/jobs", 403)
    start(world, step("one", seconds=1000, timeout="5s"))
    await world.until(lambda: world.has_ended, 20)
    assert (world.status["steps"]["one"]["reason"], world.kubelet.running) == ("Timeout", {})


async def test_a_deadline_that_a_policy_has_set_is_named_and_is_no_lost_pod(world):
    addons.set_on_jobs(world.server, activeDeadlineSeconds=5)
    start(world, step("one", seconds=1000))
    assert (await ended(world), started(world)) == ("Failed", ["one"])
    assert "its Job passed activeDeadlineSeconds (5), which a policy" in world.status["message"]


async def test_a_raised_backoff_limit_repeats_no_failure(world):
    addons.set_on_jobs(world.server, backoffLimit=3)
    world.fault_rates.failure = 1
    start(world, step("one"))
    assert await ended(world) == "Failed"
    await asyncio.sleep(100)
    assert started(world) == ["one"]


async def test_a_job_that_ends_before_a_policy_undoes_its_stop_keeps_its_result(world):
    addons.set_on_jobs(world.server, on_update=True, activeDeadlineSeconds=3600)
    start(world, step("one", seconds=3), step("two"))
    world.silent_watches |= {"jobs", "pods"}
    await running(world, "one")
    await asyncio.sleep(6)
    world.set_token("cancel")
    await asyncio.sleep(3)
    world.silent_watches.clear()
    assert (await ended(world), world.status["steps"]["one"]["phase"]) == ("Cancelled", "Succeeded")
    assert len(names(world, "jobs")) == 1, "deleting it could remove its pod before that is read"


async def test_a_timeout_stops_a_second_pod_that_outlives_the_first(world):
    world.checker.close()
    seconds = iter((2, 3600))
    world.kubelet.program = lambda container: (next(seconds), 0)
    start(world, step("one", size=0, timeout="10s"))
    await world.until(lambda: world.kubelet.running, every=0.1)
    (job,) = world.server.all("jobs")
    world.jobs.add_twin(job["metadata"]["uid"], surplus_for=1000)
    # The Job controller disowns the first pod, as it does when a surplus pod ends before it can be deleted.
    world.jobs.disown(world.server.all("pods")[0])
    await world.until(lambda: world.has_ended, 60)
    assert not world.kubelet.running


async def test_a_second_pod_holds_the_run_though_a_watch_lists_the_ended_pod_first(world):
    world.checker.close()
    seconds = iter((2, 20))
    world.kubelet.program = lambda container: (next(seconds), 0)
    start(world, step("one", size=0))
    await world.until(lambda: world.kubelet.running, every=0.1)
    world.silent_watches |= {"jobs", "pods"}
    (job,) = world.server.all("jobs")
    world.jobs.add_twin(job["metadata"]["uid"], surplus_for=1000)
    world.jobs.ignore(job)
    await asyncio.sleep(8)
    assert phases(world) == ["Succeeded", "Running"]
    world.operators[0].dispatcher.on_pod(world.server.all("pods")[0], False, listed=True)
    await wait_for_message(world, "its Job's second, to stop")
    world.silent_watches.clear()
    assert await ended(world) == "Succeeded"


@pytest.mark.parametrize("codes", [(1, 0), (0, 1)], ids=["the first fails", "the second fails"])
async def test_a_failed_pod_does_not_hide_the_success_of_the_jobs_other_pod(world, codes):
    world.checker.close()
    ends = iter(codes)
    world.kubelet.program = lambda container: (3, next(ends))
    start(world, step("one", size=0))
    await world.until(lambda: world.kubelet.running)
    world.stop_operators()
    (job,) = world.server.all("jobs")
    world.jobs.add_twin(job["metadata"]["uid"], surplus_for=1000)
    world.jobs.ignore(job)  # The Job controller is too slow to remove either pod.
    await asyncio.sleep(10)
    world.start_operator()
    assert (await ended(world), sorted(phases(world))) == ("Succeeded", ["Failed", "Succeeded"])


async def test_a_second_cancel_ends_a_run_whose_node_stays_dead(world):
    inject_error(world, "GET", "/log", message="dial timeout")
    start(world, step("one", seconds=1000))
    world.kubelet.die(pod_of(await running(world, "one")))
    world.set_token("cancel")
    await asyncio.sleep(500)
    assert "Cancelling twice gives it up" in world.status["message"]
    world.set_token("cancel")
    await world.until(lambda: world.has_ended, 5)
    assert "may still be running" in world.status["warnings"][0]


@pytest.mark.parametrize("fields", [{}, {"itemsPerJob": 2}], ids=["a Job", "a pack"])
async def test_a_cancel_does_not_wait_for_a_log(world, fields):
    inject_error(world, "GET", "/log", message="dial timeout")
    start(world, loop(2, size=9000, parallel=True, **fields))
    await wait_for_message(world, "dial timeout", 20)
    await asyncio.sleep(10)
    world.set_token("cancel")
    await world.until(lambda: world.has_ended, 3)
    assert "its result was given up unread" in world.status["warnings"][0]
    earlier = set(world.status["warnings"])
    world.set_token("retry")
    await asyncio.sleep(30)
    world.set_token("cancel")
    await world.until(lambda: world.has_ended, 3)
    assert set(world.status["warnings"]) > earlier


async def test_a_timeout_does_not_drop_a_result_that_is_slow_to_read(world):
    stop_errors = inject_error(world, "GET", "/log", message="dial timeout")
    start(world, step("one", size=9000, seconds=1, timeout="5s"))
    await asyncio.sleep(60)
    stop_errors()
    assert (await ended(world), started(world)) == ("Succeeded", ["one"])


@pytest.mark.parametrize(("limit", "end"), [(1, "Succeeded"), (0, "OutputLost")])
async def test_a_log_that_stays_unreadable_is_a_lost_pod(world, limit, end):
    stop_errors = inject_error(world, "GET", "/log", message="dial timeout")
    one = step("one", size=9000, seconds=1)
    one["run"]["maxLostPods"] = limit
    start(world, one)
    (await running(world, "one")).is_disturbed = True
    await world.until(lambda: world.has_ended or len(started(world)) == 2, 400)
    stop_errors()
    await ended(world)
    shown = world.status["steps"]["one"]
    assert (shown.get("reason", shown["phase"]), len(started(world))) == (end, limit + 1)


async def test_a_stopped_pod_is_kept_with_what_it_printed_as_it_stopped(world):
    start(world, step("one", seconds=1000, timeout="5s"))
    uid = (await running(world, "one")).container.pod["metadata"]["uid"]
    await world.until(lambda: "activeDeadlineSeconds" in world.server.all("pods")[0]["spec"], every=0.01)
    world.server.logs[uid] += b"cannot roll back\n"
    assert await ended(world) == "Failed"
    assert ("timed out after 5s: cannot roll back" in world.status["message"], phases(world)) == (True, ["Failed"])


def test_a_pod_whose_result_is_lost_yields_to_one_that_has_it():
    readings = output_lost("its pod was deleted"), Observation(Stage.ENDED, exit_code=0, stdout=b"whole")
    pods = {str(at): PodInfo(str(at), "job", 1, observed) for at, observed in enumerate(readings)}
    assert CachedJob("t", 0, SimpleNamespace(uid="job"), pods).pod.observed.stdout == b"whole"
