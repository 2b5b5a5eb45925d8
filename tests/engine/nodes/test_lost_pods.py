"""Tests pods that are lost, queued, or on a node that does not respond."""

import pytest

from kubeloop.engine.facts import Observation, Settings, Stage, Unresponsive
from tests.engine.driver import START, Driver, printed
from tests.engine.specs import each, job, nest

EVICTED = Observation(Stage.LOST, "it was evicted")
QUEUED = Observation(Stage.PENDING, "queued", pauses_timeout=True)
RUNNING = Observation(Stage.RUNNING)
UNRESPONSIVE = Observation(Stage.RUNNING, "node n is not responding", unresponsive=Unresponsive("n", START))
GIVEN_UP = "node n is not responding, so its pod was given up, and may still be running there"


def test_a_lost_pod_starts_again_after_ever_longer_pauses_until_the_limit():
    driver, lost_at = Driver(job("a")), []
    driver.finish(lambda launch: lost_at.append(driver.now - START) or EVICTED)
    assert lost_at == [0, 0, 5, 15, 35, 75]
    assert (driver.phases, driver.message) == (
        {"a": "Failed/PodLost"},
        "a: its pod was lost 6 times, last because it was evicted (maxLostPods is 5)",
    )
    assert [launch.variables for launch in driver.launches] == [driver.launch("a").variables] * 6


def test_a_pause_says_why_and_a_cancel_ends_it():
    driver = Driver(job("a")).observe("a", EVICTED).observe("a", EVICTED).crash()
    assert (
        driver.message
        == "a: starts again at 2027-01-15T08:00:05Z: its pod was lost 2 times, last because it was evicted"
    )
    assert (driver.annotate("cancel").phase, len(driver.ran)) == ("Cancelled", 2)


def test_a_job_whose_create_is_in_flight_keeps_its_slot_when_another_job_ends_its_backoff():
    driver = Driver(job("a"), job("b", needs=[]), maxJobs=1)
    driver.observe("a", EVICTED).observe("a", EVICTED)
    assert driver.running == ["b"]
    driver.lose_create("b").now += 60
    assert driver.crash().running == ["b"]
    assert driver.end("b").running == ["a"]


@pytest.mark.parametrize("limit", [0, 1, 12])
def test_a_step_sets_its_own_limit(limit):
    driver = Driver(job("a", run={"maxLostPods": limit})).finish(lambda launch: EVICTED)
    assert (driver.phases, len(driver.ran)) == ({"a": "Failed/PodLost"}, limit + 1)
    assert "maxLostPods" not in driver.launch("a").container


def test_raising_the_limit_is_a_fix():
    driver = Driver(job("a"), job("b", run={"maxLostPods": 0})).end("a").observe("b", EVICTED)
    driver.edit(job("a"), job("b", run={"maxLostPods": 3})).finish()
    assert (driver.phase, driver.ran) == ("Succeeded", ["a", "b", "b"])


def test_a_lost_output_is_a_lost_pod_until_the_limit():
    driver = Driver(job("a", run={"maxLostPods": 1}))
    assert driver.observe("a", printed(None)).running == ["a"]
    assert driver.observe("a", printed(None)).phases == {"a": "Failed/OutputLost"}


def test_a_pod_lost_as_the_run_is_cancelled_does_not_start_again():
    driver = Driver(job("a"))
    driver.jobs[driver.job_at("a")] = EVICTED
    assert (driver.annotate("cancel").phase, driver.ran) == ("Cancelled", ["a"])


@pytest.mark.parametrize("interruption", [QUEUED, EVICTED], ids=["preempted", "lost"])
def test_a_new_pod_gets_the_whole_timeout_from_its_start(interruption):
    driver = Driver(job("a", timeout="60s")).sleep(50)
    driver.new_job = QUEUED
    assert driver.observe("a", interruption).sleep(1000).message == "a: queued"
    assert driver.observe("a", RUNNING).sleep(59).phase == "Running"
    assert driver.sleep(1).phases == {"a": "Failed/Timeout"}


def test_the_timeout_of_nested_steps_pauses_while_all_that_could_run_are_queued():
    driver = Driver(nest("g", job("a"), job("b", needs=[]), timeout="60s"))
    driver.observe("g.b", QUEUED).sleep(50).end("g.a").sleep(1000).crash()
    assert driver.observe("g.b", RUNNING).sleep(9).phase == "Running"
    assert driver.sleep(1).phases == {"g": "Failed/Timeout"}


def test_total_timeout_runs_through_a_queue():
    assert Driver(job("a", totalTimeout="60s")).observe("a", QUEUED).sleep(60).phases == {"a": "Failed/Timeout"}


def test_a_pod_on_an_unresponsive_node_keeps_its_slot_until_a_second_cancel():
    driver = Driver(job("a", **each(2)))
    driver.stops_at_once = False
    assert driver.observe("a[0]", UNRESPONSIVE).sleep(10**6).ran == ["a[0]"]
    assert (
        driver.annotate("cancel")
        .sleep(10**6)
        .message.endswith("not responding. Cancelling twice gives it up, and skips any `finally`")
    )
    assert (driver.annotate("cancel").phase, driver.status["warnings"]) == ("Cancelled", [f"a[0]: {GIVEN_UP}"])


def test_a_second_cancel_still_gives_a_pod_its_grace_period():
    driver = Driver(job("a"))
    driver.stops_at_once = False
    driver.observe("a", Observation(Stage.RUNNING, unresponsive=Unresponsive("n", START + 40)))
    assert driver.annotate("cancel").annotate("cancel").sleep(39).phase == "Running"
    assert driver.sleep(1).phase == "Cancelled"


def test_the_unresponsive_node_timeout_gives_a_pod_up_and_starts_it_again():
    driver = Driver(job("a"), settings=Settings(unresponsive_node_timeout=600))
    assert driver.observe("a", UNRESPONSIVE).sleep(599).ran == ["a"]
    assert (driver.sleep(1).ran, driver.status["warnings"]) == (["a", "a"], [f"a: {GIVEN_UP}"])
    assert (driver.finish().phase, driver.env("a")["KUBELOOP_ATTEMPT"]) == ("Succeeded", "1")
