"""A blocked run says why in its status, and continues when the cause is fixed."""

import time

import pytest

from e2e.harness.specs import loop, step
from e2e.harness.storage import make_claim

SECRET = {"envFrom": [{"secretRef": {"name": "absent"}}]}


def with_pod(**pod):
    return {"pod": pod}


@pytest.mark.alone
def test_each_cause_shows_within_ten_seconds(ns, log):
    ns.submit(step("warm"), name="warm").ends("Succeeded")
    causes = {
        "image": ({"image": "localhost/absent:1", "imagePullPolicy": "Never"}, "localhost/absent:1"),
        "secret": (SECRET, 'secret "absent" not found'),
        "mount": (
            with_pod(volumes=[{"name": "v", "secret": {"secretName": "absent"}}])
            | {"volumeMounts": [{"name": "evidence", "mountPath": "/evidence"}, {"name": "v", "mountPath": "/v"}]},
            'secret "absent" not found',
        ),
        "claim": (with_pod(volumes=[{"name": "v", "persistentVolumeClaim": {"claimName": "absent"}}]), '"absent"'),
        "node": (with_pod(nodeSelector={"has": "nothing"}), "waiting for a node"),
    }
    began = time.monotonic()
    runs = {name: ns.submit(step(name, run=run), name=name) for name, (run, _) in causes.items()}
    for name, (_, text) in causes.items():
        runs[name].await_message(text)
    assert time.monotonic() - began < 10

    ns.kubectl("label", "namespace", ns.name, "pod-security.kubernetes.io/enforce=restricted")
    began = time.monotonic()
    ns.submit(step("refused"), name="refused").await_message("violates PodSecurity")
    assert time.monotonic() - began < 10


@pytest.mark.slow
def test_the_run_goes_on_when_each_cause_is_mended(ns, log):
    ns.kubectl("label", "namespace", ns.name, "pod-security.kubernetes.io/enforce=restricted")
    claim = with_pod(volumes=[{"name": "v", "persistentVolumeClaim": {"claimName": "absent"}}])
    run = ns.submit(step("a", run=SECRET | claim))
    run.await_message("violates PodSecurity")
    ns.kubectl("label", "namespace", ns.name, "pod-security.kubernetes.io/enforce-")
    run.await_message('persistentvolumeclaim "absent"')
    make_claim(ns, "absent")
    run.await_message('secret "absent" not found')
    ns.call("POST", "secrets", {"metadata": {"name": "absent"}})

    run.ends("Succeeded")
    assert (log.started(), len(ns.list("jobs"))) == (["a"], 1)


@pytest.mark.no_operator
def test_a_bad_image_fails_the_attempt_in_the_end(ns):
    ns.operator.start("--start-timeout", "2s")
    status = ns.submit(step("a", run={"image": "localhost/absent:1", "imagePullPolicy": "Never"})).ends("Failed")
    assert (status["steps"]["a"]["reason"], "gave up after 2s" in status["message"]) == ("CannotStart", True)


def test_huge_and_costly_workflows_starve_no_other(ns, log):
    never = {"name": "never", "when": "false", "wait": {"duration": "0s"}}
    costly = never | {"when": "params.n.all(a, params.n.all(b, params.text.matches('(a|b)*c') || true))"}
    endless = {"name": "t", "forEach": {"range": {"stop": 10**9}}, "parallel": True, "continueOnError": True}
    hogs = [
        ns.submit(endless | {"steps": [never]}, name="huge"),
        ns.submit(endless | {"steps": [costly]}, name="costly", params={"n": list(range(90)), "text": "ab" * 100_000}),
    ]
    for hog in hogs:
        hog.until(lambda status: not status.get("progress", "0/").startswith("0/"), "some progress")

    small = ns.submit(loop("t", 2, env={"N": "<% index + 1 %>"}))
    small.ends("Succeeded")
    for hog in hogs:
        hog.command("cancel")
        hog.ends("Cancelled")
