"""The operator's processor time, beside that of the first release."""

import asyncio
import contextlib
import shutil
import sys
import time
from collections import defaultdict

import uvloop
from msgspec.json import decode

from e2e.bench.baselines import job
from e2e.bench.figures import compare
from e2e.bench.namespace import open_bench
from e2e.harness.programs import KUBELOOP, ROOT, execute
from e2e.harness.specs import workflow
from kubeloop.client.log_selection import lines_of
from kubeloop.cluster.http.api import JOBS, JSON_PATCH, PODS, WORKFLOWS, Request
from kubeloop.cluster.jobs.pod_status import has_exited

RELEASE = "646bf82"
_WORK = {
    "ms a Job": (80, 1e3, {"maxConcurrent": 10, "run": {"script": "true"}}),
    "µs a packed item": (
        5000,
        1e6,
        {"maxConcurrent": 2, "itemsPerJob": 1000, "run": {"script": "echo $LOOP_ITEM", "output": "json"}},
    ),
}


def _install_release():
    folder = ROOT / ".venv" / RELEASE
    if not (program := folder / "bin/kubeloop").exists():
        execute(sys.executable, "-m", "venv", folder)
        execute("git", "-C", ROOT, "archive", "-o", folder / "source.tar", RELEASE)
        shutil.unpack_archive(folder / "source.tar", folder / "source")
        execute(folder / "bin/pip", "install", "-c", folder / "source/constraints.txt", folder / "source")
    return program


async def _only_the_traffic(items, limit):
    """Processor seconds for the requests that the guarantees need, with no decision and no kopf.

    Those are the three watches, and for each item one status write and one create.
    """
    async with open_bench(operator=False) as bench:

        async def objects(resource):
            request = Request("GET", resource.path(bench.name), {"watch": "1"}, seconds=0)
            async with contextlib.aclosing(bench.api.transport.stream(request)) as chunks:
                async for lines in lines_of(chunks):
                    for line in lines:
                        yield decode(line)["object"]

        async def discard(resource):
            async for _ in objects(resource):
                pass

        async def start(index):
            patch = [{"op": "add", "path": "/status", "value": {"progress": f"{index}/{items}"}}]
            await bench.api.write("PATCH", WORKFLOWS.path(bench.name, "flow", "status"), patch, JSON_PATCH, brief=True)
            await bench.create(JOBS, job(f"i{index}"))

        await bench.create(WORKFLOWS, workflow({"name": "t", "run": {"script": "true"}}, name="flow"))
        began, ended, discarding = time.thread_time(), set(), asyncio.gather(discard(JOBS), discard(WORKFLOWS))
        for index in range(limit):
            await start(index)
        async for pod in objects(PODS):
            if has_exited(pod) and (name := pod["metadata"]["name"]) not in ended:
                ended.add(name)
                if len(ended) == items:
                    break
                if (index := len(ended) + limit - 1) < items:
                    await start(index)
        assert len(ended) == items, "the watch ended"
        seconds = time.thread_time() - began
        discarding.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await discarding
        return seconds


async def processor(runs):
    programs = {RELEASE: _install_release(), "kubeloop": KUBELOOP}
    for unit, (items, scale, fields) in _WORK.items():
        costs = defaultdict(list)
        for name, program in [*programs.items()] * runs:
            async with open_bench(operator=False) as bench:
                await bench.start_operator("--log-level", "info", program=program)
                # The first run pays for imports and connections, which an operator does once in its life.
                await bench.run({"name": "t", "run": {"script": "true"}}, name="first")
                at_start = bench.processor_seconds()
                await bench.run({"name": "t", "forEach": {"range": {"stop": items}}, "parallel": True} | fields)
                costs[name].append((bench.processor_seconds() - at_start) / items * scale)
            if program == KUBELOOP and "itemsPerJob" not in fields:
                seconds = await asyncio.to_thread(uvloop.run, _only_the_traffic(items, fields["maxConcurrent"]))
                costs["only the traffic"].append(seconds / items * scale)
        compare(costs, unit)
