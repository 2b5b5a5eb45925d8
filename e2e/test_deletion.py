"""What is cleaned up when a Workflow is deleted, and by `keepJobs`."""

import pytest

from e2e.harness.specs import loop, step

OURS = {"labelSelector": "kubeloop.dev/workflow=flow"}


@pytest.mark.parametrize("operator", ["up", "down"])
def test_deleting_a_workflow_removes_its_jobs_pods_and_pages(ns, log, operator):
    log.hold("held")
    ns.submit(step("large", "head -c 100000 /dev/urandom | base64", output="text"), step("held"))
    ns.await_started("held")
    ns.until(lambda: all(ns.list(kind, **OURS) for kind in ("jobs", "pods", "configmaps")), "Jobs, Pods and pages")
    if operator == "down":
        ns.operator.kill()

    ns.kubectl("delete", "workflow", "flow", "--timeout=30s")

    ns.until(lambda: not ns.list("jobs") and not ns.list("pods"), "the Jobs and Pods to go")
    ns.until(lambda: not ns.list("configmaps", **OURS), "the pages to go")
    assert [item["metadata"]["name"] for item in ns.list("configmaps")] == ["kube-root-ca.crt"]
    assert log.signalled() == ["held"]


def test_keep_jobs_leaves_the_newest_and_every_result(ns):
    run = ns.submit(loop("t", 3, 'echo "$LOOP_INDEX"', output="json"), keepJobs={"succeeded": 1})
    run.ends("Succeeded")
    ns.until(lambda: len(ns.list("jobs")) == len(ns.list("pods")) == 1, "the older Jobs to go")

    assert ns.list("jobs")[0]["metadata"]["labels"]["kubeloop.dev/index"] == "2"
    assert run.outputs("t") == [0, 1, 2]
