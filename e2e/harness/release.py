"""A release of the chart, named after a test's namespace and installed in it."""

import json

import pytest
import yaml

from e2e.harness.image import REPOSITORY, image_tag
from e2e.harness.programs import ROOT, execute, said

CHART = ROOT / "charts/kubeloop"


def render(*options, check=True, **values):
    return execute("helm", "template", "kubeloop", CHART, "-f", "-", *options, stdin=json.dumps(values), check=check)


def objects_in(text):
    return [found for found in yaml.load_all(text, yaml.CSafeLoader) if found]


def enforce_restricted(ns):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    ns.api.call("PATCH", f"namespaces/{ns.name}", body={"metadata": {"labels": labels}})


class Release:
    def __init__(self, ns):
        self.ns = ns
        self.name = f"{ns.name}-kubeloop"  # The name of the release's objects.
        self.selector = f"app.kubernetes.io/instance={ns.name}"

    def helm(self, *arguments, **options):
        return execute("helm", "--namespace", self.ns.name, *arguments, **options)

    def install(self, *options, chart=CHART, **values):
        """Install or upgrade. By default there is one replica, which watches only this namespace, and no CRDs."""
        usual = {
            "image": {"repository": REPOSITORY, "tag": image_tag()},
            "replicaCount": 1,
            "watchNamespaces": [self.ns.name],
            "crds": {"enabled": False},
            "operator": {"helperImage": self.ns.api.helper_image},
        }
        command = ("upgrade", "--install", self.ns.name, chart, "--wait", "--timeout=3m", "-f", "-", *options)
        return self.helm(*command, stdin=json.dumps(usual | values))

    def uninstall(self):
        self.helm("uninstall", self.ns.name, "--ignore-not-found")

    def pods(self):
        return {pod["metadata"]["name"]: pod for pod in self.ns.list("pods", labelSelector=self.selector)}

    def holder(self):
        """The identity in the Lease: a pod's name, and a suffix that is new for each process."""
        api = self.ns.api
        url = f"{api.host}/apis/coordination.k8s.io/v1/namespaces/{self.ns.name}/leases/{self.name}"
        return api.session.get(url, timeout=60).json().get("spec", {}).get("holderIdentity", "")

    def leader(self):
        return self.ns.until(self.holder, "a leader").partition("_")[0]

    def fetch(self, pod, path):
        return self.ns.api.send("GET", f"pods/{pod}:8080/proxy{path}", self.ns.name)

    def log(self, pod, **query):
        return self.ns.api.send("GET", f"pods/{pod}/log", self.ns.name, **query).text

    def assert_never_refused(self):
        """Assert that the operator got no 403. A retry or a warning could otherwise hide a missing RBAC permission."""
        for pod in self.pods():
            assert "forbidden" not in self.log(pod).lower()
            assert 'code="403"' not in self.fetch(pod, "/metrics").text


class Signaller:
    """Signals a container from the node, since a container's process 1 ignores SIGKILL and SIGSTOP from within."""

    def __init__(self, release):
        self.release, self.ns = release, release.ns
        container = {"name": "shell", "image": "busybox:1.37", "command": ["sleep", "3600"]}
        spec = {"hostPID": True, "terminationGracePeriodSeconds": 0, "containers": [container]}
        self.ns.call("POST", "pods", {"metadata": {"name": "signaller"}, "spec": spec})
        self.ns.until(lambda: self.ns.call("GET", "pods/signaller")["status"]["phase"] == "Running", "the signaller")

    def processes_of(self, pod):
        container = self.release.pods()[pod]["status"]["containerStatuses"][0]["containerID"].partition("://")[2]
        assert len(container) == 64
        # grep exits with an error if any process on the node ends while it runs.
        found = self._run("sh", "-c", f"grep -ls {container} /proc/[0-9]*/cgroup", check=False)
        assert found.stdout, said(found)
        return [path.split("/")[2] for path in found.stdout.split()]

    def send(self, signal, processes):
        # A child may already have died with its parent, which was killed first.
        self._run("kill", f"-{signal}", *processes, check=signal != "KILL")

    def _run(self, *command, check):
        return self.ns.kubectl("exec", "signaller", "--", *command, check=check)


@pytest.fixture
def release(ns):
    release = Release(ns)
    yield release
    for pod in release.pods():  # pytest shows these logs if the test has failed.
        print(f"--- {pod}\n{release.log(pod, tailLines=100)}")
    release.uninstall()  # The release's cluster-wide objects would outlive the namespace.
