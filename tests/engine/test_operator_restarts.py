"""Tests that after a crash the engine goes on from the stored state, which names every Job that was asked for."""

import pytest

from tests.engine.driver import Driver, exited
from tests.engine.specs import each, job, nest

NO_OUTPUT = {"run": {"output": None}}
# Each case has the steps, the path of a Job that ends, and the path of the Job that starts next.
STEPS = {
    "items": ([job("a", **each(3), **NO_OUTPUT)], "a[0]", "a[1]"),
    "a window": ([job("a", **each(3), parallel=True, maxConcurrent=1, **NO_OUTPUT)], "a[0]", "a[1]"),
    "iterations": ([job("a", while_="index < 3", **NO_OUTPUT)], "a[0]", "a[1]"),
    "steps": ([job("a", **NO_OUTPUT), job("skipped", when="false"), job("b"), job("c")], "a", "b"),
    "afterBatch": ([job("a", **each(2), afterBatch=[job("t")], **NO_OUTPUT)], "a[0]", "a.afterBatch.t"),
    "levels": ([nest("g", job("a", **NO_OUTPUT), job("b"), job("c"), levels=True)], "g.a", "g.b"),
}


def second_job_started(steps: list[dict], first: str, second: str) -> Driver:
    driver = Driver(*steps, job("other", needs=[]))
    driver.writes_lazily = True
    assert driver.end(first).running == ["other", second]
    return driver


@pytest.mark.parametrize(("steps", "first", "second"), STEPS.values(), ids=STEPS)
class TestACrashJustAfterOneJobFollowsAnother:
    def test_repeats_nothing_and_no_longer_needs_the_earlier_job(self, steps, first, second):
        driver = second_job_started(steps, first, second)
        assert driver.job_at(first) not in driver.crash().actions.live
        assert (driver.finish().phase, driver.ran.count(first)) == ("Succeeded", 1)

    def test_leaves_the_later_job_to_be_stopped_by_a_cancel(self, steps, first, second):
        driver = second_job_started(steps, first, second)
        driver.tokens["cancel"] = "x"
        assert (sorted(driver.crash().stopped), driver.phase) == (sorted(["other", second]), "Cancelled")

    def test_leaves_the_later_job_to_be_stopped_by_a_failure(self, steps, first, second):
        driver = second_job_started(steps, first, second)
        driver.jobs[driver.job_at("other")] = exited(1)
        assert (driver.crash().stopped, driver.phase) == ([second], "Failed")

    def test_follows_the_later_job_while_suspended(self, steps, first, second):
        driver = second_job_started(steps, first, second).crash().edit(suspend=True)
        assert driver.actions.live == {driver.job_at("other"), driver.job_at(second)}
