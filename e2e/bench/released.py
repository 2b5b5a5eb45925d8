"""The operator's processor time, beside that of the first release."""

import asyncio
import contextlib
import shutil
import sys
import time
from collections import defaultdict

import uvloop

from e2e.bench.baselines import job, keep_slots_full
from e2e.bench.figures import compare
from e2e.bench.namespace import open_bench
from e2e.harness.programs import KUBELOOP, ROOT, execute
from e2e.harness.specs import workflow
from kubeloop.cluster.http.api import JOBS, JSON_PATCH, WORKFLOWS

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

        async def discard(resource):
            async for _ in bench.watch(resource):
                pass

        async def start(index):
            patch = [{"op": "add", "path": "/status", "value": {"progress": f"{index}/{items}"}}]
            await bench.api.write("PATCH", WORKFLOWS.path(bench.name, "flow", "status"), patch, JSON_PATCH, brief=True)
            await bench.create(JOBS, job(f"i{index}"))

        await bench.create(WORKFLOWS, workflow({"name": "t", "run": {"script": "true"}}, name="flow"))
        began, discarding = time.thread_time(), asyncio.gather(discard(JOBS), discard(WORKFLOWS))
        await keep_slots_full(bench, items, limit, start)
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
