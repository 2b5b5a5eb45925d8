"""Tests a fix to a step that has already succeeded, and the retry-step annotation."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, call, each, job, nest

FIXED = {"script": "fixed"}


def outdated(driver):
    """False, or the Outdated condition's reason and the start of its message."""
    found = next(each for each in driver.status["conditions"] if each["type"] == "Outdated")
    return found["status"] == "True" and (found["reason"], found["message"].partition(" edited")[0])


def retry_step(driver, steps):
    """Retries these steps to the end of the run. Afterwards `driver.ran` holds only what ran again."""
    driver.launches.clear()
    return driver.annotate(**{"retry-step": f"{steps}:{driver.state.run.resume_count}:x"}).finish()


def test_the_success_is_kept_and_named_until_the_step_runs_again():
    driver = Driver(job("lint"), job("build"), job("deploy"), job("docs", needs=[]), onFailure="finish")
    driver.finish(failing("deploy"))
    driver.edit(job("lint"), job("build", run=FIXED), job("deploy", run=FIXED), job("docs", needs=[])).finish()
    assert (driver.has_condition("Ready"), driver.ran.count("build")) == (True, 1)
    assert outdated(driver) == ("SucceededBeforeEdit", "build was")
    assert driver.status["warnings"][0].startswith("build was edited after it ran")

    first_key = driver.keys("build")
    retry_step(driver, "build")
    assert (driver.ran, driver.launch("build").script) == (["build", "deploy"], "fixed")
    assert (driver.phase, driver.status["run"], outdated(driver), driver.status.get("warnings")) == (
        "Succeeded",
        1,
        False,
        None,
    )
    assert driver.keys("build") != first_key


@pytest.mark.parametrize(
    "change", [{"image": "new"}, {"pod": {"serviceAccountName": "new"}}, {"defaults": {"env": [{"name": "A"}]}}]
)
def test_what_steps_inherit_counts_too_and_a_revert_clears_it(change):
    driver = Driver(job("a"), job("b")).finish(failing("b"))
    before = dict.fromkeys(change) | driver.raw
    assert outdated(driver.edit(**change).finish(failing("b"))) == ("SucceededBeforeEdit", "a was")
    assert outdated(driver.edit(**before).finish()) is False


def test_a_fix_to_a_failed_loop_or_to_a_timeout_does_not_make_the_run_outdated():
    driver = Driver(job("a"), job("t", **each(3))).finish(failing("t[1]"))
    driver.edit(job("a", timeout="1h"), job("t", run=FIXED, **each(3))).finish()
    assert (driver.phase, outdated(driver)) == ("Succeeded", False)


def test_steps_within_loops_and_templates():
    def steps(**run):
        return [job("build", run=run), job("ship", run=run)]

    driver = Driver(nest("t", *steps(), **each(1)), call("c", "release"), templates={"release": {"steps": steps()}})
    driver.finish(failing("t[0].ship")).edit(nest("t", *steps(**FIXED), **each(1)), call("c", "release"))
    driver.finish(failing("c.ship")).templates["release"] = {"steps": steps(**FIXED)}
    assert outdated(driver.annotate("retry").finish()) == ("SucceededBeforeEdit", "t.build, c.build were")
    assert retry_step(driver, "c.build").ran == ["c.build", "c.ship"]
    assert outdated(driver) == ("SucceededBeforeEdit", "t.build was")
    assert retry_step(driver, "t").ran == ["t[0].build", "t[0].ship", "c.build", "c.ship"]
    assert outdated(driver) is False


def test_retry_step_with_several_steps_reruns_no_unrelated_step():
    group = nest("g", job("x"), job("y", **ask()), retry={"limit": 1}, finally_=[job("tidy")])
    driver = Driver(job("t", **each(2), tolerate=1), group, job("b", needs=[]), job("c", needs=[]))
    driver.finish(failing("t[0]")).answer("g.y")
    assert sorted(retry_step(driver.finish(), "g.y, b").ran) == ["b", "g.finally.tidy", "g.y"]
    assert (driver.phase, driver.items("t")["failed"]) == ("Succeeded", 1)


@pytest.mark.parametrize(("steps", "why"), [("a,biuld", "there is no step biuld"), ("t.x", "name the loop")])
def test_a_step_that_cannot_be_retried(steps, why):
    driver = retry_step(Driver(job("a"), nest("t", job("x"), **each(1))).finish(), steps)
    assert (driver.ran, driver.phase) == ([], "Succeeded")
    assert why in driver.status["warnings"][0]


def test_a_resume_after_finally_has_run_names_what_it_keeps():
    driver = Driver(job("create"), job("test"), **{"finally": [job("destroy")]}).finish(failing("test"))
    assert "warnings" not in driver.status
    [warning] = driver.annotate("retry").finish(failing("test")).status["warnings"]
    assert warning.startswith("finally (destroy) has already run, and this resume does not repeat create:")
    assert retry_step(driver, "create").ran == ["create", "test", "finally.destroy"]
    assert "warnings" not in driver.status
