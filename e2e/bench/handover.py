"""Times one Job for each item, against the baselines. The drivers alternate, so that all meet the same conditions."""

import asyncio
import time
from collections import defaultdict
from functools import partial

from e2e.bench.baselines import floor, indexed_job
from e2e.bench.figures import compare, show, show_latency
from e2e.bench.namespace import open_bench
from e2e.harness.specs import workflow
from kubeloop.cluster.http.api import JOBS, MERGE_PATCH, WORKFLOWS


async def sequence(runs):
    await _beside_baselines(runs, 30, 1, {"kubeloop": None, "kubeloop, with an output": "text"})


async def window(runs):
    await _beside_baselines(runs, 200, 10, {"kubeloop": None})


async def burst(runs):
    """300 Workflows of one step, all created at once."""
    drivers = [("floor", partial(floor, 300, 300)), ("kubeloop", partial(_one_step_workflows, 300))]
    seconds = defaultdict(list)
    for _ in range(runs):
        for name, driver in drivers:
            seconds[name].append(await driver())
        print({name: round(values[-1], 1) for name, values in seconds.items()}, flush=True)
        drivers.reverse()  # A node gets slower with each burst, which must not always count against the same driver.
    compare(seconds)


async def _one_step_workflows(count):
    async with open_bench() as bench:
        began, ended, step = time.monotonic(), set(), {"name": "t", "run": {"script": "true"}}
        await asyncio.gather(*(bench.create(WORKFLOWS, workflow(step, name=f"flow-{n}")) for n in range(count)))
        while True:  # The API server closes a watch that falls behind.
            async for found in bench.watch(WORKFLOWS):
                if "finishedAt" in (status := found.get("status", {})):
                    assert status["phase"] == "Succeeded", status["message"]
                    ended.add(found["metadata"]["name"])
                if len(ended) == count:
                    return time.monotonic() - began


async def _beside_baselines(runs, items, limit, outputs):
    seconds, handovers, writes, processor = defaultdict(list), [], [], []
    for run in range(runs):
        seconds["floor"].append(await floor(items, limit))
        for name, output in outputs.items():
            loop = {"name": "t", "forEach": {"range": {"stop": items}}}
            loop["run"] = {"script": 'echo "$LOOP_ITEM"' if output else "true", "output": output}
            async with open_bench("--lease-seconds", "5") as bench:
                at_start = bench.processor_seconds()
                seconds[name].append(
                    await bench.run(loop | ({"parallel": True, "maxConcurrent": limit} if limit > 1 else {}))
                )
                processor.append((bench.processor_seconds() - at_start) / items * 1000)
                handovers += bench.handovers()
                if run == 0:  # Writes are counted only once, because a count does not vary as times do.
                    await _have_every_job_deleted(bench)
                    writes.append(bench.writes() / items)
        if run == 0:  # This is only for comparison, and no target depends on it.
            seconds["Indexed Job"].append(await indexed_job(items, limit))
        print({name: round(values[-1], 1) for name, values in seconds.items()}, flush=True)
    compare(seconds)
    show_latency("hand-over", handovers)
    show("the operator's processor time", processor, "ms an item")
    show("API writes, with every Job deleted", writes, "an item")


async def _have_every_job_deleted(bench):
    patch = {"spec": {"keepJobs": {"succeeded": 0}}}
    await bench.api.write("PATCH", WORKFLOWS.path(bench.name, "flow"), patch, MERGE_PATCH)
    while [job async for job in bench.api.each(JOBS.path(bench.name), brief=True)]:
        await asyncio.sleep(1)
