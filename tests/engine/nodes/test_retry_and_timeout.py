"""retry, and the three timeouts."""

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
    run, seen = Driver(job("a", retry=policy)), []
    run.finish(lambda launch: seen.append(run.now - START) or exited(75))
    assert (seen, run.phases) == (starts, {"a": "Failed/ExitCode"})
    assert [int(launch.variables["KUBELOOP_ATTEMPT"]) for launch in run.launches] == list(range(1, len(starts) + 1))
    assert (len(set(run.keys("a"))), run.status["steps"]["a"].get("attempts", 1)) == (1, len(starts))


def test_the_count_and_the_delay_survive_a_restart():
    run = Driver(job("a", retry={"limit": 1, "delay": "1m"})).end("a", code=1).sleep(59).crash()
    assert run.message == "a: attempt 2 of 2 starts at 2027-01-15T08:01:00Z, after a: exit code 1"
    assert run.sleep(1).crash().end("a", code=1).phase == "Failed"


def test_a_cancel_ends_the_delay():
    run = Driver(job("a", retry={"limit": 1})).end("a", code=1).annotate("cancel")
    assert (run.phases, run.ran) == ({"a": "Cancelled/Cancelled"}, ["a"])


def test_a_whole_body_runs_again_and_only_what_succeeded_gets_a_new_key():
    run = Driver(nest("g", job("a"), job("b", **each(2)), retry={"limit": 1}))
    run.finish(lambda launch: exited(1) if run.ran == ["g.a", "g.b[0]", "g.b[1]"] else echo(launch))
    assert (run.phase, run.ran) == ("Succeeded", ["g.a", "g.b[0]", "g.b[1]"] * 2)
    assert [len(set(run.keys(path))) for path in ("g.a", "g.b[0]", "g.b[1]")] == [2, 2, 1]


def test_other_items_in_a_later_attempt_get_other_keys():
    run = Driver(nest("g", job("list"), job("b", **each("<% steps.list.output %>")), retry={"limit": 1}))
    run.observe("g.list", exited(0, ["x"])).end("g.b[0]", code=1).sleep(1).observe("g.list", exited(0, ["y"]))
    assert (run.env("g.b[0]")["LOOP_ITEM"], len(set(run.keys("g.b[0]")))) == ("y", 2)


def test_retries_that_need_no_job_are_spread_over_passes():
    run = Driver(job("a", "<% params.p.x %>", retry={"limit": 10**9, "delay": "0s"}), params={"p": 1}, suspend=True)
    run.settle = lambda: run
    run.edit(suspend=False).reconcile()
    assert run.status["steps"]["a"]["attempts"] <= context.WORK_PER_DECISION + 2


def test_timeout_counts_from_when_the_program_starts():
    run = Driver(job("a", timeout="10s", **ask()))
    run.new_job, run.stops_at_once = Observation(Stage.PENDING), False
    run.sleep(100).answer("a")
    assert run.sleep(100).observe("a", Observation(Stage.RUNNING)).sleep(9).crash().actions.stops == []
    assert run.sleep(1).message == "a: timed out after 10s; a: stopping"
    run.observe("a", Observation(Stage.LOST, last_lines="busy"))
    assert (run.phases, run.message) == ({"a": "Failed/Timeout"}, "a: timed out after 10s: busy")


def test_a_program_never_seen_running_starts_the_clock():
    run = Driver(nest("g", job("a"), step("nap", wait={"duration": "1h"}), timeout="10s"), suspend=True)
    run.new_job = Observation(Stage.PENDING)
    assert run.edit(suspend=False).end("g.a").sleep(10).phases == {"g": "Failed/Timeout"}


def test_what_ended_while_nobody_looked_ended_in_time():
    run = Driver(job("a", timeout="10s"))
    run.now += 60
    assert run.end("a").phase == "Succeeded"


def test_timeout_is_for_each_attempt_of_each_item():
    run = Driver(job("a", **each(2), timeout="10s", retry={"limit": 1})).sleep(20).end("a[0]").sleep(9)
    assert (run.ran, run.stopped, run.running) == (["a[0]", "a[0]", "a[1]"], ["a[0]"], ["a[1]"])


def test_total_timeout_covers_all_items_and_is_neither_retried_nor_tolerated():
    loop = job("a", **each(3), totalTimeout="10s", retry={"limit": 5}, continueOnError=True)
    run = Driver(loop).sleep(6).end("a[0]").sleep(4)
    assert (run.phases, run.ran) == ({"a": "Failed/Timeout"}, ["a[0]", "a[1]"])
    assert [result["phase"] for result in run.read("a", "results")] == ["Succeeded", "Cancelled", "Skipped"]


@pytest.mark.parametrize("suspend", [False, True])
def test_the_clock_of_a_run_goes_on_through_waits_and_suspension(suspend):
    run = Driver(step("a", **ask()), timeout="1h").edit(suspend=suspend).sleep(3600)
    assert (run.phase, run.message, run.phases) == ("Failed", "timed out after 1h", {"a": "Cancelled/Timeout"})


def test_exit_codes_reach_a_retry_around_nested_steps():
    run = Driver(nest("g", job("a"), retry={"limit": 1, "exitCodes": [75]})).finish(failing("g.a", code=75))
    assert run.ran == ["g.a", "g.a"]
