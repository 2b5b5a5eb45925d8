"""The real Kueue, which the cluster's script builds. It runs in a pod, and manages the Jobs of one namespace."""

import base64
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from e2e.harness.programs import execute
from e2e.harness.specs import IMAGE

API_VERSION = "kueue.x-k8s.io/v1beta2"
_PORT = 19443
_CERTIFICATES = "/etc/kueue/metrics/certs"  # Kueue has no setting for this path.
_CONFIGURATION = {
    "apiVersion": "config.kueue.x-k8s.io/v1beta2",
    "kind": "Configuration",
    "metrics": {"bindAddress": "0"},
    "health": {"healthProbeBindAddress": "127.0.0.1:18081"},
    "webhook": {"host": "127.0.0.1", "port": _PORT, "certDir": _CERTIFICATES},
    "internalCertManagement": {"enable": False},
    "leaderElection": {"leaderElect": False},
    "integrations": {"frameworks": ["batch/job"]},
    "featureGates": {"VisibilityOnDemand": False},
}


def _object(kind, name, **fields):
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, **fields}


@contextmanager
def kueue(ns, cpu):
    """Runs Kueue. Its queue `batch` admits up to `cpu`, and a Job with the priority `urgent` preempts any other."""
    if (program := shutil.which("kueue")) is None:
        pytest.fail("There is no kueue on the PATH: `e2e/cluster/native build` builds it.", pytrace=False)
    manifests = Path(program).parents[1] / "kueue-manifests"
    ns.kubectl("apply", "--server-side", "-f", manifests / "crd/bases")
    ns.kubectl("wait", "--for=condition=Established", "-f", manifests / "crd/bases")
    folder = _start(ns, program)
    resources = [{"name": "any", "resources": [{"name": "cpu", "nominalQuota": cpu}]}]
    cluster_queue = {
        "namespaceSelector": {},
        "preemption": {"withinClusterQueue": "LowerPriority"},
        "resourceGroups": [{"coveredResources": ["cpu"], "flavors": resources}],
    }
    ns.apply(
        _object("ResourceFlavor", "any"),
        _object("WorkloadPriorityClass", "urgent", value=1000),
        _object("ClusterQueue", ns.name, spec=cluster_queue),
        _object("LocalQueue", "batch", spec={"clusterQueue": ns.name}),
    )
    ns.kubectl("wait", "--for=condition=Active", "localqueue/batch", "--timeout=120s")
    webhooks = "\n".join(map(json.dumps, _webhooks_for_jobs(ns, manifests, folder)))
    execute("kubectl", "apply", "-f", "-", stdin=webhooks)
    try:
        ns.until(lambda: _suspends(ns), "Kueue's webhook to answer")
        yield
    finally:
        print(ns.kubectl("logs", "kueue", "--tail=30", check=False).stdout)  # pytest shows this if the test has failed.
        execute("kubectl", "delete", "-f", "-", stdin=webhooks)
        ns.kubectl("delete", "pod", "kueue")
        # Kueue is no longer there to remove its finalizers, which would block the deletion of the namespace.
        for workload in ns.kubectl("get", "workloads.kueue.x-k8s.io", "-o", "name").stdout.split():
            ns.kubectl("patch", workload, "--type=merge", "-p", '{"metadata": {"finalizers": null}}', check=False)


def queued_job(name, cpu, script, **labels):
    container = {
        "name": "main",
        "image": IMAGE,
        "command": ["sh", "-c", script],
        "resources": {"requests": {"cpu": cpu}},
    }
    pod = {"restartPolicy": "Never", "terminationGracePeriodSeconds": 0, "containers": [container]}
    metadata = {"name": name, "labels": {"kueue.x-k8s.io/queue-name": "batch", **labels}}
    return {"metadata": metadata, "spec": {"template": {"spec": pod}}}


def _suspends(ns):
    response = ns.api.send("POST", "jobs", ns.name, queued_job("probe", "1m", "true"), dryRun="All")
    return response.ok and response.json()["spec"]["suspend"]


def _start(ns, program):
    folder, cluster = ns.log.folder / "kueue", Path(os.environ["KUBECONFIG"]).parent
    folder.mkdir()
    for name in ("ca.crt", "tls.crt", "tls.key"):
        shutil.copy(cluster / name, folder)
    (folder / "kubeconfig").write_text((cluster / "inner.conf").read_text().replace(str(cluster), _CERTIFICATES))
    (folder / "config.yaml").write_text(json.dumps(_CONFIGURATION))
    container = {
        "name": "kueue",
        "image": IMAGE,
        "command": ["/kueue", f"--config={_CERTIFICATES}/config.yaml", f"--kubeconfig={_CERTIFICATES}/kubeconfig"],
        "volumeMounts": [{"name": "program", "mountPath": "/kueue"}, {"name": "files", "mountPath": _CERTIFICATES}],
    }
    volumes = [{"name": "program", "hostPath": {"path": program}}, {"name": "files", "hostPath": {"path": str(folder)}}]
    spec = {"hostNetwork": True, "automountServiceAccountToken": False, "containers": [container], "volumes": volumes}
    ns.call("POST", "pods", {"metadata": {"name": "kueue"}, "spec": spec | {"terminationGracePeriodSeconds": 1}})
    return folder


def _webhooks_for_jobs(ns, manifests, folder):
    for configuration in yaml.safe_load_all((manifests / "webhook/manifests.yaml").read_text()):
        (webhook,) = (each for each in configuration["webhooks"] if each["rules"][0]["resources"] == ["jobs"])
        webhook["clientConfig"] = {
            "url": f"https://127.0.0.1:{_PORT}{webhook['clientConfig']['service']['path']}",
            "caBundle": base64.b64encode((folder / "ca.crt").read_bytes()).decode(),
        }
        webhook["namespaceSelector"] = {"matchLabels": {"kubernetes.io/metadata.name": ns.name}}
        yield configuration | {"metadata": {"name": ns.name}, "webhooks": [webhook]}
