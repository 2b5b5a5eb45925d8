"""Pods that are lost, queued, or on a node that does not respond."""

import pytest

from kubeloop.engine.facts import Observation, Settings, Stage, Unresponsive
from tests.engine.driver import START, Driver, printed
from tests.engine.specs import each, job, nest

EVICTED = Observation(Stage.LOST, "it was evicted")
QUEUED = Observation(Stage.PENDING, "queued", queued=True)
RUNNING = Observation(Stage.RUNNING)
SILENT = Observation(Stage.RUNNING, "node n is not responding", unresponsive=Unresponsive("n", START))
GIVEN_UP = "node n is not responding, so its pod was given up, and may still be running there"


def test_a_lost_pod_starts_again_after_ever_longer_pauses_until_the_limit():
    run, lost_at = Driver(job("a")), []
    run.finish(lambda launch: lost_at.append(run.now - START) or EVICTED)
    assert lost_at == [0, 0, 5, 15, 35, 75]
    assert (run.phases, run.message) == (
        {"a": "Failed/PodLost"},
        "a: its pod was lost 6 times, last because it was evicted (maxLostPods is 5)",
    )
    assert [launch.variables for launch in run.launches] == [run.launch("a").variables] * 6


def test_a_pause_says_why_and_a_cancel_ends_it():
    run = Driver(job("a")).observe("a", EVICTED).observe("a", EVICTED).crash()
    assert (
        run.message == "a: starts again at 2027-01-15T08:00:05Z: its pod was lost 2 times, last because it was evicted"
    )
    assert (run.annotate("cancel").phase, len(run.ran)) == ("Cancelled", 2)


def test_a_job_whose_create_may_still_land_keeps_its_slot_from_one_that_is_back_from_a_pause():
    run = Driver(job("a"), job("b", needs=[]), maxJobs=1)
    run.observe("a", EVICTED).observe("a", EVICTED)
    assert run.running == ["b"]
    run.lose_create("b").now += 60
    assert run.crash().running == ["b"]
    assert run.end("b").running == ["a"]


@pytest.mark.parametrize("limit", [0, 1, 12])
def test_a_step_sets_its_own_limit(limit):
    run = Driver(job("a", run={"maxLostPods": limit})).finish(lambda launch: EVICTED)
    assert (run.phases, len(run.ran)) == ({"a": "Failed/PodLost"}, limit + 1)
    assert "maxLostPods" not in run.launch("a").container


def test_raising_the_limit_is_a_fix():
    run = Driver(job("a"), job("b", run={"maxLostPods": 0})).end("a").observe("b", EVICTED)
    run.edit(job("a"), job("b", run={"maxLostPods": 3})).finish()
    assert (run.phase, run.ran) == ("Succeeded", ["a", "b", "b"])


def test_a_lost_output_is_a_lost_pod_until_the_limit():
    run = Driver(job("a", run={"maxLostPods": 1}))
    assert run.observe("a", printed(None)).running == ["a"]
    assert run.observe("a", printed(None)).phases == {"a": "Failed/OutputLost"}


def test_a_pod_lost_as_the_run_is_cancelled_does_not_start_again():
    run = Driver(job("a"))
    run.jobs[run.job_at("a")] = EVICTED
    assert (run.annotate("cancel").phase, run.ran) == ("Cancelled", ["a"])


@pytest.mark.parametrize("interruption", [QUEUED, EVICTED], ids=["preempted", "lost"])
def test_a_new_pod_gets_the_whole_timeout_from_its_start(interruption):
    run = Driver(job("a", timeout="60s")).sleep(50)
    run.new_job = QUEUED
    assert run.observe("a", interruption).sleep(1000).message == "a: queued"
    assert run.observe("a", RUNNING).sleep(59).phase == "Running"
    assert run.sleep(1).phases == {"a": "Failed/Timeout"}


def test_the_timeout_of_nested_steps_pauses_while_all_that_could_run_are_queued():
    run = Driver(nest("g", job("a"), job("b", needs=[]), timeout="60s"))
    run.observe("g.b", QUEUED).sleep(50).end("g.a").sleep(1000).crash()
    assert run.observe("g.b", RUNNING).sleep(9).phase == "Running"
    assert run.sleep(1).phases == {"g": "Failed/Timeout"}


def test_total_timeout_runs_through_a_queue():
    assert Driver(job("a", totalTimeout="60s")).observe("a", QUEUED).sleep(60).phases == {"a": "Failed/Timeout"}


def test_a_pod_on_a_silent_node_keeps_its_slot_until_a_second_cancel():
    run = Driver(job("a", **each(2)))
    run.stops_at_once = False
    assert run.observe("a[0]", SILENT).sleep(10**6).ran == ["a[0]"]
    assert (
        run.annotate("cancel")
        .sleep(10**6)
        .message.endswith("not responding. Cancelling twice gives it up, and skips any `finally`")
    )
    assert (run.annotate("cancel").phase, run.status["warnings"]) == ("Cancelled", [f"a[0]: {GIVEN_UP}"])


def test_a_second_cancel_still_gives_a_pod_its_grace_period():
    run = Driver(job("a"))
    run.stops_at_once = False
    run.observe("a", Observation(Stage.RUNNING, unresponsive=Unresponsive("n", START + 40)))
    assert run.annotate("cancel").annotate("cancel").sleep(39).phase == "Running"
    assert run.sleep(1).phase == "Cancelled"


def test_a_setting_gives_such_a_pod_up_and_starts_it_again():
    run = Driver(job("a"), settings=Settings(unresponsive_node_timeout=600))
    assert run.observe("a", SILENT).sleep(599).ran == ["a"]
    assert (run.sleep(1).ran, run.status["warnings"]) == (["a", "a"], [f"a: {GIVEN_UP}"])
    assert (run.finish().phase, run.env("a")["KUBELOOP_ATTEMPT"]) == ("Succeeded", "1")
