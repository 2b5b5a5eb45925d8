"""What a fix or a retry annotation runs again, and what it keeps."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, call, each, flagged, job, nest, step


def again(run: Driver, resume=lambda run: run.annotate("retry"), program=failing()) -> list[str]:  # noqa: B008
    """The programs that a resume runs."""
    before = len(run.ran)
    return resume(run).finish(program).ran[before:]


def fix(run: Driver) -> Driver:
    return run.edit(image=f"fix-{run.spec.generation}")


@pytest.mark.parametrize("resume", [fix, lambda run: run.annotate("retry")], ids=["fix", "annotation"])
def test_only_the_failed_items_run_again_through_the_same_window(resume):
    bad = [f"a[{index}]" for index in range(2, 50, 5)]
    run = Driver(job("a", **each(50), parallel=True, maxConcurrent=3, onFailure="finish")).finish(failing(*bad))
    assert (resume(run).running, run.items("a")["succeeded"]) == (bad[:3], 40)
    assert (run.finish().ran[50:], run.read("a")) == (bad, [f"a[{index}]" for index in range(50)])
    assert (len(set(run.keys(bad[0]))), len(run.status["history"]), run.status["steps"]["a"]["checkpointCount"]) == (
        1,
        1,
        1,
    )


TICK = {"afterBatch": [job("t")]}
CASES = {
    "the step within an item": ([nest("a", job("x"), job("y"), **each(2))], ["a[1].y"], ["a[1].y"]),
    "a tolerated step stays failed": ([job("a", continueOnError=True), job("b")], ["a", "b"], ["b"]),
    "finally follows its step": ([job("a", finally_=[job("f")])], ["a"], ["a", "a.finally.f"]),
    "only the failed cleanup": ([job("a", finally_=[job("f"), job("g")])], ["a.finally.g"], ["a.finally.g"]),
    "a kept batch keeps its afterBatch": ([job("a", **flagged("SPP"), **TICK)], ["a[2]"], ["a[2]", "a.afterBatch.t"]),
    "only the failed afterBatch": ([job("a", **each(1), **TICK)], ["a.afterBatch.t"], ["a.afterBatch.t"]),
    "a while goes on": ([job("a", while_="index < 3")], ["a[1]"], ["a[1]", "a[2]"]),
    "tolerated items, then dependants": (
        [job("a", **each(3), tolerate=1), job("b"), job("unrelated", needs=[])],
        ["a[1]"],
        ["a[1]", "b"],
    ),
    "tolerated items of an inner loop": (
        [nest("a", job("x"), job("in", **each(2), tolerate=1), job("y"), **each(2))],
        ["a[1].in[0]"],
        ["a[1].in[0]", "a[1].y"],
    ),
    "tolerated items in afterBatch": (
        [job("a", **each(1), afterBatch=[job("t", **each(2), tolerate=1)])],
        ["a.afterBatch.t[0]"],
        ["a.afterBatch.t[0]"],
    ),
    "tolerated items in finally": (
        [job("a", finally_=[job("f", **each(2), tolerate=1)])],
        ["a.finally.f[0]"],
        ["a.finally.f[0]"],
    ),
    "a break stands": ([job("a", **each(5), tolerate=1, breakWhen="index == 1")], ["a[0]"], ["a[0]"]),
}


@pytest.mark.parametrize(("steps", "fails", "expected"), CASES.values(), ids=CASES)
def test_what_the_annotation_runs_again(steps, fails, expected):
    run = Driver(*steps).finish(failing(*fails))
    assert (again(run), run.phase, run.message) == (expected, "Succeeded", "")


def test_a_fix_leaves_tolerated_items_alone():
    run = Driver(job("a", **each(2), tolerate=1), job("b")).finish(failing("a[0]", "b"))
    assert again(run, fix) == ["b"]


@pytest.mark.parametrize(
    "unrun",
    [job("b", when="false"), job("b", "<% 1 / 0 %>", continueOnError=True)],
    ids=["skipped", "tolerated"],
)
def test_a_second_resume_keeps_what_follows_a_step_that_did_no_work(unrun):
    run = Driver(job("a"), unrun, job("c"), job("d")).finish(failing("a"))
    assert again(run, program=failing("d")) == ["a", "c", "d"]
    assert again(run) == ["d"]


def test_a_dependant_that_must_run_again_gets_a_new_key_even_after_a_cancel():
    run = Driver(job("a", **each(1), tolerate=1), job("b")).finish(failing("a[0]")).annotate("retry").annotate("cancel")
    assert (again(run), len(set(run.keys("b")))) == (["a[0]", "b"], 2)


def test_retries_and_max_iterations_are_fresh():
    run = Driver(job("a", retry={"limit": 1}), job("w", while_="index < 3", maxIterations=2)).finish(failing("a"))
    assert again(run, program=failing("a")) == ["a", "a"]
    assert again(run) == ["a", "w[0]", "w[1]"]
    assert (again(run), run.phase) == (["w[2]"], "Succeeded")


def test_an_answer_outlives_a_resume_that_never_reached_its_step():
    run = Driver(job("a", **each(1), tolerate=1), step("w", **ask())).finish(failing("a[0]"))
    run.answer("w", data="yes")
    run.annotate("retry").annotate("cancel").annotate("retry").finish()
    assert (run.phase, run.read("w")) == ("Succeeded", "yes")


def test_the_annotation_leaves_an_edit_that_is_no_fix_held():
    run = Driver(job("a"), onChange="hold").finish(failing("a")).edit(job("b"))
    assert (again(run), run.holds("Outdated")) == (["a"], True)


@pytest.mark.parametrize(
    ("later", "script", "warning"),
    [
        ({"t": {"steps": [job("x"), job("y", run={"script": "fixed"})]}}, "fixed", ""),
        ({"t": {"steps": [job("y", run={"script": "fixed"})]}}, "true", "template t has changed by more than a fix"),
        ({"t": {"steps": []}}, "true", "template t is invalid"),
        ({}, "true", ""),
    ],
    ids=["a fix", "more than a fix", "invalid", "deleted"],
)
def test_the_annotation_takes_only_fixes_to_templates(later, script, warning):
    run = Driver(call("c", "t"), templates={"t": {"steps": [job("x"), job("y")]}}).finish(failing("c.y"))
    run.templates = later
    assert (run.settle().phase, again(run), run.launch("c.y").script) == ("Failed", ["c.y"], script)
    assert run.status.get("warnings", [""])[0].partition(":")[0].partition(".")[0] == warning


def test_a_frozen_list_outlives_an_edit_of_its_config_map():
    loop = job("a", "<% item %>", forEach={"configMap": {"name": "m", "key": "a.txt"}})
    run = Driver(loop, config_maps={"m": {"a.txt": b"x\ny\n"}}).finish(failing("a[1]"))
    run.config_maps = {"m": {"a.txt": b"z\n"}}
    assert (again(run), run.read("a")) == (["a[1]"], ["x", "y"])


def test_a_cleanup_gets_a_new_key_each_time_that_it_has_succeeded():
    run = Driver(step("a", **ask(), finally_=[job("f")]))
    for _ in range(3):
        run.annotate("cancel").finish().annotate("retry")
    assert len(set(run.keys("a.finally.f"))) == 3
