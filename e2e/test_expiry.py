"""`ttl` deletes a finished Workflow with all that it owns."""

import time
from datetime import datetime

import pytest

from e2e.harness.specs import step


@pytest.mark.no_operator
def test_it_expires_across_a_restart_unless_it_was_retried_or_is_managed(ns, log):
    ns.operator.start("--default-ttl", "1h")
    log.fail("retried")
    large = ns.submit(step("large", "seq 20000", output="text"), name="large")
    retried, managed = ns.submit(step("retried"), name="retried"), ns.submit(step("managed"), name="managed")
    ns.kubectl("annotate", "loop", "managed", "meta.helm.sh/release-name=app")
    status = large.await_phase("Succeeded")
    finished, expires = (datetime.fromisoformat(status[field]).timestamp() for field in ("finishedAt", "expiresAt"))
    assert expires - finished == 3600
    retried.await_phase("Failed")
    managed.await_phase("Succeeded")
    assert len(ns.list("configmaps", labelSelector="kubeloop.dev/workflow=large")) == 1

    ns.operator.stop()
    log.stop_failing("retried")
    log.hold("retried")
    ns.kubectl("annotate", "loop", "retried", "kubeloop.dev/retry=1")
    ttl = round(time.time() - finished) + 6
    large.patch(ttl=f"{ttl}s")
    for run in (retried, managed):
        run.patch(ttl="0s")
    ns.operator.start()
    ns.until(lambda: len(ns.list("workflows")) == 2, "one Workflow to be deleted")
    assert time.time() >= finished + ttl
    ns.until(
        lambda: (
            not any(
                ns.list(kind, labelSelector="kubeloop.dev/workflow=large") for kind in ("jobs", "pods", "configmaps")
            )
        ),
        "its objects to go",
    )
    assert "ttl is ignored: Helm manages this Workflow" in managed.status()["warnings"][0]
    assert retried.status()["phase"] == "Running"
    log.release("retried")
    ns.until(
        lambda: [found["metadata"]["name"] for found in ns.list("workflows")] == ["managed"], "the retried one to go"
    )
