"""Tests graphs of steps: `needs`, `when`, `levels`, `onFailure` and `finally`."""

from itertools import permutations

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import job, nest

FAILED, NEVER, STOPPED = "Failed/ExitCode", "Skipped/UpstreamFailed", "Cancelled/SiblingFailed"


def diamond():
    return job("a"), job("b"), job("c", needs=["a"]), job("d", needs=["b", "c"])


def test_steps_run_in_order_by_default():
    driver = Driver(job("a"), job("b"))
    assert (driver.running, driver.phases, driver.status["progress"]) == (
        ["a"],
        {"a": "Running", "b": "Pending"},
        "0/2",
    )
    assert (driver.end("a").running, driver.status["progress"]) == (["b"], "1/2")
    assert (driver.end("b").phase, driver.status["progress"]) == ("Succeeded", "2/2")


def test_the_middle_of_a_diamond_overlaps_and_its_end_starts_once():
    driver = Driver(*diamond(), job("slow", needs=[])).end("a")
    assert driver.running == ["slow", "b", "c"]
    assert driver.end("b", "c").running == ["slow", "d"]
    assert driver.finish().ran == ["a", "slow", "b", "c", "d"]


def test_a_step_may_need_one_written_below_it():
    assert Driver(job("a", needs=["b"]), job("b", needs=[])).finish().ran == ["b", "a"]


def test_nested_steps_output_a_map():
    driver = Driver(nest("g", job("a"), job("quiet", run={"output": None}), job("off", when="false"))).finish()
    assert driver.read("g") == {"a": "g.a", "quiet": None, "off": None}


def test_a_false_condition_skips_the_step_and_its_finally_and_releases_dependants():
    driver = Driver(job("a", when="1 > 2", finally_=[job("f")]), job("b", "<% steps.a.skipped %>")).finish()
    assert (driver.phases, driver.ran) == ({"a": "Skipped/When", "b": "Succeeded"}, ["b"])
    assert (driver.read("b"), driver.status["progress"]) == ("true", "2/2")


@pytest.mark.parametrize(
    ("policy", "left_running", "phases"),
    [
        (None, [], [FAILED, NEVER, STOPPED, NEVER]),
        ("cancel", [], [FAILED, NEVER, STOPPED, NEVER]),
        ("drain", ["other"], [FAILED, NEVER, "Succeeded", NEVER]),
        ("finish", ["other"], [FAILED, NEVER, "Succeeded", "Succeeded"]),
    ],
)
def test_on_failure(policy, left_running, phases):
    steps = job("bad"), job("next", finally_=[job("f")]), job("other", needs=[]), job("later")
    driver = Driver(*steps, onFailure=policy).end("bad", code=3)
    assert (driver.running, driver.message) == (left_running, "bad: exit code 3")
    assert list(driver.finish().phases.values()) == phases
    assert (driver.phase, driver.status["steps"]["bad"]["exitCode"]) == ("Failed", 3)


def test_a_run_ends_only_once_what_it_stops_has_stopped():
    driver = Driver(job("bad"), job("other", needs=[]))
    driver.stops_at_once = False
    assert (driver.end("bad", code=1).phase, driver.message) == ("Running", "bad: exit code 1; other: stopping")
    assert driver.actions.stops == [driver.job_at("other")]
    assert driver.end("other").phases == {"bad": FAILED, "other": "Succeeded"}


def test_continue_on_error_lets_dependants_read_the_failure():
    seen = "<% [steps.a.phase, steps.a.failed, steps.a.succeeded, steps.a.exitCode, steps.a.error, steps.a.output] %>"
    driver = Driver(job("a", continueOnError=True), job("b", seen)).finish(failing("a", code=7))
    assert (driver.phase, driver.read("b")) == ("Succeeded", '["Failed",true,false,7,"a: exit code 7",null]')


@pytest.mark.parametrize("order", list(permutations("xyz")), ids="".join)
def test_levels_start_in_name_order_behind_a_barrier(order):
    driver = Driver(job("z"), job("y", needs=[]), job("x", needs=[]), job("after-x"), levels=True)
    assert driver.running == ["x", "y", "z"]
    assert driver.end(order[0]).end(order[1]).running == [order[2]]
    assert driver.end(order[2]).running == ["after-x"]
    points = [(p["level"], p["steps"], p["succeeded"]) for p in driver.finish().status["checkpoints"]]
    assert points == [(0, ["x", "y", "z"], 3), (1, ["after-x"], 1)]


def test_a_level_that_never_started_has_no_checkpoint():
    driver = Driver(nest("g", *diamond(), levels=True)).finish(failing("g.b"))
    assert [(p["level"], p["failed"]) for p in driver.status["steps"]["g"]["checkpoints"]] == [(0, 0), (1, 1)]


@pytest.mark.parametrize(("cap", "first", "then"), [(0, "abc", "bc"), (1, "a", "b"), (2, "ab", "bc")])
def test_max_parallel_steps(cap, first, then):
    driver = Driver(*(job(name, needs=[]) for name in "abc"), maxParallelSteps=cap)
    assert driver.running == list(first)
    assert driver.end("a").running == list(then)


ENDINGS = {
    "success": (lambda driver: driver.end("a"), "Succeeded", "Succeeded"),
    "failure": (lambda driver: driver.end("a", code=1), "Failed", "Failed"),
    "timeout": (lambda driver: driver.sleep(60), "Cancelled", "Failed"),
    "cancel": (lambda driver: driver.annotate("cancel"), "Cancelled", "Cancelled"),
}


@pytest.mark.parametrize(("end", "step_phase", "run_phase"), ENDINGS.values(), ids=ENDINGS)
def test_finally_runs_after_any_end_and_sees_it(end, step_phase, run_phase):
    last = job("last", "<% workflow.phase %> <% steps.a.phase %>")
    driver = end(Driver(job("a", finally_=[job("f", "<% steps.a.phase %>")]), timeout="1m", **{"finally": [last]}))
    assert (driver.running, driver.phase) == (["a.finally.f"], "Running")
    assert driver.finish().phase == run_phase
    assert (driver.read("a.finally.f"), driver.read("finally.last")) == (step_phase, f"{run_phase} {step_phase}")


def test_dependants_wait_for_finally():
    assert Driver(job("a", finally_=[job("f")]), job("b")).end("a").running == ["a.finally.f"]


@pytest.mark.parametrize(
    ("fails", "message"),
    [
        (["a.finally.f"], "a.finally.f: exit code 1"),
        (["a", "a.finally.f"], "a: exit code 1; then a.finally.f: exit code 1"),
    ],
)
def test_a_failed_finally_step_fails_its_owner_and_stops_no_other(fails, message):
    driver = Driver(job("a", finally_=[job("f"), job("g", needs=[])]), job("b")).finish(failing(*fails))
    assert (driver.phases, driver.message) == ({"a": FAILED, "b": NEVER}, message)
    assert driver.read("a.finally.g", "phase") == "Succeeded"


def test_a_step_named_finally_does_not_collide_with_the_finally_field():
    driver = Driver(nest("g", nest("finally", job("f")), finally_=[job("f")])).finish()
    assert len(set(driver.keys("g.finally.f"))) == 2


def test_max_jobs_holds_steps_back_and_says_so():
    driver = Driver(*(job(name, needs=[]) for name in "abc"), maxJobs=2)
    assert (driver.running, driver.message) == (["a", "b"], "c: waiting for a Job slot: maxJobs is 2")
    assert (driver.end("b").running, driver.message) == (["a", "c"], "")
