"""Which edits and tokens start, hold, stop or resume a run."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import call, each, job

FIX, OTHER = {"image": "fixed"}, {"params": {"new": 1}}


def ended(phase: str, **fields) -> Driver:
    """Step a has succeeded, and b has ended in this phase."""
    run = Driver(job("a"), job("b"), **fields).end("a")
    run.annotate("cancel") if phase == "Cancelled" else run.end("b", code=int(phase == "Failed"))
    assert run.phase == phase
    return run


def window(limit, **fields) -> dict:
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
    run = ended(phase, onChange=on_change).edit(**change)
    assert (run.status["run"], run.running, run.holds("Outdated")) == (number, running, outdated)


@pytest.mark.parametrize(
    ("change", "code", "number", "running"), [(OTHER, 0, 2, ["a"]), (OTHER, 1, 2, ["a"]), (FIX, 1, 1, ["b"])]
)
def test_an_edit_during_a_run_is_held_until_it_ends(change, code, number, running):
    run = Driver(job("a"), job("b")).edit(**change).end("a")
    assert (run.holds("Outdated"), run.status["runGeneration"], run.launch("b").container["image"]) == (
        True,
        1,
        "busybox",
    )
    run.end("b", code=code)
    assert (run.status["run"], run.status["runGeneration"], run.running) == (number, 2, running)


def test_an_edit_that_is_taken_back_starts_nothing():
    run = Driver(job("a")).edit(**FIX).edit(image="busybox").finish()
    assert (run.ran, run.holds("Outdated")) == (["a"], False)


def test_leaving_hold_starts_nothing_and_a_restart_does():
    run = ended("Succeeded", onChange="hold").edit(**OTHER).edit(onChange="rerun")
    assert (run.running, run.holds("Outdated"), run.holds("Ready")) == ([], True, True)
    assert (run.annotate("restart").running, run.holds("Outdated")) == (["a"], False)


def test_cancelling_never_starts_the_held_edit():
    run = Driver(job("a")).edit(**OTHER).annotate("cancel").crash()
    assert (run.phase, run.ran, run.holds("Outdated")) == ("Cancelled", ["a"], True)


def test_an_edit_before_the_run_has_begun_is_not_held():
    run = Driver(call("c", "misspelt")).edit(job("a"))
    assert (run.status["run"], run.running) == (1, ["a"])


def test_an_invalid_spec_stalls_until_it_is_mended():
    run = Driver(job("a", needs=["x"])).annotate("cancel")
    assert (run.phase, run.message) == ("Pending", "spec.steps[0].needs[0]: there is no sibling named x")
    assert (run.edit(job("a")).running, run.spec.keep_jobs.failed) == (["a"], 100)


def test_an_invalid_edit_disturbs_no_run_and_can_still_suspend_it():
    run = Driver(window(2)).edit(window(-1))
    assert (run.end("a[0]").running, run.holds("Outdated"), run.holds("Stalled")) == (["a[1]", "a[2]"], True, False)
    assert run.edit(suspend=True).finish().phase == "Suspended"
    assert (run.edit(suspend=False).finish().holds("Stalled"), len(run.ran)) == (True, 9)


@pytest.mark.parametrize(
    "limit", [lambda run, n: run.edit(window(n)), lambda run, n: run.edit(window(0), maxJobs=n)], ids=["step", "run"]
)
def test_a_limit_rises_at_once_and_lowering_it_stops_nothing(limit):
    run = Driver(window(2))
    assert len(limit(run, 6).running) == 6
    assert (len(limit(run, 1).end("a[0]").running), run.stopped, run.holds("Outdated")) == (5, [], False)
    assert (run.finish().status["run"], len(run.ran)) == (1, 9)


@pytest.mark.parametrize(
    "edited",
    [job("renamed"), window(None, parallel=False), window("<% params.new %>")],
    ids=["removed", "made sequential", "reads a new param"],
)
def test_a_held_edit_leaves_the_running_loop_its_limit(edited):
    run = Driver(window(2)).edit(edited, **OTHER).end("a[0]")
    assert (run.status["run"], run.running) == (1, ["a[1]", "a[2]"])


def test_suspend_lets_jobs_finish_and_starts_nothing():
    run = Driver(window(2, retry={"limit": 1}), job("b", needs=[]), job("c")).edit(suspend=True)
    run.end("a[0]", "b").end("a[1]", code=1).sleep(60)
    assert (run.phase, run.running, run.stopped) == ("Suspended", [], [])
    assert sorted(run.edit(suspend=False).running) == ["a[1]", "a[2]", "c"]


def test_a_cancel_runs_finally_even_while_suspended_and_a_second_one_stops_that():
    run = Driver(window(2), **{"finally": [job("f")]}).edit(suspend=True).annotate("cancel")
    assert (run.stopped, run.running, run.message) == (["a[0]", "a[1]"], ["finally.f"], "cancelling")
    assert (run.items("a")["cancelled"], run.items("a")["skipped"]) == (2, 7)
    assert (run.annotate("cancel").phase, run.stopped[-1]) == ("Cancelled", "finally.f")


def test_a_cancel_that_comes_too_late_leaves_a_success():
    run = Driver(job("a"), **{"finally": [job("f")]}).end("a").annotate("cancel").finish()
    assert run.phase == "Succeeded"


def test_a_restart_cancels_the_current_run_first():
    run = Driver(job("a", finally_=[job("f")])).annotate("restart")
    assert (run.status["run"], run.running) == (1, ["a.finally.f"])
    assert (run.end("a.finally.f").status["run"], run.running, len(set(run.keys("a")))) == (2, ["a"], 2)
    assert run.status["history"][0]["message"] == "cancelled for a restart"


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
    run = ended(phase).annotate(*verbs)
    assert (run.status["run"], run.running) == (number, running)
    assert all(run.tokens[verb] in run.status["handled"][verb] for verb in verbs)


@pytest.mark.parametrize(("verb", "ran"), [("retry", ["a"]), ("restart", ["a"]), ("cancel", [])])
def test_tokens_at_creation(verb, ran):
    run = Driver(job("a"), tokens={verb: "x"}).finish(failing("a"))
    assert (run.ran, run.status["run"], run.status["handled"]) == (ran, 1, {verb: ["x"]})


def test_a_retry_during_a_run_is_not_saved_up():
    assert Driver(job("a")).annotate("retry").finish(failing("a")).ran == ["a"]


def test_the_last_twenty_tokens_and_ten_runs_are_remembered():
    run = Driver(job("a", when="false"))
    for number in range(21):
        run.annotate(restart=str(number))
    assert run.annotate(restart="1").annotate(restart="").status["run"] == 22
    assert [past["run"] for past in run.status["history"]] == list(range(13, 23))
    assert run.annotate(restart="0").status["run"] == 23
