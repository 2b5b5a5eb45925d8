"""The operator and the cluster itself are killed in mid-run."""

import time
from collections import Counter, defaultdict
from datetime import datetime
from itertools import pairwise

import pytest
import requests

from e2e.harness.cluster import stopped
from e2e.harness.run import condition
from e2e.harness.specs import loop, step, tags

ITEMS, KILLS = 200, 10
SCRIPT = 'echo "$LOOP_INDEX"'
FIELDS = {"JOB": "metadata.labels['batch.kubernetes.io/job-name']", "POD": "metadata.name"}


def restart(ns, component, seconds=1):
    with stopped(component):
        time.sleep(seconds)

    def answers():
        try:
            return ns.api.send("GET", "workflows", ns.name).ok
        except requests.RequestException:
            return False

    ns.until(answers, f"the API to answer after a restart of {component}")


@pytest.mark.alone
@pytest.mark.last
@pytest.mark.no_operator
@pytest.mark.timeout(900)
def test_every_repeat_has_a_stated_cause_and_nobody_restarts_anything(ns, log):
    ns.operator.start("--lease-seconds", "2")
    items = loop("t", ITEMS, SCRIPT, parallel=True, maxConcurrent=10, output="json")
    items["run"]["script"] = 'echo "$TAG $JOB $POD" >>/evidence/starts\n' + items["run"]["script"]
    items["run"]["env"] += [{"name": name, "valueFrom": {"fieldRef": {"fieldPath": at}}} for name, at in FIELDS.items()]
    run, api_outages = ns.submit(items, keepJobs={"succeeded": ITEMS, "failed": ITEMS}), []

    def after(count):
        ns.until(lambda: len(log.started()) >= count, f"{count} starts")

    for kill in range(1, KILLS + 1):
        after(kill * 11)
        ns.operator.kill()
        ns.operator.start("--lease-seconds", "2")
    # From here on, the operator is not restarted.
    for count, component, seconds in [
        (120, "kubelet", 1),
        (130, "kubelet", 1),
        (140, "etcd", 1),
        (155, "apiserver", 1),
        (175, "apiserver", 90),
    ]:
        after(count)
        assert len(log.started()) < ITEMS, "the run ended before the fault"
        began = time.time()
        restart(ns, component, seconds)
        api_outages += [(began, time.time())] * (component != "kubelet")
    # The cluster's components back off for up to a minute each, one after another.
    stalled_at, deadline = len(log.started()), time.monotonic() + 240
    while len(log.started()) <= stalled_at + 10 and time.monotonic() < deadline:
        time.sleep(1)

    run.ends("Succeeded")
    print(f"{len(ns.list('jobs')) - ITEMS} pods were lost. Repeats: {dict(causes_of_repeats(ns, api_outages))}")
    assert set(log.started()) == set(tags("t", ITEMS))
    assert log.peak() <= 10
    assert run.outputs("t") == list(range(ITEMS))


def causes_of_repeats(ns, api_outages):
    """Each start of an item after its first must have one of the causes that docs/guarantees.md gives."""
    starts, causes = defaultdict(list), Counter()
    for line in (ns.log.folder / "starts").read_text().splitlines():
        tag, *job_and_pod = line.split()
        starts[tag].append(job_and_pod)
    assert not Counter(ns.log.started()) - Counter({tag: len(some) for tag, some in starts.items()})
    jobs = {job["metadata"]["name"]: job for job in ns.list("jobs")}
    pods = {pod["metadata"]["name"]: pod for pod in ns.list("pods")}
    for tag, some in starts.items():
        for (job, pod), (next_job, next_pod) in pairwise(some):
            assert pod != next_pod, f"{tag} started twice in the pod {pod}"
            if job == next_job:
                created = datetime.fromisoformat(jobs[job]["metadata"]["creationTimestamp"]).timestamp()
                assert any(began - 10 < created < ended + 10 for began, ended in api_outages), f"{job} had two pods"
                causes["a second pod of one Job, as the API server died"] += 1
            else:
                assert pod in pods, f"{tag} ran again, and its pod {pod} has gone"
                ended = pods[pod]["status"]["containerStatuses"][0]["state"]["terminated"]
                assert ended["reason"] in ("StartError", "ContainerStatusUnknown"), f"{tag} ran again after {ended}"
                causes["a start that the kubelet's death broke off"] += 1
    return causes


@pytest.mark.alone
@pytest.mark.last
def test_a_pod_on_a_silent_node_keeps_its_slot_until_it_is_given_up(ns, log, elsewhere):
    elsewhere.operator.start("--unresponsive-node-timeout", "2s")
    log.hold("t0", "held")
    elsewhere.log.hold("a")
    waiting, cancelled = ns.submit(loop("t", 2)), ns.submit(step("held"), name="cancelled")
    giving_up = elsewhere.submit(step("a"))
    for space, count in ((ns, 2), (elsewhere, 1)):
        space.until(lambda s=space, n=count: len(s.list("pods", fieldSelector="status.phase=Running")) == n, "its pods")
    with stopped("kubelet"):
        cancelled.annotate("cancel", "once")
        # The node controller waits 50 s from the last heartbeat. If the API server has just been down, it first needs
        # up to 90 s to renew its caches.
        with log.patient_for(180):
            ns.until(lambda: not condition(ns.api.call("GET", "nodes/node")["status"], "Ready"), "the node's loss")
        cancelled.await_message("Cancelling twice gives it up")
        cancelled.annotate("cancel", "twice")
        assert "may still be running" in cancelled.await_phase("Cancelled")["warnings"][0]
        waiting.await_message("node node is not responding")
        given_up = giving_up.until(lambda status: "warnings" in status, "a warning")
        assert "may still be running" in given_up["warnings"][0]
        assert (log.signalled(), len(ns.list("jobs"))) == ([], 2)

    # Once the node is back, the pods that were given up are stopped.
    ns.until(lambda: log.signalled() == ["held"] and elsewhere.log.signalled() == ["a"], "both to be stopped")
    log.release_all()
    elsewhere.log.release_all()
    waiting.ends("Succeeded")
    giving_up.ends("Succeeded")
    assert (sorted(log.started()), elsewhere.log.started()) == (["held", "t0", "t1"], ["a", "a"])
