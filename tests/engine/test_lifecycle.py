"""Tests which edits and tokens start, hold, stop or resume a run."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import call, each, job

FIX, OTHER = {"image": "fixed"}, {"params": {"new": 1}}  # An edit that is a fix, and one that is not.


def ended(phase: str, **fields) -> Driver:
    """A run that has ended in this phase at step b, after step a succeeded."""
    driver = Driver(job("a"), job("b"), **fields).end("a")
    driver.annotate("cancel") if phase == "Cancelled" else driver.end("b", code=int(phase == "Failed"))
    assert driver.phase == phase
    return driver


def parallel_loop(limit, **fields) -> dict:
    return job("a", **each(9), **{"parallel": True, "maxConcurrent": limit} | fields)


@pytest.mark.parametrize(
    ("phase", "on_change", "change", "number", "running", "outdated"),
    [
        ("Succeeded", "rerun", {}, 1, [], False),
        ("Succeeded", "rerun", {"maxJobs": 5, "keepJobs": {"failed": 1}, "onChange": "hold"}, 1, [], False),
        ("Failed", "rerun", {"suspend": True}, 1, [], False),
        ("Succeeded", "rerun", FIX, 2, ["a"], False),
        ("Succeeded", "rerun", OTHER, 2, ["a"], False),
        ("Succeeded", "hold", FIX, 1, [], True),
        ("Failed", "rerun", FIX, 1, ["b"], True),
        ("Failed", "hold", FIX, 1, ["b"], True),
        ("Failed", "rerun", {"timeout": "1h", "pod": {"hostname": "h"}}, 1, ["b"], True),
        ("Failed", "rerun", {"timeout": "1h"}, 1, ["b"], False),
        ("Failed", "rerun", OTHER, 2, ["a"], False),
        ("Failed", "hold", OTHER, 1, [], True),
        ("Cancelled", "rerun", FIX, 2, ["a"], False),
    ],
)
def test_an_edit_after_the_end(phase, on_change, change, number, running, outdated):
    driver = ended(phase, onChange=on_change).edit(**change)
    assert (driver.status["run"], driver.running, driver.has_condition("Outdated")) == (number, running, outdated)


@pytest.mark.parametrize(
    ("change", "code", "number", "running"), [(OTHER, 0, 2, ["a"]), (OTHER, 1, 2, ["a"]), (FIX, 1, 1, ["b"])]
)
def test_an_edit_during_a_run_is_held_until_it_ends(change, code, number, running):
    driver = Driver(job("a"), job("b")).edit(**change).end("a")
    assert (
        driver.has_condition("Outdated"),
        driver.status["runGeneration"],
        driver.launch("b").container["image"],
    ) == (True, 1, "busybox")
    driver.end("b", code=code)
    assert (driver.status["run"], driver.status["runGeneration"], driver.running) == (number, 2, running)


def test_an_edit_that_is_taken_back_starts_nothing():
    driver = Driver(job("a")).edit(**FIX).edit(image="busybox").finish()
    assert (driver.ran, driver.has_condition("Outdated")) == (["a"], False)


def test_leaving_hold_starts_nothing_and_a_restart_does():
    driver = ended("Succeeded", onChange="hold").edit(**OTHER).edit(onChange="rerun")
    assert (driver.running, driver.has_condition("Outdated"), driver.has_condition("Ready")) == ([], True, True)
    assert (driver.annotate("restart").running, driver.has_condition("Outdated")) == (["a"], False)


def test_cancelling_never_starts_the_held_edit():
    driver = Driver(job("a")).edit(**OTHER).annotate("cancel").crash()
    assert (driver.phase, driver.ran, driver.has_condition("Outdated")) == ("Cancelled", ["a"], True)


def test_an_edit_before_the_run_has_begun_is_not_held():
    driver = Driver(call("c", "misspelt")).edit(job("a"))
    assert (driver.status["run"], driver.running) == (1, ["a"])


def test_an_invalid_spec_stalls_until_it_is_corrected():
    driver = Driver(job("a", needs=["x"])).annotate("cancel")
    assert (driver.phase, driver.message) == ("Pending", "spec.steps[0].needs[0]: there is no sibling named x")
    assert (driver.edit(job("a")).running, driver.spec.keep_jobs.failed) == (["a"], 100)


def test_an_invalid_edit_disturbs_no_run_and_can_still_suspend_it():
    driver = Driver(parallel_loop(2)).edit(parallel_loop(-1))
    assert (driver.end("a[0]").running, driver.has_condition("Outdated"), driver.has_condition("Stalled")) == (
        ["a[1]", "a[2]"],
        True,
        False,
    )
    assert driver.edit(suspend=True).finish().phase == "Suspended"
    assert (driver.edit(suspend=False).finish().has_condition("Stalled"), len(driver.ran)) == (True, 9)


@pytest.mark.parametrize(
    "limit",
    [lambda driver, n: driver.edit(parallel_loop(n)), lambda driver, n: driver.edit(parallel_loop(0), maxJobs=n)],
    ids=["step", "run"],
)
def test_a_limit_rises_at_once_and_lowering_it_stops_nothing(limit):
    driver = Driver(parallel_loop(2))
    assert len(limit(driver, 6).running) == 6
    assert (len(limit(driver, 1).end("a[0]").running), driver.stopped, driver.has_condition("Outdated")) == (
        5,
        [],
        False,
    )
    assert (driver.finish().status["run"], len(driver.ran)) == (1, 9)


@pytest.mark.parametrize(
    "edited",
    [job("renamed"), parallel_loop(None, parallel=False), parallel_loop("<% params.new %>")],
    ids=["removed", "made sequential", "reads a new param"],
)
def test_a_held_edit_leaves_the_running_loop_its_limit(edited):
    driver = Driver(parallel_loop(2)).edit(edited, **OTHER).end("a[0]")
    assert (driver.status["run"], driver.running) == (1, ["a[1]", "a[2]"])


def test_suspend_lets_jobs_finish_and_starts_nothing():
    driver = Driver(parallel_loop(2, retry={"limit": 1}), job("b", needs=[]), job("c")).edit(suspend=True)
    driver.end("a[0]", "b").end("a[1]", code=1).sleep(60)
    assert (driver.phase, driver.running, driver.stopped) == ("Suspended", [], [])
    assert sorted(driver.edit(suspend=False).running) == ["a[1]", "a[2]", "c"]


def test_a_cancel_runs_finally_even_while_suspended_and_a_second_one_stops_that():
    driver = Driver(parallel_loop(2), **{"finally": [job("f")]}).edit(suspend=True).annotate("cancel")
    assert (driver.stopped, driver.running, driver.message) == (["a[0]", "a[1]"], ["finally.f"], "cancelling")
    assert (driver.items("a")["cancelled"], driver.items("a")["skipped"]) == (2, 7)
    assert (driver.annotate("cancel").phase, driver.stopped[-1]) == ("Cancelled", "finally.f")


def test_a_cancel_that_comes_too_late_leaves_a_success():
    driver = Driver(job("a"), **{"finally": [job("f")]}).end("a").annotate("cancel").finish()
    assert driver.phase == "Succeeded"


def test_a_restart_cancels_the_current_run_first():
    driver = Driver(job("a", finally_=[job("f")])).annotate("restart")
    assert (driver.status["run"], driver.running) == (1, ["a.finally.f"])
    assert (driver.end("a.finally.f").status["run"], driver.running, len(set(driver.keys("a")))) == (2, ["a"], 2)
    assert driver.status["history"][0]["message"] == "cancelled for a restart"


@pytest.mark.parametrize(
    ("phase", "verbs", "number", "running"),
    [
        ("Failed", ["retry"], 1, ["b"]),
        ("Cancelled", ["retry"], 1, ["b"]),
        ("Succeeded", ["retry"], 1, []),
        ("Succeeded", ["cancel"], 1, []),
        ("Succeeded", ["restart"], 2, ["a"]),
        ("Failed", ["retry", "restart"], 2, ["a"]),
        ("Failed", ["retry", "restart", "cancel"], 1, []),
    ],
)
def test_tokens_after_the_end(phase, verbs, number, running):
    driver = ended(phase).annotate(*verbs)
    assert (driver.status["run"], driver.running) == (number, running)
    assert all(driver.tokens[verb] in driver.status["handled"][verb] for verb in verbs)


@pytest.mark.parametrize(("verb", "ran"), [("retry", ["a"]), ("restart", ["a"]), ("cancel", [])])
def test_tokens_at_creation(verb, ran):
    driver = Driver(job("a"), tokens={verb: "x"}).finish(failing("a"))
    assert (driver.ran, driver.status["run"], driver.status["handled"]) == (ran, 1, {verb: ["x"]})


def test_a_retry_during_a_run_is_not_saved_up():
    assert Driver(job("a")).annotate("retry").finish(failing("a")).ran == ["a"]


def test_the_last_twenty_tokens_and_ten_runs_are_remembered():
    driver = Driver(job("a", when="false"))
    for number in range(21):
        driver.annotate(restart=str(number))
    assert driver.annotate(restart="1").annotate(restart="").status["run"] == 22
    assert [past_run["run"] for past_run in driver.status["history"]] == list(range(13, 23))
    assert driver.annotate(restart="0").status["run"] == 23
