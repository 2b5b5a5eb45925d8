"""Tests `retry`, `timeout`, `totalTimeout` and the Workflow's `timeout`."""

import pytest

from kubeloop.engine import context
from kubeloop.engine.facts import Observation, Stage
from tests.engine.driver import START, Driver, echo, exited, failing
from tests.engine.specs import ask, each, job, nest, step


@pytest.mark.parametrize(
    ("policy", "starts"),
    [
        ({"limit": 0}, [0]),
        ({"limit": 3}, [0, 1, 3, 7]),
        ({"limit": 3, "delay": "10s", "factor": 3, "maxDelay": "1m"}, [0, 10, 40, 100]),
        ({"limit": 2, "delay": "<% '500ms' %>", "factor": 1}, [0, 0.5, 1]),
        ({"limit": 2, "factor": 1e300}, [0, 1, 301]),
        ({"limit": 1, "exitCodes": [75]}, [0, 1]),
        ({"limit": 1, "exitCodes": [1]}, [0]),
        ({"limit": 1, "delay": "<% 5 %>"}, [0]),
    ],
)
def test_when_attempts_start(policy, starts):
    driver, started_at = Driver(job("a", retry=policy)), []
    driver.finish(lambda launch: started_at.append(driver.now - START) or exited(75))
    assert (started_at, driver.phases) == (starts, {"a": "Failed/ExitCode"})
    assert [int(launch.variables["KUBELOOP_ATTEMPT"]) for launch in driver.launches] == list(range(1, len(starts) + 1))
    assert (len(set(driver.keys("a"))), driver.status["steps"]["a"].get("attempts", 1)) == (1, len(starts))


def test_the_count_and_the_delay_survive_a_restart():
    driver = Driver(job("a", retry={"limit": 1, "delay": "1m"})).end("a", code=1).sleep(59).crash()
    assert driver.message == "a: attempt 2 of 2 starts at 2027-01-15T08:01:00Z, after a: exit code 1"
    assert driver.sleep(1).crash().end("a", code=1).phase == "Failed"


def test_a_cancel_ends_the_delay():
    driver = Driver(job("a", retry={"limit": 1})).end("a", code=1).annotate("cancel")
    assert (driver.phases, driver.ran) == ({"a": "Cancelled/Cancelled"}, ["a"])


def test_a_whole_body_runs_again_and_only_what_succeeded_gets_a_new_key():
    driver = Driver(nest("g", job("a"), job("b", **each(2)), retry={"limit": 1}))
    driver.finish(lambda launch: exited(1) if driver.ran == ["g.a", "g.b[0]", "g.b[1]"] else echo(launch))
    assert (driver.phase, driver.ran) == ("Succeeded", ["g.a", "g.b[0]", "g.b[1]"] * 2)
    assert [len(set(driver.keys(path))) for path in ("g.a", "g.b[0]", "g.b[1]")] == [2, 2, 1]


def test_other_items_in_a_later_attempt_get_other_keys():
    driver = Driver(nest("g", job("list"), job("b", **each("<% steps.list.output %>")), retry={"limit": 1}))
    driver.observe("g.list", exited(0, ["x"])).end("g.b[0]", code=1).sleep(1).observe("g.list", exited(0, ["y"]))
    assert (driver.env("g.b[0]")["LOOP_ITEM"], len(set(driver.keys("g.b[0]")))) == ("y", 2)


def test_retries_that_need_no_job_are_spread_over_decisions():
    driver = Driver(job("a", "<% params.p.x %>", retry={"limit": 10**9, "delay": "0s"}), params={"p": 1}, suspend=True)
    driver.settle = lambda: driver
    driver.edit(suspend=False).reconcile()
    assert driver.status["steps"]["a"]["attempts"] <= context.WORK_PER_DECISION + 2


def test_timeout_counts_from_when_the_program_starts():
    driver = Driver(job("a", timeout="10s", **ask()))
    driver.new_job, driver.stops_at_once = Observation(Stage.PENDING), False
    driver.sleep(100).answer("a")
    assert driver.sleep(100).observe("a", Observation(Stage.RUNNING)).sleep(9).crash().actions.stops == []
    assert driver.sleep(1).message == "a: timed out after 10s; a: stopping"
    driver.observe("a", Observation(Stage.LOST, last_lines="busy"))
    assert (driver.phases, driver.message) == ({"a": "Failed/Timeout"}, "a: timed out after 10s: busy")


def test_a_program_never_seen_running_starts_the_clock():
    driver = Driver(nest("g", job("a"), step("nap", wait={"duration": "1h"}), timeout="10s"), suspend=True)
    driver.new_job = Observation(Stage.PENDING)
    assert driver.edit(suspend=False).end("g.a").sleep(10).phases == {"g": "Failed/Timeout"}


def test_a_program_that_ended_while_the_operator_was_down_has_not_timed_out():
    driver = Driver(job("a", timeout="10s"))
    driver.now += 60
    assert driver.end("a").phase == "Succeeded"


def test_timeout_is_for_each_attempt_of_each_item():
    driver = Driver(job("a", **each(2), timeout="10s", retry={"limit": 1})).sleep(20).end("a[0]").sleep(9)
    assert (driver.ran, driver.stopped, driver.running) == (["a[0]", "a[0]", "a[1]"], ["a[0]"], ["a[1]"])


def test_total_timeout_covers_all_items_and_is_neither_retried_nor_tolerated():
    loop = job("a", **each(3), totalTimeout="10s", retry={"limit": 5}, continueOnError=True)
    driver = Driver(loop).sleep(6).end("a[0]").sleep(4)
    assert (driver.phases, driver.ran) == ({"a": "Failed/Timeout"}, ["a[0]", "a[1]"])
    assert [result["phase"] for result in driver.read("a", "results")] == ["Succeeded", "Cancelled", "Skipped"]


@pytest.mark.parametrize("suspend", [False, True])
def test_the_clock_of_a_run_goes_on_through_waits_and_suspension(suspend):
    driver = Driver(step("a", **ask()), timeout="1h").edit(suspend=suspend).sleep(3600)
    assert (driver.phase, driver.message, driver.phases) == ("Failed", "timed out after 1h", {"a": "Cancelled/Timeout"})


def test_exit_codes_reach_a_retry_around_nested_steps():
    driver = Driver(nest("g", job("a"), retry={"limit": 1, "exitCodes": [75]})).finish(failing("g.a", code=75))
    assert driver.ran == ["g.a", "g.a"]
