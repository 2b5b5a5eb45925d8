"""Steps in a real Kueue's queue: admission, preemption, and a cancel while queued."""

import time

import pytest

from e2e.harness.kueue import kueue, queued_job
from e2e.harness.namespace import QUIET_SECONDS
from e2e.harness.specs import loop, step, tags

QUEUED = {"pod": {"labels": {"kueue.x-k8s.io/queue-name": "batch"}}, "resources": {"requests": {"cpu": "100m"}}}
WAITING = "queued: waiting for Kueue to admit its Job from the queue batch"
TIMEOUT = 25


def fill_the_queue(ns):
    ns.call("POST", "jobs", queued_job("urgent", "200m", "sleep 600", **{"kueue.x-k8s.io/priority-class": "urgent"}))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_admission_preemption_and_a_cancel_while_queued(ns, log):
    with kueue(ns, cpu="200m"):
        log.hold("one", "t2")
        single = ns.submit(step("one", run=QUEUED | {"maxLostPods": 0}, timeout=f"{TIMEOUT}s"), name="single")
        items = loop("t", 4, 'echo "$LOOP_INDEX"', output="json", parallel=True, itemsPerJob=4, run=QUEUED)
        pack = ns.submit(items, name="pack")
        ns.await_started("one", "t2")
        pack.await_items("t", succeeded=2)

        fill_the_queue(ns)
        single.await_message(WAITING)
        pack.await_message(WAITING)
        queued_at = time.monotonic()
        assert sorted(log.signalled()) == ["one", "t2"]

        cancelled = ns.submit(step("never", run=QUEUED), name="cancelled")
        cancelled.await_message(WAITING)
        cancelled.annotate("cancel", "stop")
        cancelled.ends("Cancelled")

        time.sleep(max(0, queued_at + TIMEOUT + 1 - time.monotonic()))
        log.release_all()
        ns.kubectl("delete", "job", "urgent")
        single.await_phase("Succeeded")
        pack.ends("Succeeded")

        # With the whole queue free, no Job is left that Kueue could admit.
        ns.until(lambda: all(ended(job) for job in ns.list("jobs")), "every Job to have ended")
        time.sleep(QUIET_SECONDS)
        assert sorted(log.started()) == sorted([*tags("t", 4), "t2", "one", "one"])
        assert pack.outputs("t") == [0, 1, 2, 3]
        assert len(ns.list("jobs", labelSelector="kubeloop.dev/workflow=single")) == 1


def test_a_job_that_is_resumed_at_once_waits_for_its_preempted_pod(ns, log):
    slow_to_stop = "[ -e /evidence/ready ] || { trap 'sleep 4; exit 1' TERM; touch /evidence/ready; sleep 900 & wait; }"
    run = ns.submit(step("a", slow_to_stop, run=QUEUED | {"maxLostPods": 0}))
    ns.until((log.folder / "ready").exists, "its trap to be set")
    path = f"jobs/{ns.list('jobs')[0]['metadata']['name']}"
    ns.call("PATCH", path, {"spec": {"suspend": True}})
    ns.until(lambda: ns.call("GET", path)["status"].get("terminating"), "its pod to be told to stop")
    ns.call("PATCH", path, {"spec": {"suspend": False}})

    run.ends("Succeeded")
    assert (log.started(), log.peak(), len(ns.list("jobs"))) == (["a", "a"], 1, 1)


def ended(job):
    conditions = job["status"].get("conditions", ())
    return any(each["type"] in ("Complete", "Failed") and each["status"] == "True" for each in conditions)
