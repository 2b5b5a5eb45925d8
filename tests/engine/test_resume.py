"""Tests what a fix or the retry annotation runs again, and what it reuses."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, call, each, job, nest, parallel_items, step


def rerun_paths(driver: Driver, resume=lambda driver: driver.annotate("retry"), program=failing()) -> list[str]:  # noqa: B008
    """Resumes the run, and returns the paths of the programs that then run."""
    before = len(driver.ran)
    return resume(driver).finish(program).ran[before:]


def fix(driver: Driver) -> Driver:
    return driver.edit(image=f"fix-{driver.spec.generation}")


@pytest.mark.parametrize("resume", [fix, lambda driver: driver.annotate("retry")], ids=["fix", "annotation"])
def test_only_the_failed_items_run_again_through_the_same_window(resume):
    bad = [f"a[{index}]" for index in range(2, 50, 5)]
    driver = Driver(job("a", **each(50), parallel=True, maxConcurrent=3, onFailure="finish")).finish(failing(*bad))
    assert (resume(driver).running, driver.items("a")["succeeded"]) == (bad[:3], 40)
    assert (driver.finish().ran[50:], driver.read("a")) == (bad, [f"a[{index}]" for index in range(50)])
    assert (
        len(set(driver.keys(bad[0]))),
        len(driver.status["history"]),
        driver.status["steps"]["a"]["checkpointCount"],
    ) == (
        1,
        1,
        1,
    )


AFTER_BATCH = {"afterBatch": [job("t")]}
# Each case has the steps, the paths that fail at first, and the paths that the retry annotation runs again.
CASES = {
    "the step within an item": ([nest("a", job("x"), job("y"), **each(2))], ["a[1].y"], ["a[1].y"]),
    "a tolerated step stays failed": ([job("a", continueOnError=True), job("b")], ["a", "b"], ["b"]),
    "finally follows its step": ([job("a", finally_=[job("f")])], ["a"], ["a", "a.finally.f"]),
    "only the failed finally step": ([job("a", finally_=[job("f"), job("g")])], ["a.finally.g"], ["a.finally.g"]),
    "a reused batch and its afterBatch": (
        [job("a", **parallel_items("SPP"), **AFTER_BATCH)],
        ["a[2]"],
        ["a[2]", "a.afterBatch.t"],
    ),
    "only the failed afterBatch": ([job("a", **each(1), **AFTER_BATCH)], ["a.afterBatch.t"], ["a.afterBatch.t"]),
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
    driver = Driver(*steps).finish(failing(*fails))
    assert (rerun_paths(driver), driver.phase, driver.message) == (expected, "Succeeded", "")


def test_a_fix_leaves_tolerated_items_alone():
    driver = Driver(job("a", **each(2), tolerate=1), job("b")).finish(failing("a[0]", "b"))
    assert rerun_paths(driver, fix) == ["b"]


@pytest.mark.parametrize(
    "unrun",
    [job("b", when="false"), job("b", "<% 1 / 0 %>", continueOnError=True)],
    ids=["skipped", "tolerated"],
)
def test_a_second_resume_keeps_what_follows_a_step_that_did_no_work(unrun):
    driver = Driver(job("a"), unrun, job("c"), job("d")).finish(failing("a"))
    assert rerun_paths(driver, program=failing("d")) == ["a", "c", "d"]
    assert rerun_paths(driver) == ["d"]


def test_a_dependant_that_must_run_again_gets_a_new_key_even_after_a_cancel():
    driver = (
        Driver(job("a", **each(1), tolerate=1), job("b")).finish(failing("a[0]")).annotate("retry").annotate("cancel")
    )
    assert (rerun_paths(driver), len(set(driver.keys("b")))) == (["a[0]", "b"], 2)


def test_retries_and_max_iterations_are_fresh():
    driver = Driver(job("a", retry={"limit": 1}), job("w", while_="index < 3", maxIterations=2)).finish(failing("a"))
    assert rerun_paths(driver, program=failing("a")) == ["a", "a"]
    assert rerun_paths(driver) == ["a", "w[0]", "w[1]"]
    assert (rerun_paths(driver), driver.phase) == (["w[2]"], "Succeeded")


def test_an_answer_outlives_a_resume_that_never_reached_its_step():
    driver = Driver(job("a", **each(1), tolerate=1), step("w", **ask())).finish(failing("a[0]"))
    driver.answer("w", data="yes")
    driver.annotate("retry").annotate("cancel").annotate("retry").finish()
    assert (driver.phase, driver.read("w")) == ("Succeeded", "yes")


def test_the_annotation_leaves_an_edit_that_is_no_fix_held():
    driver = Driver(job("a"), onChange="hold").finish(failing("a")).edit(job("b"))
    assert (rerun_paths(driver), driver.has_condition("Outdated")) == (["a"], True)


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
    driver = Driver(call("c", "t"), templates={"t": {"steps": [job("x"), job("y")]}}).finish(failing("c.y"))
    driver.templates = later
    assert (driver.settle().phase, rerun_paths(driver), driver.launch("c.y").script) == ("Failed", ["c.y"], script)
    assert driver.status.get("warnings", [""])[0].partition(":")[0].partition(".")[0] == warning


def test_a_frozen_list_outlives_an_edit_of_its_config_map():
    loop = job("a", "<% item %>", forEach={"configMap": {"name": "m", "key": "a.txt"}})
    driver = Driver(loop, config_maps={"m": {"a.txt": b"x\ny\n"}}).finish(failing("a[1]"))
    driver.config_maps = {"m": {"a.txt": b"z\n"}}
    assert (rerun_paths(driver), driver.read("a")) == (["a[1]"], ["x", "y"])


def test_a_finally_step_gets_a_new_key_each_time_that_it_has_succeeded():
    driver = Driver(step("a", **ask(), finally_=[job("f")]))
    for _ in range(3):
        driver.annotate("cancel").finish().annotate("retry")
    assert len(set(driver.keys("a.finally.f"))) == 3
