"""A namespace for one timed run, and an operator for it."""

import asyncio
import contextlib
import json
import os
import secrets
import subprocess
import tempfile
import time
from datetime import datetime
from pathlib import Path

from msgspec.json import decode

from e2e.harness.api import Api as CheckedApi
from e2e.harness.programs import KUBELOOP, ROOT, execute
from e2e.harness.specs import workflow
from kubeloop.client.log_selection import lines_of
from kubeloop.cluster.auth.login import Login, Target
from kubeloop.cluster.http.api import WORKFLOWS, Api, Http, Request, Resource

NAMESPACES = Resource("v1", "namespaces")


class Bench:
    def __init__(self, api, folder):
        self.api, self.name, self.log = api, f"bench-{secrets.token_hex(3)}", folder / "operator.log"
        self.process, self.peak_megabytes = None, 0
        self._audit = Path(os.environ["KUBECONFIG"]).with_name("log") / "audit.jsonl"

    async def create(self, resource, body):
        return await self.api.write("POST", resource.path(self.name), body)

    async def watch(self, resource, **query):
        request = Request("GET", resource.path(self.name), {"watch": "1", **query}, seconds=0)
        async with contextlib.aclosing(self.api.transport.stream(request)) as chunks:
            async for lines in lines_of(chunks):
                for line in lines:
                    yield decode(line)["object"]

    async def run(self, *steps, name="flow", on_version=None, **spec):
        """Seconds from creating a Workflow to seeing it succeed."""
        began = time.monotonic()
        await self.create(WORKFLOWS, workflow(*steps, name=name, **spec))
        async for found in self.watch(WORKFLOWS, fieldSelector=f"metadata.name={name}"):
            if on_version:
                await on_version(found)
            if "finishedAt" in (status := found.get("status", {})):
                assert status["phase"] == "Succeeded", status["message"]
                return time.monotonic() - began
        raise AssertionError("the watch ended")

    async def start_operator(self, *flags, program=KUBELOOP):
        leaders = len(self.logged("leading"))
        with self.log.open("a") as log:
            command = [program, "operator", "-n", self.name, "--log-level", "debug", *flags]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        while len(self.logged("leading")) == leaders:
            assert self.process.poll() is None, self.log.read_text()
            await asyncio.sleep(0.2)

    def kill_operator(self):
        if self.process is not None:
            family = [self.process.pid]
            for task in Path(f"/proc/{self.process.pid}/task").iterdir():
                family += (task / "children").read_text().split()
            peaks = (Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0] for pid in family)
            self.peak_megabytes = max(self.peak_megabytes, sum(map(int, peaks)) * 1024 / 1e6)
            self.process.kill()
            self.process.wait()
            self.process = None

    def processor_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")

    def logged(self, text):
        """The operator's log entries that contain this text. Each has its time in seconds under "at"."""
        lines = self.log.read_text().split("\n")[:-1] if self.log.exists() else ()
        entries = [json.loads(line) for line in lines if text in line]
        return [entry | {"at": datetime.fromisoformat(entry["time"]).timestamp()} for entry in entries]

    def handovers(self, name="flow"):
        return [entry["seconds"] for entry in self.logged("hand-over") if entry["workflow"].endswith(f"/{name}")]

    def writes(self):
        """The number of writes that the operator has made in this namespace, apart from those to its Lease."""
        with self._audit.open() as log:
            events = [json.loads(line) for line in log if self.name in line and '"kubeloop/' in line]
        assert events, "there is no audit log: start the cluster with CLUSTER_AUDIT=Metadata"
        ours = (event for event in events if event["objectRef"]["resource"] != "leases")
        return sum(event["verb"] in ("create", "update", "patch", "delete") for event in ours)


@contextlib.asynccontextmanager
async def open_bench(*flags, operator=True):
    """Yields a Bench in a new namespace, and deletes that namespace afterwards."""
    CheckedApi()  # This refuses a cluster that was not made for testing.
    execute("kubectl", "apply", "--server-side", "--force-conflicts", "-f", ROOT / "crds")
    login = await Login.open(Target())
    async with login.session(connections=0) as session:
        session.headers["User-Agent"] = "bench"
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Api(Http(session, login.server)), Path(folder))
            await bench.api.write("POST", NAMESPACES.path(None), {"metadata": {"name": bench.name}})
            try:
                if operator:
                    await bench.start_operator(*flags)
                await asyncio.sleep(2)  # For this long after a CRD is installed, the API server delays creates.
                yield bench
            finally:
                bench.kill_operator()
                # Wait for the deletion, so that it does not slow the next run down.
                execute("kubectl", "delete", "namespace", bench.name)
