"""Graphs of steps: needs, when, levels, onFailure and finally."""

from itertools import permutations

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import job, nest

FAILED, NEVER, STOPPED = "Failed/ExitCode", "Skipped/UpstreamFailed", "Cancelled/SiblingFailed"


def diamond():
    return job("a"), job("b"), job("c", needs=["a"]), job("d", needs=["b", "c"])


def test_steps_run_in_order_by_default():
    run = Driver(job("a"), job("b"))
    assert (run.running, run.phases, run.status["progress"]) == (["a"], {"a": "Running", "b": "Pending"}, "0/2")
    assert (run.end("a").running, run.status["progress"]) == (["b"], "1/2")
    assert (run.end("b").phase, run.status["progress"]) == ("Succeeded", "2/2")


def test_the_middle_of_a_diamond_overlaps_and_its_end_starts_once():
    run = Driver(*diamond(), job("slow", needs=[])).end("a")
    assert run.running == ["slow", "b", "c"]
    assert run.end("b", "c").running == ["slow", "d"]
    assert run.finish().ran == ["a", "slow", "b", "c", "d"]


def test_a_step_may_need_one_written_below_it():
    assert Driver(job("a", needs=["b"]), job("b", needs=[])).finish().ran == ["b", "a"]


def test_nested_steps_output_a_map():
    run = Driver(nest("g", job("a"), job("quiet", run={"output": None}), job("off", when="false"))).finish()
    assert run.read("g") == {"a": "g.a", "quiet": None, "off": None}


def test_a_false_condition_skips_the_step_and_its_finally_and_releases_dependants():
    run = Driver(job("a", when="1 > 2", finally_=[job("f")]), job("b", "<% steps.a.skipped %>")).finish()
    assert (run.phases, run.ran) == ({"a": "Skipped/When", "b": "Succeeded"}, ["b"])
    assert (run.read("b"), run.status["progress"]) == ("true", "2/2")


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
    run = Driver(*steps, onFailure=policy).end("bad", code=3)
    assert (run.running, run.message) == (left_running, "bad: exit code 3")
    assert list(run.finish().phases.values()) == phases
    assert (run.phase, run.status["steps"]["bad"]["exitCode"]) == ("Failed", 3)


def test_a_run_ends_only_once_what_it_stops_has_stopped():
    run = Driver(job("bad"), job("other", needs=[]))
    run.stops_at_once = False
    assert (run.end("bad", code=1).phase, run.message) == ("Running", "bad: exit code 1; other: stopping")
    assert run.actions.stops == [run.job_at("other")]
    assert run.end("other").phases == {"bad": FAILED, "other": "Succeeded"}


def test_continue_on_error_lets_dependants_read_the_failure():
    seen = "<% [steps.a.phase, steps.a.failed, steps.a.succeeded, steps.a.exitCode, steps.a.error, steps.a.output] %>"
    run = Driver(job("a", continueOnError=True), job("b", seen)).finish(failing("a", code=7))
    assert (run.phase, run.read("b")) == ("Succeeded", '["Failed",true,false,7,"a: exit code 7",null]')


@pytest.mark.parametrize("order", list(permutations("xyz")), ids="".join)
def test_levels_start_in_name_order_behind_a_barrier(order):
    run = Driver(job("z"), job("y", needs=[]), job("x", needs=[]), job("after-x"), levels=True)
    assert run.running == ["x", "y", "z"]
    assert run.end(order[0]).end(order[1]).running == [order[2]]
    assert run.end(order[2]).running == ["after-x"]
    points = [(p["level"], p["steps"], p["succeeded"]) for p in run.finish().status["checkpoints"]]
    assert points == [(0, ["x", "y", "z"], 3), (1, ["after-x"], 1)]


def test_a_level_that_never_started_has_no_checkpoint():
    run = Driver(nest("g", *diamond(), levels=True)).finish(failing("g.b"))
    assert [(p["level"], p["failed"]) for p in run.status["steps"]["g"]["checkpoints"]] == [(0, 0), (1, 1)]


@pytest.mark.parametrize(("cap", "first", "then"), [(0, "abc", "bc"), (1, "a", "b"), (2, "ab", "bc")])
def test_max_parallel_steps(cap, first, then):
    run = Driver(*(job(name, needs=[]) for name in "abc"), maxParallelSteps=cap)
    assert run.running == list(first)
    assert run.end("a").running == list(then)


ENDINGS = {
    "success": (lambda run: run.end("a"), "Succeeded", "Succeeded"),
    "failure": (lambda run: run.end("a", code=1), "Failed", "Failed"),
    "timeout": (lambda run: run.sleep(60), "Cancelled", "Failed"),
    "cancel": (lambda run: run.annotate("cancel"), "Cancelled", "Cancelled"),
}


@pytest.mark.parametrize(("end", "step_phase", "run_phase"), ENDINGS.values(), ids=ENDINGS)
def test_finally_runs_after_any_end_and_sees_it(end, step_phase, run_phase):
    last = job("last", "<% workflow.phase %> <% steps.a.phase %>")
    run = end(Driver(job("a", finally_=[job("f", "<% steps.a.phase %>")]), timeout="1m", **{"finally": [last]}))
    assert (run.running, run.phase) == (["a.finally.f"], "Running")
    assert run.finish().phase == run_phase
    assert (run.read("a.finally.f"), run.read("finally.last")) == (step_phase, f"{run_phase} {step_phase}")


def test_dependants_wait_for_finally():
    assert Driver(job("a", finally_=[job("f")]), job("b")).end("a").running == ["a.finally.f"]


@pytest.mark.parametrize(
    ("fails", "message"),
    [
        (["a.finally.f"], "a.finally.f: exit code 1"),
        (["a", "a.finally.f"], "a: exit code 1; then a.finally.f: exit code 1"),
    ],
)
def test_a_failed_cleanup_fails_the_step_and_stops_no_other(fails, message):
    run = Driver(job("a", finally_=[job("f"), job("g", needs=[])]), job("b")).finish(failing(*fails))
    assert (run.phases, run.message) == ({"a": FAILED, "b": NEVER}, message)
    assert run.read("a.finally.g", "phase") == "Succeeded"


def test_a_step_named_finally_does_not_collide_with_the_cleanup():
    run = Driver(nest("g", nest("finally", job("f")), finally_=[job("f")])).finish()
    assert len(set(run.keys("g.finally.f"))) == 2


def test_max_jobs_holds_steps_back_and_says_so():
    run = Driver(*(job(name, needs=[]) for name in "abc"), maxJobs=2)
    assert (run.running, run.message) == (["a", "b"], "c: waiting for a Job slot: maxJobs is 2")
    assert (run.end("b").running, run.message) == (["a", "c"], "")
