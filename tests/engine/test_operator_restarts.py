"""After a crash the engine goes on from the stored state, which names every Job that has been asked for."""

import pytest

from tests.engine.driver import Driver, exited
from tests.engine.specs import each, job, nest

QUIET = {"run": {"output": None}}
STEPS = {
    "items": ([job("a", **each(3), **QUIET)], "a[0]", "a[1]"),
    "a window": ([job("a", **each(3), parallel=True, maxConcurrent=1, **QUIET)], "a[0]", "a[1]"),
    "passes": ([job("a", while_="index < 3", **QUIET)], "a[0]", "a[1]"),
    "steps": ([job("a", **QUIET), job("skipped", when="false"), job("b"), job("c")], "a", "b"),
    "afterBatch": ([job("a", **each(2), afterBatch=[job("t")], **QUIET)], "a[0]", "a.afterBatch.t"),
    "levels": ([nest("g", job("a", **QUIET), job("b"), job("c"), levels=True)], "g.a", "g.b"),
}


def handed_over(steps: list[dict], first: str, second: str) -> Driver:
    run = Driver(*steps, job("other", needs=[]))
    run.writes_lazily = True
    assert run.end(first).running == ["other", second]
    return run


@pytest.mark.parametrize(("steps", "first", "second"), STEPS.values(), ids=STEPS)
class TestACrashJustAfterAHandOver:
    def test_repeats_nothing_and_no_longer_needs_the_earlier_job(self, steps, first, second):
        run = handed_over(steps, first, second)
        assert run.job_at(first) not in run.crash().actions.live
        assert (run.finish().phase, run.ran.count(first)) == ("Succeeded", 1)

    def test_leaves_the_later_job_to_be_stopped_by_a_cancel(self, steps, first, second):
        run = handed_over(steps, first, second)
        run.tokens["cancel"] = "x"
        assert (sorted(run.crash().stopped), run.phase) == (sorted(["other", second]), "Cancelled")

    def test_leaves_the_later_job_to_be_stopped_by_a_failure(self, steps, first, second):
        run = handed_over(steps, first, second)
        run.jobs[run.job_at("other")] = exited(1)
        assert (run.crash().stopped, run.phase) == ([second], "Failed")

    def test_follows_the_later_job_while_suspended(self, steps, first, second):
        run = handed_over(steps, first, second).crash().edit(suspend=True)
        assert run.actions.live == {run.job_at("other"), run.job_at(second)}
