"""A namespace is backed up and restored into another, without the fields that Velero drops."""

import time

import pytest

from e2e.harness.namespace import QUIET_SECONDS
from e2e.harness.run import Run, condition
from e2e.harness.specs import loop, step, tags

pytestmark = pytest.mark.slow

LARGE = 'seq "$LOOP_INDEX" 3000'
OUTPUTS = ["\n".join(map(str, range(index, 3001))) for index in range(3)]
VELERO = {"velero.io/restore-name": "nightly"}
OF_ITS_UID = ("controller-uid", "batch.kubernetes.io/controller-uid")


def back_up(ns, selector="!velero.io/exclude-from-backup"):
    resources = ("persistentvolumeclaims", "configmaps", "jobs", "workflows")
    listed = ((resource, found) for resource in resources for found in ns.list(resource, labelSelector=selector))
    return [(resource, found) for resource, found in listed if found["metadata"]["name"] != "kube-root-ca.crt"]


def restore(ns, backup, labels, *, status):
    for resource, found in backup:
        old = found["metadata"]
        metadata = {
            "name": old["name"],
            "annotations": old.get("annotations"),
            "labels": old.get("labels", {}) | labels,
        }
        if resource == "jobs":
            del found["spec"]["selector"]
            for holder in (metadata, found["spec"]["template"]["metadata"]):
                holder["labels"] = {name: value for name, value in holder["labels"].items() if name not in OF_ITS_UID}
        ns.call("POST", resource, found | {"metadata": metadata})
    if status:
        restore_status(ns, backup)


def restore_status(ns, backup):
    def replace():
        current = ns.call("GET", "workflows/flow")
        return ns.api.send("PUT", "workflows/flow/status", ns.name, current | {"status": backup[-1][1]["status"]}).ok

    ns.until(replace, "the status to be restored")


def test_a_finished_run_opens_and_nothing_runs_again(ns, log, elsewhere):
    ns.submit(loop("t", 3, LARGE, output="text", parallel=True), step("after")).ends("Succeeded")
    ns.until(lambda: all(job["spec"].get("activeDeadlineSeconds") == 0 for job in ns.list("jobs")), "its Jobs' seals")
    assert {resource for resource, _ in back_up(ns)} == {"configmaps", "workflows"}

    # Restore as a tool that knows none of Velero's labels would, while no operator is there to stop the Jobs.
    backup = back_up(ns, selector="")
    restore(elsewhere, backup, {}, status=False)
    elsewhere.kubectl("wait", "jobs", "--all", "--for=condition=Failed", "--timeout=60s")
    elsewhere.operator.start()
    run = Run(elsewhere, "flow")
    assert condition(run.await_message("restored from a backup without its status"), "Stalled")["reason"] == "Restored"

    restore_status(elsewhere, backup)
    assert (run.ends("Succeeded")["progress"], run.outputs("t")) == ("3/3", OUTPUTS)
    ours = {"labelSelector": "kubeloop.dev/workflow"}
    elsewhere.until(
        lambda: all("ownerReferences" in each["metadata"] for each in elsewhere.list("configmaps", **ours)), "adoption"
    )
    assert (run.outputs("t"), elsewhere.list("pods"), len(log.started())) == (OUTPUTS, [], 4)


def test_a_run_in_flight_goes_on_only_when_asked(ns, log, elsewhere):
    log.hold("t1")
    run = ns.submit(loop("t", 3, LARGE, output="text"))
    ns.await_started("t1")
    run.await_items("t", succeeded=1)
    backup = back_up(ns)
    run.annotate("cancel", "the original is lost")
    run.ends("Cancelled")
    log.release_all()

    elsewhere.operator.start()
    restore(elsewhere, backup, VELERO, status=True)
    run = Run(elsewhere, "flow")
    assert "`kubeloop retry` goes on" in run.ends("Cancelled")["message"]
    assert log.started() == ["t0", "t1"]

    run.command("retry")
    run.ends("Succeeded")
    assert (log.started(), run.outputs("t")) == (["t0", "t1", "t1", "t2"], OUTPUTS)
    assert len({event.key for event in log.events("start", "t1")}) == 1


def test_a_restored_workspace_is_used_by_the_next_run(ns, log, elsewhere):
    ns.submit(loop("t", 1), workspace={"size": "1Gi"}).await_message("waiting for a node")
    elsewhere.operator.start()
    restore(elsewhere, back_up(ns), VELERO, status=False)
    (claim,) = elsewhere.list("persistentvolumeclaims")
    run = Run(elsewhere, "flow")
    run.await_message("without its status")
    time.sleep(QUIET_SECONDS)
    assert elsewhere.list("jobs") == []

    volume = {"capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"], "hostPath": {"path": str(log.folder)}}
    reference = {"namespace": elsewhere.name, "name": claim["metadata"]["name"]}
    elsewhere.create_cluster_wide("persistentvolumes", {"spec": volume | {"claimRef": reference}})
    ns.kubectl("delete", "workflow", "flow")
    run.command("restart")
    run.ends("Succeeded")
    assert log.started() == tags("t", 1)
    assert [each["metadata"]["uid"] for each in elsewhere.list("persistentvolumeclaims")] == [claim["metadata"]["uid"]]
