"""A run on three nodes, while they are drained, rebooted and removed."""

from itertools import accumulate

import pytest

from e2e.harness.cluster import cluster, remove_node
from e2e.harness.evidence import now
from e2e.harness.s3 import ENV_FROM, S3Server, load_storage_image
from e2e.harness.specs import IMAGE, config_map, loop, step
from e2e.harness.storage import make_claim

pytestmark = [pytest.mark.alone, pytest.mark.last]

ITEMS, LIMIT = 300, 10
NODE = "<% ['node', 'node2', 'node3'][index % 3] %>"
# Every seventh output is too large for the termination message, so it is read from its node.
SCRIPT = 'if [ $((LOOP_INDEX % 7)) = 0 ]; then seq "$LOOP_INDEX" 2000; else echo "$LOOP_INDEX"; fi'


@pytest.fixture(scope="module", autouse=True)
def three_nodes(api):
    for number in (2, 3):
        cluster("add-node", number)
    yield
    for number in (2, 3):
        remove_node(number)


def test_a_read_only_workspace_is_not_kept_to_one_node(ns, log):
    make_claim(ns, "data", "ReadOnlyMany")
    log.hold("a", "b")
    steps = [
        step(name, needs=[], run={"pod": {"nodeSelector": {"kubernetes.io/hostname": node}}})
        for name, node in (("a", "node2"), ("b", "node3"))
    ]
    run = ns.submit(*steps, workspace={"claimName": "data"})
    ns.await_started("a", "b")
    log.release_all()
    run.ends("Succeeded")


def test_artifacts_pass_between_nodes_through_an_outage_of_the_store(ns, log):
    def on(node):
        return {"nodeSelector": {"kubernetes.io/hostname": node}}

    s3 = S3Server(ns.name, log.folder, **on("node"))
    s3.rclone("mkdir", ":s3:runs")
    load_storage_image(log.folder, 2)
    log.hold("t0", "t2")
    kept = {"artifacts": ["n"], "pod": on("node2")}
    each = loop("t", 3, 'echo "$LOOP_INDEX" >n', run=kept, parallel=True, itemsPerJob=2)
    gather = {"download": {"all/": "<% steps.t.artifacts %>"}, "pod": on("node")}
    run = ns.submit(
        each, step("all", "cat all/*/n", output="lines", run=gather), storage={"url": "s3://runs", "envFrom": ENV_FROM}
    )
    ns.await_started("t0", "t2")
    with s3.outage():
        log.release_all()
        status = run.await_message("trying again: cannot upload n to s3://runs/")
        assert status["steps"]["t"]["items"].get("succeeded", 0) == 0
    run.ends("Succeeded")
    assert (run.results("all")["output"], sorted(log.started())) == (["0", "1", "2"], ["all", "t0", "t1", "t2"])


def test_a_pod_that_a_reboot_leaves_pending_for_ever_is_replaced(ns, log):
    # The pod's init container has run, and the step's container waits for a ConfigMap.
    pod = {
        "nodeSelector": {"kubernetes.io/hostname": "node3"},
        "initContainers": [{"name": "first", "image": IMAGE, "command": ["true"]}],
    }
    run = ns.submit(step("a", run={"pod": pod, "envFrom": [{"configMapRef": {"name": "late"}}]}))
    run.await_message("CreateContainerConfigError")
    cluster("reboot-node", 3)
    ns.apply(config_map("late", {}))

    run.ends("Succeeded")
    assert (log.started(), len(ns.list("jobs"))) == (["a"], 2)


@pytest.mark.timeout(900)
def test_every_result_is_right_through_a_drain_a_reboot_a_removed_node_and_an_operator_kill(ns, log):
    power_cuts = []

    def drain():
        ns.kubectl("drain", "node2", "--force", "--ignore-daemonsets", "--pod-selector=kubeloop.dev/workflow")
        ns.kubectl("uncordon", "node2")

    def reboot():
        power_cuts.append(now())
        cluster("reboot-node", 3)

    def remove():
        power_cuts.append(now())
        remove_node(2)

    def kill_the_operator():
        ns.operator.kill()
        ns.operator.start()

    # Before each fault, one item is held on each node, while other items go on using the remaining slots.
    faults = {30: drain, 90: reboot, 150: remove, 210: kill_the_operator}
    held = {first: [f"t{first + offset}" for offset in range(3)] for first in faults}
    log.hold(*(tag for some in held.values() for tag in some))
    term = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE]}]}
    affinity = {
        "nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": term}]}
    }
    window = {"parallel": True, "maxConcurrent": LIMIT, "retry": {"limit": 1}}
    run = ns.submit(loop("t", ITEMS, SCRIPT, output="lines", run={"pod": {"affinity": affinity}}, **window))
    for first, fault in faults.items():
        ns.await_started(*held[first])
        fault()
        log.release(*held[first])

    with log.patient_for(120):  # Kubernetes takes up to a minute to remove the pods of a node that has gone.
        status = run.await_condition("Finished")
    assert (status["phase"], status.get("warnings")) == ("Succeeded", None)
    assert run.outputs("t") == [[str(n) for n in range(i, i + 1 if i % 7 else 2001)] for i in range(ITEMS)]
    assert {event.attempt for event in log.events()} == {result["attempts"] for result in run.results("t")} == {1}
    assert all(log.started().count(tag) > 1 for tag in ("t31", "t92", "t151")), "a fault missed its item"
    assert all(log.started().count(tag) == 1 for tag in held[210])
    assert peak(log.events(), power_cuts) <= LIMIT
    print(f"{len(log.started()) - ITEMS} starts were repeats")


def peak(events, power_cuts):
    """The most programs that ran at once. A program that logged no end counts as running until the next power cut."""
    changes, running = [], {}
    for event in events:
        if event.kind == "start":
            if (started_at := running.get(event.tag)) is not None:
                cut_at = next(at for at in power_cuts if at > started_at - 2)  # Cutting the power takes a moment.
                changes.append((max(cut_at, started_at + 0.001), -1))
            running[event.tag] = event.at
            changes.append((event.at, 1))
        elif event.kind == "end":
            del running[event.tag]
            changes.append((event.at, -1))
    assert running == {}
    return max(accumulate(change for _, change in sorted(changes)))
