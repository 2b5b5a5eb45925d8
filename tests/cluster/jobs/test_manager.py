"""Jobs that are refused, blocked, lost or stopped. Whenever a Job waits, status must say why."""

import asyncio
from dataclasses import replace
from functools import partial

import pytest

from kubeloop.api.run import DEFAULT_MAX_LOST_PODS
from kubeloop.controller.dispatcher import WRITE_INTERVAL
from kubeloop.engine.decide import decide
from kubeloop.engine.facts import Stage
from kubeloop.engine.state.view import programs_in
from kubeloop.engine.status.build import headline
from kubeloop.reconcile import reconciler
from kubeloop.reconcile.state_codec import decode_state
from tests.cluster.runs import (
    condition,
    ended,
    inject_error,
    loop,
    names,
    pod_of,
    running,
    start,
    started,
    wait_for_message,
)
from tests.simulation.workflows import step


@pytest.mark.parametrize(("plural", "words"), [("pods", "pods=2"), ("jobs", "count/jobs.batch=2")])
async def test_a_quota_slows_a_loop_and_is_named(world, plural, words):
    world.jobs.quota[plural] = 2
    start(world, loop(5, seconds=8, parallel=True))
    await wait_for_message(world, "waiting for quota")
    assert words in world.status["message"]
    assert await ended(world) == "Succeeded"
    assert len(started(world)) == 5


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (403, "not allowed"),
        (422, "a policy refuses it"),
        (400, 'admission webhook "guard" says no'),
        (429, "slow down"),
        (500, "no etcd"),
    ],
)
async def test_a_refusal_that_may_pass_is_shown_and_waited_out(world, code, message):
    stop_errors = inject_error(world, "POST", "/jobs", code, message=message)
    start(world, loop(2, parallel=True))
    await wait_for_message(world, f"each[0]: waiting: {message}")
    stop_errors()
    assert await ended(world) == "Succeeded"


async def test_a_refusal_stays_in_status_while_the_create_is_tried_again(world):
    world.jobs.quota["jobs"] = 0
    start(world, loop(4, parallel=True))
    await wait_for_message(world, "waiting for quota")
    version = world.workflow["metadata"]["resourceVersion"]
    await asyncio.sleep(20)
    assert world.workflow["metadata"]["resourceVersion"] == version
    del world.jobs.quota["jobs"]
    await world.until(lambda: "message" not in world.status, seconds=3)


async def test_the_decision_that_repeats_a_create_keeps_the_refusal_and_the_slot(world, monkeypatch):
    world.jobs.quota["jobs"] = 0
    start(world, step("a"), maxJobs=1)
    await wait_for_message(world, "waiting for quota")
    messages = []

    def recording(desired, *rest):
        if (decision := decide(desired, *rest)).actions.launches:
            messages.append(headline(decision.state, decision.actions, desired.spec).message)
        return decision

    monkeypatch.setattr(reconciler, "decide", recording)
    await asyncio.sleep(5)
    assert set(messages) == {world.status["message"]}


@pytest.mark.parametrize(("code", "field"), [(422, "spec.template"), (400, None)])
async def test_a_malformed_job_fails_its_step_whatever_words_the_error_quotes(world, code, field):
    inject_error(world, "POST", "/jobs", code, message='Job "flow-denied-quota" is invalid', field=field)
    start(world, step("denied"))
    assert await ended(world) == "Failed"
    assert world.status["message"] == 'denied: Kubernetes refuses its Job: Job "flow-denied-quota" is invalid'


@pytest.mark.parametrize(
    ("code", "field"), [(413, None), (422, "spec.template.metadata.labels[batch.kubernetes.io/controller-uid]")]
)
async def test_a_job_too_large_to_store_fails_its_step(world, code, field):
    inject_error(world, "POST", "/jobs", code, message='Job "flow-denied-quota" is invalid', field=field)
    start(world, step("denied"))
    assert await ended(world) == "Failed"
    assert world.status["message"].startswith("denied: its Job is larger than Kubernetes stores")


@pytest.mark.parametrize(("fixed", "phase"), [(True, "Succeeded"), (False, "Failed")])
async def test_a_missing_image_may_be_fixed_for_a_while(world, fixed, phase):
    world.kubelet.missing_images.add("work:1")
    start(world, step("one"))
    await wait_for_message(world, "ImagePullBackOff")
    if fixed:
        world.kubelet.missing_images.clear()
    assert await ended(world) == phase
    assert ("gave up after 5m" in world.status.get("message", "")) != fixed


@pytest.mark.parametrize(
    "lose",
    [
        lambda world, launch: world.kubelet.evict(pod_of(launch)),
        lambda world, launch: world.server.delete("pods", pod_of(launch)),
        lambda world, launch: world.server.delete("pods", pod_of(launch), force=True),
        lambda world, launch: world.server.delete("jobs", launch.name),
        lambda world, launch: world.kubelet.take(pod_of(launch), code=0),
        lambda world, launch: world.kubelet.reboot(pod_of(launch)),
    ],
    ids=["evicted", "deleted", "deleted by force", "its Job deleted", "taken by the kubelet", "rebooted"],
)
@pytest.mark.parametrize("silent", [set(), {"jobs", "pods"}], ids=["watched", "unwatched"])
async def test_a_lost_pod_starts_again_within_its_own_budget(world, lose, silent):
    world.silent_watches = silent
    start(world, step("one", seconds=1000))
    for count in range(1, DEFAULT_MAX_LOST_PODS + 2):
        await world.until(lambda count=count: len(started(world)) == count)
        world.checker.started[-1].is_disturbed = True
        lose(world, world.checker.started[-1])
    assert await ended(world) == "Failed"
    assert condition(world, "Stalled")["reason"] == "PodLost"
    assert {launch.container.env["KUBELOOP_ATTEMPT"] for launch in world.checker.started} == {"1"}


async def test_a_pod_whose_job_was_orphaned_is_waited_for(world):
    start(world, step("one", seconds=60))
    launch = await running(world, "one")
    await asyncio.sleep(2)
    world.stop_operators()
    launch.is_disturbed = True
    world.server.delete("jobs", launch.name, orphan=True)
    world.start_operator()
    await wait_for_message(world, f"waiting for pod {pod_of(launch)} to stop", 30)
    assert await ended(world) == "Succeeded"


@pytest.mark.parametrize("size", [0, 20])
@pytest.mark.parametrize("fields", [{}, {"parallel": True, "itemsPerJob": 2}], ids=["alone", "in a pack"])
async def test_a_finished_pod_that_is_collected_while_the_operator_is_away_starts_again(world, size, fields):
    start(world, loop(1, size=size, seconds=3, **fields))
    launch = await running(world, "each[0]")
    world.stop_operators()
    await asyncio.sleep(8)
    launch.is_disturbed = True
    world.server.delete("pods", pod_of(launch))
    world.start_operator()
    assert await ended(world) == "Succeeded"
    assert started(world) == ["each[0]", "each[0]"]


async def test_an_output_waits_for_a_kubelet_that_does_not_answer(world):
    stop_errors = inject_error(world, "GET", "/log", message="dial timeout")
    start(world, step("one", size=9000))
    await wait_for_message(world, "cannot read its output: dial timeout", 20)
    stop_errors()
    assert await ended(world) == "Succeeded"


async def test_an_output_whose_log_always_goes_is_lost_in_the_end(world):
    world.server.watchers["jobs"].append(
        lambda job, gone: world.checker.executions[job["metadata"]["uid"]].mark("is_disturbed")
    )
    inject_error(world, "GET", "/log", 404)
    start(world, step("one", size=9000))
    assert await ended(world) == "Failed"
    assert (world.status["steps"]["one"]["reason"], len(started(world))) == ("OutputLost", DEFAULT_MAX_LOST_PODS + 1)


async def test_a_timeout_keeps_the_last_lines_and_the_jobs_name(world):
    start(world, step("one", seconds=1000, timeout="5s"))
    launch = await running(world, "one")
    world.server.logs[launch.container.pod["metadata"]["uid"]] += b"half way\n"
    assert await ended(world) == "Failed"
    assert world.status["message"] == "one: timed out after 5s: half way"
    assert names(world, "jobs") == [launch.name]


async def test_recorded_jobs_go_oldest_first_and_only_after_a_grace(world):
    start(world, loop(4, seconds=1.5), keepJobs={"succeeded": 1})
    await ended(world)
    assert len(names(world, "jobs")) == 4
    await asyncio.sleep(30)
    assert names(world, "jobs") == [world.checker.started[-1].name]


@pytest.mark.parametrize(
    ("modes", "one_node"),
    [
        (["ReadWriteOnce"], True),
        (["ReadWriteMany"], False),
        (["ReadOnlyMany"], False),
        (["ReadWriteOnce", "ReadOnlyMany"], True),
    ],
)
async def test_a_missing_claim_is_waited_for(world, modes, one_node):
    start(world, step("one"), workspace={"claimName": "data"})
    await wait_for_message(world, "PersistentVolumeClaim data does not exist")
    world.server.create("persistentvolumeclaims", {"metadata": {"name": "data"}, "spec": {"accessModes": modes}})
    assert await ended(world) == "Succeeded"
    assert ("affinity" in world.checker.started[0].container.pod["spec"]) == one_node


async def test_an_owned_claim_lasts_across_runs_and_goes_with_the_workflow(world):
    start(world, loop(2, size=9000), workspace={"size": "1Gi"})
    await ended(world)
    claims = world.server.all("persistentvolumeclaims")
    world.set_token("restart")
    await ended(world)
    assert world.server.all("persistentvolumeclaims") == claims != []

    world.server.delete("workflows", "flow")
    await asyncio.sleep(5)
    assert [names(world, plural) for plural in ("persistentvolumeclaims", "jobs", "pods", "configmaps")] == [[]] * 4


def record_decisions(monkeypatch):
    """Returns a list that gets the stages of the Jobs that each decision is given."""
    decisions = []

    def recording(desired, state, facts, *rest):
        decisions.append([observation.stage for observation in facts.jobs.values()])
        return decide(desired, state, facts, *rest)

    monkeypatch.setattr(reconciler, "decide", recording)
    return decisions


@pytest.mark.parametrize(("fields", "starts"), [({}, 0), ({"totalTimeout": "1h"}, 0), ({"timeout": "1h"}, 5)])
async def test_a_short_job_takes_one_decision_and_another_if_its_start_is_timed(world, monkeypatch, fields, starts):
    decisions = record_decisions(monkeypatch)
    start(world, loop(5, seconds=0.5, **fields))
    assert await ended(world) == "Succeeded"
    assert [decisions.count([stage]) for stage in (Stage.PENDING, Stage.RUNNING, Stage.ENDED)] == [0, starts, 5]


async def test_a_job_that_exists_is_stored_as_seen_though_nothing_else_happens(world):
    world.jobs.quota["pods"] = 0
    start(world, step("a"))
    await world.until(lambda: names(world, "jobs"), every=0.01)
    await asyncio.sleep(WRITE_INTERVAL + 0.5)
    state = await decode_state(world.status["state"], None)
    assert [program.seen for program in programs_in(state.run.root)] == [True]


async def test_a_long_list_of_jobs_is_created_without_a_pause(world):
    world.jobs.quota["pods"] = 0
    start(world, loop(60, parallel=True, maxConcurrent=60))
    await world.until(lambda: names(world, "jobs"), every=0.01)
    await world.until(lambda: len(names(world, "jobs")) == 60, seconds=WRITE_INTERVAL, every=0.01)


async def test_every_job_that_waits_for_a_quota_on_pods_is_counted(world):
    world.jobs.quota["pods"] = 0
    start(world, loop(6, parallel=True, maxConcurrent=6))
    await wait_for_message(world, "(and 5 more)")


async def test_a_job_that_waits_for_the_same_reason_takes_no_decision_between_relists(world, monkeypatch):
    world.jobs.quota["pods"] = 0
    start(world, step("a"))
    await wait_for_message(world, "waiting for quota")
    decisions = record_decisions(monkeypatch)
    await asyncio.sleep(100)
    assert len(decisions) <= 4


async def test_a_slow_job_is_named_without_a_gap_when_it_gets_its_pod(world):
    world.jobs.quota["pods"] = 0
    world.server.handle = partial(without_events, world.server.handle)
    world.kubelet._start = lambda name: None
    start(world, step("a"))
    await world.until(lambda: "to be given a pod" in world.status.get("message", ""), seconds=20)
    del world.jobs.quota["pods"]
    await world.until(lambda: "to be given a pod" not in world.status.get("message", ""), every=0.01)
    assert "to be scheduled, pull its image and start" in world.status["message"]


def without_events(handle, request):
    return handle(replace(request, query={"fieldSelector": "type=None"}) if "/events" in request.path else request)
