"""The operator never trusts a foreign Job or ConfigMap with its labels, and reports one that takes a needed name."""

import re

import pytest

from e2e.harness.release import release  # noqa: F401
from e2e.harness.specs import IMAGE, loop, step

# ruff: noqa: F811  (`release` is a fixture)
pytestmark = pytest.mark.no_operator


def without_owner(found, name):
    return {"name": name, **{key: found["metadata"].get(key, {}) for key in ("labels", "annotations")}}


def imitate(ns, job, name):
    """Runs a Job that looks like this one, and that hands back the output "fake"."""
    say = "echo kubeloop-output here 4 ZmFrZQ== >/dev/termination-log"
    pod = {"restartPolicy": "Never", "containers": [{"name": "main", "image": IMAGE, "command": ["sh", "-c", say]}]}
    template = {"metadata": without_owner(job, ""), "spec": pod}
    ns.call("POST", "jobs", {"metadata": without_owner(job, name), "spec": {"template": template}})
    ns.until(lambda: ns.call("GET", f"jobs/{name}")["status"].get("succeeded"), f"{name} to succeed")


def refuse_owned_jobs(ns, job):
    rule = {"apiGroups": ["batch"], "apiVersions": ["*"], "operations": ["CREATE"], "resources": ["jobs"]}
    validation = {"expression": "!has(object.metadata.ownerReferences)", "reason": "Forbidden"}
    policy = {"matchConstraints": {"resourceRules": [rule]}, "validations": [validation]}
    here = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": ns.name}}}
    binding = {"policyName": ns.name, "validationActions": ["Deny"], "matchResources": here}
    ns.create_cluster_wide("validatingadmissionpolicies", {"spec": policy})
    ns.create_cluster_wide("validatingadmissionpolicybindings", {"spec": binding})
    pod = {"restartPolicy": "Never", "containers": [{"name": "main", "image": IMAGE}]}
    metadata = {"name": "probe", "ownerReferences": job["metadata"]["ownerReferences"]}
    probe = {"metadata": metadata, "spec": {"template": {"spec": pod}}}
    ns.until(lambda: "denied" in ns.api.send("POST", "jobs", ns.name, probe, dryRun="All").text, "the policy")


def test_a_job_that_is_not_the_runs_own(ns, log, release):
    release.install()
    log.hold("t0")
    run = ns.submit(loop("t", 2, "echo real", output="text"))
    ns.await_started("t0")
    (job,) = ns.list("jobs")
    refuse_owned_jobs(ns, job)  # The refusal's message gives the next Job's name.

    imitate(ns, job, "lookalike")
    assert run.status()["steps"]["t"]["items"]["succeeded"] == 0
    assert log.started() == ["t0"]

    log.release("t0")
    needed = re.search(r'jobs.batch "([^"]+)"', run.await_message("denied")["message"])[1]
    imitate(ns, job, needed)
    ns.api.call("DELETE", f"validatingadmissionpolicybindings/{ns.name}")
    status = run.await_message(f"the name {needed} is taken by a Job")
    assert status["steps"]["t"]["items"]["succeeded"] == 1

    ns.kubectl("delete", "job", needed)
    run.ends("Succeeded")
    assert run.outputs("t") == ["real", "real"]
    assert log.started() == ["t0", "t1"]
    ns.call("GET", "jobs/lookalike")  # The operator has not deleted this Job.


def test_a_config_map_that_is_not_the_runs_own(ns, release):
    release.install()
    # One page holds the file, and one the large output. Their names end in a hash of their content.
    work = step("read", 'cat "$KUBELOOP_FILES/f"; seq 20000', output="text", run={"files": {"f": "real"}})
    first = ns.submit(work, name="one")
    first.ends("Succeeded")
    pages = ns.list("configmaps", labelSelector="kubeloop.dev/workflow=one")
    assert len(pages) == 2
    run = ns.submit(work, name="two", suspend=True)
    old, new = (flow.get()["metadata"]["uid"] for flow in (first, run))
    names = [page["metadata"]["name"].replace(f"one-{old}", f"two-{new}") for page in pages]
    labels = {"kubeloop.dev/workflow": "two", "kubeloop.dev/workflow-uid": new}
    for name in names:
        ns.call("POST", "configmaps", {"metadata": {"name": name, "labels": labels}, "data": {"k0": "fake"}})

    run.patch(suspend=False)
    for name in sorted(names):  # The file's page is needed first.
        run.await_message(f"the name {name} is taken by a ConfigMap")
        ns.call("DELETE", f"configmaps/{name}")

    run.ends("Succeeded")
    assert run.results("read")["output"].startswith("real1\n2\n")
