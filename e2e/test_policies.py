"""Admission policies that inject sidecars into pods, or change Jobs."""

import pytest

from e2e.harness.admission import REFUSAL, mutate, refusing
from e2e.harness.specs import IMAGE, loop, step, tags

SIDECAR = f"""Object.spec.containers{{
    name: "agent", image: "{IMAGE}", command: ["sh", "-c", "trap 'exit 0' TERM; sleep 900 & wait"]}}"""
DEADLINE = "/spec/activeDeadlineSeconds"


@pytest.mark.slow
def test_injected_sidecars_do_not_fill_a_quota_and_logs_stay(ns, log):
    mutate(ns, "pods", "/spec/containers/0", [SIDECAR], lambda pod: len(pod["spec"]["containers"]) == 2)
    ns.call("POST", "resourcequotas", {"metadata": {"name": "room"}, "spec": {"hard": {"pods": "3"}}})
    ns.until(lambda: ns.call("GET", "resourcequotas/room")["status"].get("used"), "the quota to count")
    run = ns.submit(loop("t", 6, 'echo "item $LOOP_INDEX"', output="text", parallel=True, maxConcurrent=3))

    run.ends("Succeeded")
    assert (sorted(log.started()), run.outputs("t")) == (tags("t", 6), [f"item {index}" for index in range(6)])
    ns.until(lambda: not ns.list("pods", fieldSelector="status.phase=Running"), "every sidecar to stop")
    assert "item 4" in run.command("logs", "--item", "4").stdout


@pytest.mark.parametrize("operations", [["CREATE"], ["CREATE", "UPDATE"]], ids=["at creation", "at every write"])
def test_timeout_and_cancel_act_on_jobs_that_are_given_a_deadline(ns, log, operations):
    mutate(ns, "jobs", DEADLINE, [7200], lambda job: "activeDeadlineSeconds" in job["spec"], operations)
    log.hold("slow", "held")
    timed, cancelled = ns.submit(step("slow", timeout="2s"), name="timed"), ns.submit(step("held"), name="cancelled")
    ns.await_started("held")
    cancelled.annotate("cancel", "stop")

    assert timed.await_phase("Failed")["steps"]["slow"]["reason"] == "Timeout"
    cancelled.ends("Cancelled")
    assert sorted(log.signalled()) == sorted(log.started()) == ["held", "slow"]


def test_a_policys_own_deadline_fails_the_step_and_is_named(ns, log):
    mutate(ns, "jobs", DEADLINE, [3], lambda job: "activeDeadlineSeconds" in job["spec"])
    log.hold("a")
    status = ns.submit(step("a")).ends("Failed")
    assert (status["steps"]["a"]["reason"], len(ns.list("jobs"))) == ("Timeout", 1)
    assert "activeDeadlineSeconds (3), which a policy" in status["message"]


def test_an_invalid_job_fails_its_step_whatever_the_step_is_called(ns):
    status = ns.submit(step("denied", run={"pod": {"hostname": "Not A Host"}})).ends("Failed")
    assert (status["steps"]["denied"]["reason"], "hostname" in status["message"]) == ("CannotStart", True)


def test_a_policys_denial_is_waited_out(ns, log):
    with refusing(ns, "jobs"):
        run = ns.submit(step("a"))
        run.await_message(REFUSAL)
    run.ends("Succeeded")
    assert log.started() == ["a"]
