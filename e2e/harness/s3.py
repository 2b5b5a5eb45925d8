"""A real S3 server, SeaweedFS, in a pod of one test's namespace."""

import contextlib
import json
import os
import re
import shutil
import subprocess
from functools import cached_property
from pathlib import Path

import pytest

from e2e.harness.cluster import cluster
from e2e.harness.image import once_per_cluster
from e2e.harness.programs import execute
from e2e.harness.specs import IMAGE
from kubeloop.cluster.jobs.builder import DEFAULT_STORAGE_IMAGE
from tests.runner.storage_table import files_in, write_files

SECRET_KEY = "a-secret-that-must-not-show"
ENV_FROM = [{"secretRef": {"name": "s3"}}]

_PORT = 8333
_LOADER = "/lib64/ld-linux-x86-64.so.2"  # conda-forge's SeaweedFS needs this, and no library.
# Without Admin, a write to a missing bucket fails, as it does at Amazon.
_RIGHTS = {"admin": ["Admin"], "step": ["Read", "Write", "List"], "no-listing": ["Read"]}
# While the file `down` exists, the server is dead.
_SERVE = """
while :; do
  /weed server -ip 127.0.0.1 -dir data -master.telemetry=false -master.volumeSizeLimitMB 4096 -volume.max 64 \
    -master.electionTimeout 1s -master.heartbeatInterval 100ms -volume.minFreeSpace 0 \
    -s3 -s3.ip.bind 0.0.0.0 -s3.config s3.json >>log 2>&1 &
  until [ -e down ]; do sleep 0.2; done
  kill -9 $!
  while [ -e down ]; do sleep 0.2; done
done
"""


def _program(name):
    if (found := shutil.which(name)) is None:
        pytest.fail(f"There is no {name} on the PATH: `make e2e` installs it.", pytrace=False)
    return os.path.realpath(found)


def load_storage_image(folder, node=1):
    """The test cluster has no registry, so this stands in for rclone's own image: its program and a busybox."""

    def load():
        (tools := folder / f"rclone-{node}/bin").mkdir(parents=True)
        shutil.copy(_program("rclone"), tools)
        shutil.copy(shutil.which("busybox"), tools)
        execute(tools / "busybox", "--install", tools)
        os.environ["CLUSTER_NODE"] = str(node)
        try:
            cluster("image", DEFAULT_STORAGE_IMAGE, tools.parent)
        finally:
            del os.environ["CLUSTER_NODE"]
            shutil.rmtree(tools.parent)

    once_per_cluster(DEFAULT_STORAGE_IMAGE, load) if node == 1 else load()


def credentials(key="step", secret=SECRET_KEY):
    return {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret, "AWS_EC2_METADATA_DISABLED": "true"}


class S3Server(contextlib.ExitStack):
    """Starts the server, and creates the Secret `s3` with a key and the server's address."""

    def __init__(self, namespace, folder, **pod):
        super().__init__()
        self.namespace, self.folder = namespace, Path(folder) / "s3"
        (self.folder / "data").mkdir(parents=True)
        identities = [
            {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET_KEY}], "actions": actions}
            for key, actions in _RIGHTS.items()
        ]
        (self.folder / "s3.json").write_text(json.dumps({"identities": identities}))
        mounts = {"/weed": _program("weed"), "/s3": str(self.folder), _LOADER: os.path.realpath(_LOADER)}
        container = {
            "name": "s3",
            "image": IMAGE,
            "command": ["sh", "-c", _SERVE],
            "workingDir": "/s3",
            "env": [{"name": "WEED_MASTER_VOLUME_GROWTH_COPY_1", "value": "1"}],
            "readinessProbe": {"tcpSocket": {"port": _PORT}, "periodSeconds": 1},
            "volumeMounts": [{"name": f"v{at}", "mountPath": path} for at, path in enumerate(mounts)],
        }
        volumes = [{"name": f"v{at}", "hostPath": {"path": source}} for at, source in enumerate(mounts.values())]
        spec = {"containers": [container], "volumes": volumes, "terminationGracePeriodSeconds": 0, **pod}
        self._create("Pod", spec=spec)
        load_storage_image(self.folder)
        self._kubectl("wait", "pod/s3", "--for=condition=Ready", "--timeout=180s")
        self.endpoint = f"http://{self._kubectl('get', 'pod/s3', '-o=jsonpath={.status.podIP}').stdout}:{_PORT}"
        self._create("Secret", stringData=credentials() | {"AWS_ENDPOINT_URL": self.endpoint})

    def _kubectl(self, *words, **options):
        return execute("kubectl", "-n", self.namespace, *words, **options)

    def _create(self, kind, **fields):
        manifest = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "s3"}, **fields}
        self._kubectl("create", "-f", "-", stdin=json.dumps(manifest))

    @cached_property
    def forwarded(self):
        """The server's address from this machine. An outage may end it."""
        command = ["kubectl", "-n", self.namespace, "port-forward", "pod/s3", f":{_PORT}"]
        with (log := self.folder / "forward").open("w") as file:
            process = self.enter_context(subprocess.Popen(command, stdout=file, stderr=file))
        self.callback(process.kill)
        while not (found := re.search(r"127\.0\.0\.1:[0-9]+ ", log.read_text())):
            with contextlib.suppress(subprocess.TimeoutExpired):
                pytest.fail(f"port-forward exited with {process.wait(0.1)}: {log.read_text()}")
        return f"http://{found[0].strip()}"

    def rclone(self, *words):
        """Runs rclone in the server's pod, where the server is `:s3:`, and `self.folder` is the working folder."""
        if not (self.folder / "rclone").exists():
            shutil.copy(_program("rclone"), self.folder)
        variables = [f"{name}={value}" for name, value in credentials("admin").items()]
        flags = ["-q", "--s3-env-auth", "--s3-provider=Other", f"--s3-endpoint=http://127.0.0.1:{_PORT}"]
        return self._kubectl("exec", "s3", "--", "env", *variables, "./rclone", *flags, *words).stdout

    def fill(self, bucket, contents):
        self.rclone("mkdir", f":s3:{bucket}")
        write_files(self.folder / "upload", contents)
        self.rclone("copy", "--transfers=16", "--no-check-dest", "--s3-no-head", "upload", f":s3:{bucket}")
        shutil.rmtree(self.folder / "upload")

    def contents(self, bucket):
        shutil.rmtree(self.folder / "download", ignore_errors=True)
        self.rclone("copy", f":s3:{bucket}", "download")
        return files_in(self.folder / "download")

    @contextlib.contextmanager
    def outage(self):
        (self.folder / "down").touch()
        self._kubectl("wait", "pod/s3", "--for=condition=Ready=false", "--timeout=60s")
        yield
        (self.folder / "down").unlink()
