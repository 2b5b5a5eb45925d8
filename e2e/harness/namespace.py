"""One test's namespace, with its operator and its evidence."""

import json
import secrets
import shutil
import time
from collections import Counter

from e2e.harness.evidence import Evidence
from e2e.harness.operator_process import Operator
from e2e.harness.programs import KUBELOOP, execute, said, write_manifests
from e2e.harness.run import Run
from e2e.harness.specs import workflow

QUIET_SECONDS = 1.5
"""How long a test watches for something that must not happen."""


class Namespace:
    def __init__(self, api, folder):
        self.api = api
        self.name = f"e2e-{secrets.token_hex(4)}"
        self.folder = folder
        self.log = Evidence(api.shared_folder / self.name)
        self.operator = Operator(self.name, api.helper_image, folder)
        self.cluster_wide = []
        self.create_cluster_wide("namespaces", {})

    def close(self):
        try:
            self.operator.stop()
        finally:
            for path in self.cluster_wide:
                self.api.send("DELETE", path)
            shutil.rmtree(self.log.folder, ignore_errors=True)

    def create_cluster_wide(self, resource, body):
        """Create an object that is named after this namespace and deleted with it."""
        self.api.call("POST", resource, body={"metadata": {"name": self.name}, **body})
        self.cluster_wide.append(f"{resource}/{self.name}")

    def call(self, method, path, body=None, **query):
        return self.api.call(method, path, self.name, body, **query)

    def list(self, resource, **query):
        return self.call("GET", resource, **query)["items"]

    def kubectl(self, *arguments, **options):
        return execute("kubectl", "--namespace", self.name, *arguments, **options)

    def kubeloop(self, *arguments, **options):
        return execute(KUBELOOP, *arguments, "-n", self.name, **options)

    def apply(self, *manifests, check=True):
        stream = "\n".join(json.dumps(manifest) for manifest in manifests)
        return self.kubectl("apply", "-f", "-", stdin=stream, check=check)

    def validate(self, *manifests):
        return execute(KUBELOOP, "validate", write_manifests(self.folder / "flow.yaml", *manifests), check=False)

    def with_evidence(self, manifest):
        """Adds the Evidence folder to a Workflow's pods as a volume."""
        volumes = [{"name": "evidence", "hostPath": {"path": str(self.log.folder), "type": "Directory"}}]
        return {**manifest, "spec": {**manifest["spec"], "pod": {"volumes": volumes}}}

    def submit(self, *steps, name="flow", **spec):
        """Apply a Workflow. To edit it, submit it again."""
        self.apply(self.with_evidence(workflow(*steps, name=name, **spec)))
        return Run(self, name)

    def until(self, check, what):
        def guarded():
            self.operator.assert_has_not_crashed()
            return check()

        return self.log.until(guarded, what)

    def await_started(self, *tags):
        self.until(lambda: not Counter(tags) - Counter(self.log.started()), f"the start of {tags}")

    def await_exited(self, count):
        """Wait until the API, and so the operator, can see that this many containers have exited."""

        def exited():
            statuses = (status for pod in self.list("pods") for status in pod["status"].get("containerStatuses", []))
            return sum("terminated" in status["state"] for status in statuses)

        self.until(lambda: exited() >= count, f"{count} containers to exit")

    def assert_only_started(self, *tags):
        """Assert that these programs start, each as often as it is named, and that nothing else then starts."""
        self.await_started(*tags)
        time.sleep(QUIET_SECONDS)
        assert sorted(self.log.started()) == sorted(tags)
        # Count Jobs too, because a Job appears at once, however long a busy node takes to start its pod.
        assert len(self.list("jobs")) <= len(tags), "there is a Job for something else"

    def describe(self):
        """Titles and texts for the report of a failed test."""
        yield "containers' log", (self.log.folder / "log").read_text()
        yield "operator's log", self.operator.log.read_text()[-20_000:]
        yield "workflows", said(self.kubectl("get", "workflows", "-o", "yaml", check=False))[-20_000:]
        for resources in ("jobs,pods,configmaps,persistentvolumeclaims", "answers", "cronworkflows"):
            yield resources, said(self.kubectl("get", resources, check=False))[:10_000]
        warnings = "--field-selector=type=Warning,reason!=MissingClusterDNS"
        yield "warnings", said(self.kubectl("get", "events", warnings, check=False))[-5_000:]
        for pod in self.list("pods", fieldSelector="status.phase=Failed")[:5]:
            name = pod["metadata"]["name"]
            yield f"log of {name}", said(self.kubectl("logs", name, "--tail=20", check=False))[-2_000:]
