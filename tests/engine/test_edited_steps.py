"""A fix to a step that has already succeeded, and the retry-step annotation."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, call, each, job, nest

FIXED = {"script": "fixed"}


def outdated(flow):
    found = next(each for each in flow.status["conditions"] if each["type"] == "Outdated")
    return found["status"] == "True" and (found["reason"], found["message"].partition(" edited")[0])


def retry_step(flow, steps):
    flow.launches.clear()
    return flow.annotate(**{"retry-step": f"{steps}:{flow.state.run.resume_count}:x"}).finish()


def test_the_success_is_kept_and_named_until_the_step_runs_again():
    flow = Driver(job("lint"), job("build"), job("deploy"), job("docs", needs=[]), onFailure="finish")
    flow.finish(failing("deploy"))
    flow.edit(job("lint"), job("build", run=FIXED), job("deploy", run=FIXED), job("docs", needs=[])).finish()
    assert (flow.holds("Ready"), flow.ran.count("build")) == (True, 1)
    assert outdated(flow) == ("SucceededBeforeEdit", "build was")
    assert flow.status["warnings"][0].startswith("build was edited after it ran")

    first_key = flow.keys("build")
    retry_step(flow, "build")
    assert (flow.ran, flow.launch("build").script) == (["build", "deploy"], "fixed")
    assert (flow.phase, flow.status["run"], outdated(flow), flow.status.get("warnings")) == (
        "Succeeded",
        1,
        False,
        None,
    )
    assert flow.keys("build") != first_key


@pytest.mark.parametrize(
    "change", [{"image": "new"}, {"pod": {"serviceAccountName": "new"}}, {"defaults": {"env": [{"name": "A"}]}}]
)
def test_what_steps_inherit_counts_too_and_a_revert_clears_it(change):
    flow = Driver(job("a"), job("b")).finish(failing("b"))
    before = dict.fromkeys(change) | flow.raw
    assert outdated(flow.edit(**change).finish(failing("b"))) == ("SucceededBeforeEdit", "a was")
    assert outdated(flow.edit(**before).finish()) is False


def test_a_fix_to_a_failed_loop_or_to_a_timeout_is_no_news():
    flow = Driver(job("a"), job("t", **each(3))).finish(failing("t[1]"))
    flow.edit(job("a", timeout="1h"), job("t", run=FIXED, **each(3))).finish()
    assert (flow.phase, outdated(flow)) == ("Succeeded", False)


def test_steps_within_loops_and_templates():
    def steps(**run):
        return [job("build", run=run), job("ship", run=run)]

    flow = Driver(nest("t", *steps(), **each(1)), call("c", "release"), templates={"release": {"steps": steps()}})
    flow.finish(failing("t[0].ship")).edit(nest("t", *steps(**FIXED), **each(1)), call("c", "release"))
    flow.finish(failing("c.ship")).templates["release"] = {"steps": steps(**FIXED)}
    assert outdated(flow.annotate("retry").finish()) == ("SucceededBeforeEdit", "t.build, c.build were")
    assert retry_step(flow, "c.build").ran == ["c.build", "c.ship"]
    assert outdated(flow) == ("SucceededBeforeEdit", "t.build was")
    assert retry_step(flow, "t").ran == ["t[0].build", "t[0].ship", "c.build", "c.ship"]
    assert outdated(flow) is False


def test_several_steps_and_what_stays():
    group = nest("g", job("x"), job("y", **ask()), retry={"limit": 1}, finally_=[job("tidy")])
    flow = Driver(job("t", **each(2), tolerate=1), group, job("b", needs=[]), job("c", needs=[]))
    flow.finish(failing("t[0]")).answer("g.y")
    assert sorted(retry_step(flow.finish(), "g.y, b").ran) == ["b", "g.finally.tidy", "g.y"]
    assert (flow.phase, flow.items("t")["failed"]) == ("Succeeded", 1)


@pytest.mark.parametrize(("steps", "why"), [("a,biuld", "there is no step biuld"), ("t.x", "name the loop")])
def test_a_step_that_cannot_be_retried(steps, why):
    flow = retry_step(Driver(job("a"), nest("t", job("x"), **each(1))).finish(), steps)
    assert (flow.ran, flow.phase) == ([], "Succeeded")
    assert why in flow.status["warnings"][0]


def test_a_resume_after_finally_has_run_names_what_it_keeps():
    flow = Driver(job("create"), job("test"), **{"finally": [job("destroy")]}).finish(failing("test"))
    assert "warnings" not in flow.status
    [warning] = flow.annotate("retry").finish(failing("test")).status["warnings"]
    assert warning.startswith("finally (destroy) has already run, and this resume does not repeat create:")
    assert retry_step(flow, "create").ran == ["create", "test", "finally.destroy"]
    assert "warnings" not in flow.status
