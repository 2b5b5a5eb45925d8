"""The chart installs, upgrades and uninstalls without harming runs. Here the operator runs in its pod."""

import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from e2e.harness.programs import ROOT, execute, said, write_manifests
from e2e.harness.release import CHART, enforce_restricted, objects_in, release, render  # noqa: F401
from e2e.harness.run import Run
from e2e.harness.specs import cron_workflow, loop, step, tags, workflow

# ruff: noqa: F811  (`release` is a fixture)
pytestmark = pytest.mark.no_operator

RELEASED = "646bf82"  # The last release with no CronWorkflows.
RESTRICTED = ROOT / "examples/restricted.yaml"
RESTRICTED_OUTPUTS = yaml.safe_load((ROOT / "e2e/examples.yaml").read_text())["restricted"]["outputs"]


def crds():
    found = json.loads(execute("kubectl", "get", "-f", ROOT / "crds", "-o", "json").stdout)["items"]
    return {crd["spec"]["names"]["plural"]: crd for crd in found}


def clear_other_tests(api):
    """Deletes the Workflows and Answers that earlier tests have left.

    A terminating namespace keeps its Workflows until its pods have gone, and refuses what an operator would create.
    """
    for kind in ("cronworkflows", "workflows", "answers"):
        for name in {each["metadata"]["namespace"] for each in api.call("GET", kind)["items"]}:
            if name.startswith("e2e-"):
                api.call("DELETE", kind, name)


@pytest.mark.oldest
@pytest.mark.alone  # The operator watches every namespace, and the release takes over the CRDs.
def test_the_default_install_is_restricted_and_its_crds_upgrade_and_survive(ns, elsewhere, release, tmp_path):
    clear_other_tests(ns.api)
    enforce_restricted(ns)
    enforce_restricted(elsewhere)
    assert render().stdout.count("helm.sh/resource-policy: keep") == 4, "an uninstall would delete the CRDs"
    older = shutil.copytree(CHART, tmp_path / "older")
    answers = older / "templates/crd-answers.yaml"
    answers.write_text(answers.read_text().replace("    plural:", "    shortNames: [oldanswer]\n    plural:"))
    defaults = {"replicaCount": 2, "watchNamespaces": [], "crds": {}}

    notes = release.install("--take-ownership", "--force-conflicts", chart=older, **defaults).stdout
    assert "watches all namespaces" in notes
    assert crds()["answers"]["spec"]["names"]["shortNames"] == ["oldanswer"]
    elsewhere.kubectl("apply", "-f", RESTRICTED)
    release.install(**defaults)
    assert "shortNames" not in crds()["answers"]["spec"]["names"]

    run = Run(elsewhere, "restricted")
    assert run.ends("Succeeded")["outputs"] == RESTRICTED_OUTPUTS
    release.assert_never_refused()
    leader = release.leader()
    assert len(release.pods()) == 2
    for pod in release.pods():
        assert [release.fetch(pod, path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
        assert f"kubeloop_leader {float(pod == leader)}" in release.fetch(pod, "/metrics").text
    service = f"/api/v1/namespaces/{ns.name}/services/{release.name}-metrics:metrics"
    assert "kubeloop_runs" in ns.kubectl("get", "--raw", f"{service}/proxy/metrics").stdout
    inside = ns.kubectl("exec", leader, "--", "sh", "-c", "id -u; touch /tmp/file", check=False)
    assert inside.stdout == "65532\n"
    assert "Read-only file system" in inside.stderr

    release.uninstall()
    assert not any(crd["metadata"].get("deletionTimestamp") for crd in crds().values())
    assert run.status()["phase"] == "Succeeded"
    ns.until(lambda: not release.pods(), "the operator to stop")


@pytest.mark.alone
def test_it_works_on_roles_alone_and_is_ready_within_seconds(ns, elsewhere, release):
    enforce_restricted(elsewhere)
    elsewhere.kubectl("apply", "-f", RESTRICTED)
    run = Run(elsewhere, "restricted")
    values = {"rbac": {"userRoles": False}, "admissionPolicy": {"enabled": False}}
    release.install("--dry-run=client", **values)  # This builds the image, if necessary, before the timing starts.

    began = time.monotonic()
    release.install(watchNamespaces=[ns.name, elsewhere.name], **values)
    ready = time.monotonic() - began
    run.until(lambda status: status.get("run"), "its start")
    working = time.monotonic() - began
    print(f"measured: ready {ready:.1f} s and working {working:.1f} s after `helm install` began")

    assert working < 30
    made = objects_in(release.helm("get", "manifest", ns.name).stdout)
    assert {found["kind"] for found in made} == {"ServiceAccount", "Role", "RoleBinding", "Service", "Deployment"}
    assert run.ends("Succeeded")["outputs"] == RESTRICTED_OUTPUTS
    release.assert_never_refused()


@pytest.mark.alone  # It removes a CRD for a while.
def test_an_upgrade_from_the_released_chart_brings_schedules(ns, release, tmp_path):
    execute("git", "-C", ROOT, "archive", "-o", tmp_path / "chart.tar", RELEASED, "charts/kubeloop")
    shutil.unpack_archive(tmp_path / "chart.tar", tmp_path)
    pause = workflow({"name": "pause", "wait": {"duration": "0s"}})
    options = ("--take-ownership", "--force-conflicts")
    execute("kubectl", "delete", "crd", "cronworkflows.kubeloop.dev")
    try:
        # This is today's operator, with the CRDs and the rights of that release.
        release.install(*options, chart=tmp_path / "charts/kubeloop", crds={})
        ns.apply(pause)
        Run(ns, "flow").ends("Succeeded")
        old = release.leader()
        assert "the CRD cronworkflows.kubeloop.dev is not installed" in release.log(old)
        assert "kubeloop_cronworkflows_enabled 0" in release.fetch(old, "/metrics").text
        assert "the CRD for CronWorkflow is not installed" in said(ns.kubeloop("status", "cronloop/x", check=False))
        release.install(*options, crds={}, podAnnotations={"image": "new"})  # A new image would replace the pod.
    except BaseException:
        execute("kubectl", "apply", "--server-side", "--force-conflicts", "-f", ROOT / "crds")
        raise
    ns.until(lambda: old not in release.pods(), "the old pod to go")
    ns.apply(cron_workflow("@every 1s", pause, keep={"succeeded": 0}))
    ns.until(lambda: "lastSuccessfulTime" in ns.call("GET", "cronworkflows/timed")["status"], "a scheduled success")
    metric = f'kubeloop_cronworkflow_seconds_since_success{{cronworkflow="timed",namespace="{ns.name}"}}'
    assert metric in release.fetch(release.leader(), "/metrics").text
    release.assert_never_refused()


def test_the_api_server_accepts_the_plain_manifest(ns):
    # Use a dry run in this namespace, because a real install would watch the other tests' namespaces.
    text = (ROOT / "deploy/kubeloop.yaml").read_text().replace('namespace: "kubeloop"', f"namespace: {ns.name}")
    enforce_restricted(ns)
    options = ("--server-side", "--force-conflicts", "--dry-run=server")
    assert "PodSecurity" not in said(execute("kubectl", "apply", *options, "-f", "-", stdin=text))


@pytest.mark.slow
def test_a_run_outlives_an_upgrade_and_a_reinstall(ns, log, release):
    # An uninstall removes the leader's rights before it can release the Lease, so the next leader waits for expiry.
    release.install(lease={"seconds": 8})
    log.hold("t1", "t2")
    run = ns.submit(loop("t", 5, 'echo "$LOOP_INDEX"', output="json"))
    ns.await_started("t1")

    first = release.leader()
    release.install(lease={"seconds": 8}, podAnnotations={"upgraded": "yes"})
    ns.until(lambda: first not in release.pods(), "the old pod to go")
    log.release("t1")
    ns.await_started("t2")

    release.uninstall()
    ns.until(lambda: not release.pods(), "the operator to stop")
    log.release("t2")
    ns.until(lambda: "t2" in log.ended(), "t2 to end with no operator")
    ns.assert_only_started("t0", "t1", "t2")
    release.install()

    run.ends("Succeeded")
    assert log.started() == tags("t", 5)
    assert log.signalled() == []
    assert run.outputs("t") == list(range(5))


@pytest.mark.slow
def test_helm_and_kubectl_wait_for_a_run(ns, log, release, tmp_path):
    def install(name):
        chart = tmp_path / name
        (chart / "templates").mkdir(parents=True)
        (chart / "Chart.yaml").write_text(f"apiVersion: v2\nname: {name}\nversion: 1.0.0\n")
        write_manifests(chart / "templates/flow.yaml", ns.with_evidence(workflow(step(name), name=name)))
        return release.helm("install", name, chart, "--wait", "--timeout=2m", check=False)

    def holds(name, condition, seconds=0):
        options = (f"--for=condition={condition}", f"--timeout={seconds}s")
        return ns.kubectl("wait", f"workflow/{name}", *options, check=False).returncode == 0

    log.hold("good", "bad")
    log.fail("bad")
    with ThreadPoolExecutor() as threads:
        good, bad = threads.submit(install, "good"), threads.submit(install, "bad")
        ns.until(lambda: len(ns.list("workflows")) == 2, "both Workflows")
        # The operator starts late, to show that Helm does not take an unseen Workflow for a finished one.
        release.install()
        ns.await_started("good", "bad")
        assert holds("good", "Reconciling", 60)
        assert not holds("good", "Finished")
        assert not good.done()
        assert not bad.done()
        log.release_all()

    assert good.result().returncode == 0, said(good.result())
    assert bad.result().returncode != 0
    assert "Failed" in said(bad.result())
    assert "deadline" not in said(bad.result()), "helm should fail with the run, and not at its timeout"
    assert [holds("good", condition) for condition in ("Finished", "Ready", "Stalled")] == [True, True, False]
    assert [holds("bad", condition) for condition in ("Finished", "Ready", "Stalled")] == [True, False, True]
    Run(ns, "good").patch(onChange="hold", params={"edited": True})
    assert holds("good", "Outdated", 60)
