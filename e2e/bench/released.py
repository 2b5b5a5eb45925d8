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
from kubeloop.client.log_selection import lines_of
from kubeloop.cluster.http.api import JOBS, PODS, Request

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
    """Processor seconds for an operator's watches of Jobs and Pods, one create for each Job, and no other work."""
    async with open_bench(operator=False) as bench:

        async def lines(resource):
            request = Request("GET", resource.path(bench.name), {"watch": "1"}, seconds=0)
            async with contextlib.aclosing(bench.api.transport.stream(request)) as chunks:
                async for some in lines_of(chunks):
                    for line in some:
                        yield line

        async def discard_jobs():
            async for _ in lines(JOBS):
                pass

        began, ended, discarding = time.thread_time(), set(), asyncio.create_task(discard_jobs())
        await asyncio.gather(*(bench.create(JOBS, job(f"i{index}")) for index in range(limit)))
        async for line in lines(PODS):
            if b'"terminated"' in line and (name := decode(line)["object"]["metadata"]["name"]) not in ended:
                ended.add(name)
                if len(ended) == items:
                    discarding.cancel()
                    return time.thread_time() - began
                if (index := len(ended) + limit - 1) < items:
                    await bench.create(JOBS, job(f"i{index}"))
    raise AssertionError("the watch ended")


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
