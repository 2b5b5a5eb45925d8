"""Ten of 50 items fail, and only those ten run again, through the same window."""

import pytest

from e2e.harness.specs import loop, step, tags, template

pytestmark = pytest.mark.slow

ITEMS = tags("t", 50)
BAD = ITEMS[::5]
WINDOW = {"parallel": True, "maxConcurrent": 5, "onFailure": "finish"}
FIXED = 'echo "$TAG"'
BROKEN = f"[ $((${{TAG#t}} % 5)) != 0 ]; {FIXED}"


def check_first_failure(run, log):
    counts = run.ends("Failed")["steps"]["t"]["items"]
    assert (counts["succeeded"], counts["failed"]) == (40, 10)
    log.hold(*BAD)


def check_rerun(ns, run, log):
    """Check the rerun, and return the loop's outputs."""
    ns.assert_only_started(*ITEMS, *BAD[:5])
    log.release_all()

    counts = run.ends("Succeeded")["steps"]["t"]["items"]
    assert (counts["total"], counts["succeeded"]) == (50, 50)
    assert sorted(log.started()) == sorted(ITEMS + BAD)
    assert log.peak() == 5
    for tag in BAD:
        assert len({event.key for event in log.events("start", tag)}) == 1
    return run.outputs("t")


def test_by_the_retry_annotation(ns, log):
    log.fail(*BAD)
    run = ns.submit(loop("t", 50, FIXED, output="text", **WINDOW))
    check_first_failure(run, log)

    log.stop_failing(*BAD)
    run.annotate("retry", "once-more")
    assert check_rerun(ns, run, log) == ITEMS


def test_by_a_fix_to_the_script(ns, log):
    run = ns.submit(loop("t", 50, BROKEN, output="text", **WINDOW))
    check_first_failure(run, log)

    ns.submit(loop("t", 50, FIXED, output="text", **WINDOW))
    assert check_rerun(ns, run, log) == ITEMS


def test_by_a_fix_to_a_template_and_then_the_annotation(ns, log):
    def worker(script):
        work = step("work", script, tag="t<% params.n %>", output="text")
        return template(
            "worker", work, parameters={"n": {"type": "integer"}}, outputs={"tag": "<% steps.work.output %>"}
        )

    ns.apply(worker(BROKEN))
    run = ns.submit(loop("t", 50, call={"template": "worker", "params": {"n": "<% index %>"}}, **WINDOW))
    check_first_failure(run, log)

    ns.apply(worker(FIXED))
    ns.assert_only_started(*ITEMS)
    run.command("retry")
    assert check_rerun(ns, run, log) == [{"tag": tag} for tag in ITEMS]
