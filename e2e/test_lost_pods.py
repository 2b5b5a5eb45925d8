"""Pods that are taken away, programs that are killed, and quotas."""

from datetime import datetime

import pytest
from kubernetes.utils import parse_quantity

from e2e.harness.specs import IMAGE, loop, step, tags


def evict(ns):
    (pod,) = ns.list("pods")
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod["metadata"]["name"]}}
    ns.call("POST", f"pods/{pod['metadata']['name']}/eviction", eviction)


LOSSES = {
    "evicted": evict,
    "pod deleted": lambda ns: ns.kubectl("delete", "pods", "--all", "--wait=false"),
    "Job deleted": lambda ns: ns.kubectl("delete", "jobs", "--all", "--wait=false"),
}


@pytest.mark.parametrize("lose", LOSSES.values(), ids=LOSSES)
def test_a_lost_pod_starts_again_and_costs_no_retry(ns, log, lose):
    log.hold("a")
    run = ns.submit(step("a"))
    ns.await_started("a")
    lose(ns)
    ns.await_started("a", "a")
    log.release_all()

    run.ends("Succeeded")
    first, second = log.events("start")
    assert (first.attempt, second.attempt, first.key, log.peak()) == (1, 1, second.key, 1)
    (event,) = ns.until(lambda: ns.list("events", fieldSelector="reason=PodLost"), "its Event")
    said, cause = event["message"].split(": ", 1)
    assert said == "a has lost a pod, and starts again"
    assert f"pod lost: {cause}" in ns.operator.log.read_text()


def test_a_surplus_pod_that_its_job_removes_is_no_loss(ns, log):
    log.hold("a")
    run = ns.submit(step("a"))
    (pod,) = ns.until(lambda: ns.list("pods", fieldSelector="status.phase=Running"), "its pod to run")
    # Imitate the second pod that the Job controller creates when the reply to its create is lost. The finalizer keeps
    # the pod visible after it ends.
    metadata = {field: pod["metadata"][field] for field in ("labels", "annotations", "ownerReferences")}
    metadata |= {"name": "twin", "finalizers": ["example.com/keep"]}
    ns.call("POST", "pods", {"metadata": metadata, "spec": pod["spec"]})
    ns.until(lambda: ns.list("pods", fieldSelector="status.phase=Failed"), "the surplus pod to be stopped")
    ns.kubectl("patch", "pod", "twin", "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
    log.release_all()

    run.ends("Succeeded")
    assert [job["metadata"]["uid"] for job in ns.list("jobs")] == [metadata["ownerReferences"][0]["uid"]]


def finish_with_no_operator(ns):
    ns.log.hold("a")
    run = ns.submit(step("a", "echo 1", output="json"))
    ns.await_started("a")
    ns.operator.stop()
    ns.log.release_all()
    ns.kubectl("wait", "jobs", "--all", "--for=condition=Complete", "--timeout=120s")
    return run


def test_a_failed_twin_hides_no_success(ns, log):
    run = finish_with_no_operator(ns)
    (pod,) = ns.list("pods")
    metadata = {field: pod["metadata"][field] for field in ("labels", "annotations", "ownerReferences")}
    spec = pod["spec"] | {"containers": [{"name": "main", "image": IMAGE, "command": ["false"]}]}
    ns.call("POST", "pods", {"metadata": metadata | {"name": "a-twin-that-is-listed-first"}, "spec": spec})
    ns.await_exited(2)
    ns.operator.start()

    run.ends("Succeeded")
    assert (log.started(), run.results("a")["output"]) == (["a"], 1)


def test_a_finished_pod_that_is_collected_while_the_operator_is_away_starts_again(ns, log):
    run = finish_with_no_operator(ns)
    ns.kubectl("delete", "pods", "--all")
    ns.operator.start()

    run.ends("Succeeded")
    assert ([event.attempt for event in log.events("start")], run.results("a")["output"]) == ([1, 1], 1)


@pytest.mark.oldest
@pytest.mark.slow
def test_a_pod_that_the_kubelet_takes_is_lost_however_its_program_exits(ns, log):
    (node,) = ns.api.call("GET", "nodes")["items"]
    disk = int(parse_quantity(node["status"]["allocatable"]["ephemeral-storage"]))

    def share(percent):
        return {"resources": {"requests": {"ephemeral-storage": str(disk * percent // 100)}}}

    # The script waits only the first time. A step with `command` and no `output` has no runner to see the signal.
    half = """echo half; [ -e /evidence/$TAG ] || { trap 'exit 0' TERM; touch /evidence/$TAG; sleep 900 & wait; }
        echo whole; touch /evidence/$TAG-whole"""
    bare = step("bare", half, needs=[], run=share(20))
    bare["run"]["command"] = ["sh", "-c", bare["run"].pop("script")]
    log.hold("killed")
    run = ns.submit(step("script", half, output="lines", run=share(20)), bare, step("killed", needs=[], run=share(20)))
    ns.await_started("killed")
    ns.until(lambda: all((log.folder / tag).exists() for tag in ("script", "bare")), "both traps to be set")
    critical = {"name": "main", "image": IMAGE, "command": ["true"], **share(90)}
    spec = {"priorityClassName": "system-node-critical", "restartPolicy": "Never", "containers": [critical]}
    ns.call("POST", "pods", {"metadata": {"name": "critical"}, "spec": spec | {"nodeName": node["metadata"]["name"]}})
    ns.until(log.signalled, "the kubelet to take them")
    log.release_all()

    run.ends("Succeeded")
    assert sorted(log.started()) == sorted(["script", "bare", "killed"] * 2)
    assert (run.results("script")["output"], (log.folder / "bare-whole").exists()) == (["half", "whole"], True)


def test_rejections_by_the_kubelet_back_off_until_the_steps_own_limit(ns):
    node = ns.api.call("GET", "nodes")["items"][0]["metadata"]["name"]
    too_large = {"pod": {"nodeName": node}, "resources": {"requests": {"cpu": "1000"}}, "maxLostPods": 2}
    status = ns.submit(step("a", run=too_large)).ends("Failed")
    assert (status["steps"]["a"]["reason"], "(maxLostPods is 2)" in status["message"]) == ("PodLost", True)
    _, second, third = sorted(datetime.fromisoformat(job["metadata"]["creationTimestamp"]) for job in ns.list("jobs"))
    assert (third - second).total_seconds() >= 5


def test_running_out_of_memory_is_an_ordinary_failure(ns, log):
    greedy = step("a", "tail /dev/zero", run={"resources": {"limits": {"memory": "32Mi"}}}, retry={"limit": 1})
    status = ns.submit(greedy).await_condition("Finished")
    assert (status["phase"], status["steps"]["a"]["exitCode"], "memory" in status["message"]) == ("Failed", 137, True)
    assert [event.attempt for event in log.events("start")] == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("hard", "room"), [({"pods": "2"}, 2), ({"count/jobs.batch": "5"}, 5)], ids=["pods", "Jobs"])
def test_a_quota_slows_a_loop_down_and_status_says_so(ns, log, hard, room):
    ns.call("POST", "resourcequotas", {"metadata": {"name": "room"}, "spec": {"hard": hard}})
    ns.until(lambda: ns.call("GET", "resourcequotas/room")["status"].get("used"), "the quota to count")
    log.hold(*tags("t", 12))
    run = ns.submit(loop("t", 12, parallel=True, maxConcurrent=10))
    run.await_message("waiting for quota")
    log.release_all()

    run.ends("Succeeded")
    assert (sorted(log.started()), log.peak() <= room) == (sorted(tags("t", 12)), True)


def test_a_sidecar_that_will_not_stop_hangs_nothing(ns, log):
    sidecar = {"name": "stubborn", "image": IMAGE, "restartPolicy": "Always", "command": ["sleep", "600"]}
    pod = {"initContainers": [sidecar], "terminationGracePeriodSeconds": 300}
    run = ns.submit(step("a", "echo 1", output="json", run={"pod": pod}), step("b"))
    run.ends("Succeeded")
    assert (log.started(), run.results("a")["output"]) == (["a", "b"], 1)
    ns.kubectl("delete", "pods", "--all", "--grace-period=1", "--wait=false")


@pytest.mark.slow
def test_a_missing_page_stops_its_run_and_names_it(ns, log):
    log.hold("b")
    make = step("a", "seq 5000", output="text")
    run = ns.submit(make, step("b"), step("c", run={"files": {"a": "<% steps.a.output %>"}}))
    run.until(lambda status: status["steps"]["b"]["phase"] == "Running", "b to run")
    ns.operator.stop()
    pages = [page for page in ns.list("configmaps") if "binaryData" in page]
    ns.kubectl("delete", "configmaps", *(page["metadata"]["name"] for page in pages))
    log.release_all()
    ns.operator.start()

    message = run.await_message("is missing")["message"]
    assert any(page["metadata"]["name"][-23:] in message for page in pages)
    ns.assert_only_started("a", "b")
    for page in pages:
        ns.call("POST", "configmaps", page | {"metadata": {"name": page["metadata"]["name"]}})
    run.patch(maxJobs=5)  # An edit wakes the reconciler before its next retry.
    run.until(lambda status: status["phase"] == "Succeeded", "it to go on")
    assert log.started() == ["a", "b", "c"]


@pytest.mark.slow
def test_a_bare_command_that_is_evicted_for_its_storage_limit_is_no_success(ns):
    def program(name, script):
        run = {"command": ["sh", "-c", script], "outputs": {"r": {"path": "/out/r"}}, "maxLostPods": 0}
        return {"name": name, "run": run | {"resources": {"limits": {"ephemeral-storage": "1Mi"}}}}

    fills = "trap 'exit 0' TERM; echo half >/out/r; head -c 3000000 /dev/zero >/big; sleep 900 & wait"
    ns.log.patience *= 3  # The kubelet measures storage once a minute.
    status = ns.submit(program("small", "echo whole >/out/r"), program("large", fills)).ends("Failed")
    assert (status["steps"]["small"]["phase"], status["steps"]["large"]["reason"]) == ("Succeeded", "PodLost")
    assert "its pod was evicted: " in status["message"]
