"""`finally` runs however its owner ends, and can read the owner's phase."""

import pytest

from e2e.harness.specs import step


def witness(name, value):
    """A step that writes the value of this expression to a file in the Evidence folder."""
    return step(name, 'printf %s "$SEEN" >"/evidence/$TAG"', env={"SEEN": f"<% {value} %>"})


@pytest.mark.parametrize(("end", "phase"), [("success", "Succeeded"), ("failure", "Failed"), ("timeout", "Failed")])
def test_finally_follows_a_step_and_the_run(ns, log, end, phase):
    limit = {}
    if end == "failure":
        log.fail("work")
    elif end == "timeout":
        log.hold("work")
        limit = {"timeout": "3s"}
    work = step("work", finally_=[witness("tidy", "steps.work.phase")], **limit)
    ns.submit(work, finally_=[witness("report", "workflow.phase")]).ends(phase)

    assert log.started() == ["work", "tidy", "report"]
    assert log.signalled() == (["work"] if end == "timeout" else [])
    assert log.peak() == 1
    assert [(log.folder / name).read_text() for name in ("tidy", "report")] == [phase, phase]


def test_finally_follows_the_timeout_of_the_whole_run(ns, log):
    log.hold("work")
    run = ns.submit(step("work"), step("next"), timeout="5s", finally_=[witness("report", "workflow.phase")])

    run.ends("Failed")
    assert "next" not in log.started()
    assert log.ran_alone("report")
    assert (log.folder / "report").read_text() == "Failed"
