"""The benchmark cases with many items, or with many Workflows."""

import asyncio
import base64
import gzip
import json
import time
from collections import defaultdict

from e2e.bench.baselines import indexed_job
from e2e.bench.figures import compare, show, show_latency
from e2e.bench.namespace import open_bench
from e2e.harness.programs import KUBELOOP, execute
from e2e.harness.specs import workflow
from kubeloop.cluster.http.api import CONFIG_MAPS, JOBS, WORKFLOWS

LARGE = 100_000
SOURCES = ("a range", "a gzipped ConfigMap key, every second item failing", "a step's output, beside a small run")


async def packs(runs):
    """Times 10,000 and 100,000 items in packs. Each run of 100,000 takes its list from a different source."""
    rates, memory, sizes = defaultdict(list), defaultdict(list), []
    for run in range(runs):
        rates["Indexed Job, 50 items, limit 10"].append(50 / await indexed_job(50, 10))
        for items, source in ((LARGE // 10, SOURCES[0]), (LARGE, SOURCES[run % 3])):
            seconds, megabytes, size = await packed(items, source)
            print(f"{items:,} from {source}: {seconds:.0f} s, {megabytes:.0f} MB, {size / 1024:.1f} KiB", flush=True)
            rates[f"{items:,} in packs"].append(items / seconds)
            memory[f"peak memory, {items:,}"].append(megabytes)
            sizes.append(size / 1024)
    compare(rates, "items a second")
    compare(memory, "MB")
    show("the Workflow at its largest", sizes, "KiB")


async def packed(items, source):
    half_fail = source == SOURCES[1]
    script = "[ $((LOOP_ITEM % 2)) = 0 ]; " * half_fail + "echo $((LOOP_ITEM * 2))"
    loop = {"name": "t", "parallel": True, "itemsPerJob": 1000, "maxConcurrent": 4, "continueOnError": half_fail}
    steps = [loop | {"forEach": {"range": {"stop": items}}, "run": {"script": script, "output": "json"}}]
    largest, is_killed, small = 0, False, None
    async with open_bench("--lease-seconds", "5") as bench:
        if half_fail:
            text = base64.b64encode(gzip.compress("\n".join(map(str, range(items))).encode())).decode()
            await bench.create(CONFIG_MAPS, {"metadata": {"name": "list"}, "binaryData": {"items.txt.gz": text}})
            steps[0]["forEach"] = {"configMap": {"name": "list", "key": "items.txt.gz"}}
        elif source == SOURCES[2]:
            steps[0]["forEach"] = {"items": "<% steps.list.output %>"}
            steps.insert(0, {"name": "list", "run": {"script": f"seq 0 {items - 1}", "output": "lines"}})

        async def on_version(found):
            nonlocal largest, is_killed, small
            largest = max(largest, len(json.dumps(found, separators=(",", ":"))))
            if not is_killed and int(found.get("status", {}).get("progress", "0").partition("/")[0]) > items // 5:
                is_killed = True
                bench.kill_operator()
                await bench.start_operator("--lease-seconds", "5")
                if source == SOURCES[2]:
                    beside = {"name": "t", "forEach": {"range": {"stop": 60}}, "run": {"script": "true"}}
                    small = asyncio.create_task(bench.run(beside, name="small"))

        began = time.monotonic()
        await bench.run(*steps, on_version=on_version)
        printed = await asyncio.to_thread(execute, KUBELOOP, "results", "flow", "t", "-o", "jsonl", "-n", bench.name)
        seconds, ended_at = time.monotonic() - began, time.time()
        outputs = [json.loads(line)["output"] for line in printed.stdout.splitlines()]
        assert is_killed and outputs == [None if half_fail and n % 2 else 2 * n for n in range(items)]
        if small is not None:
            await small
            beside_large = [e for e in bench.logged("hand-over") if "small" in e["workflow"] and e["at"] < ended_at]
            show_latency("hand-over of the small run", [entry["seconds"] for entry in beside_large])
    return seconds, bench.peak_megabytes, largest


async def million(runs):
    """Times the first Job of a loop of a million items, and the next Job after a restart of the operator."""
    loop = {"name": "t", "forEach": {"range": {"stop": 10**6}}, "parallel": True, "maxConcurrent": 4}
    first, resumed = [], []
    for _ in range(runs):
        async with open_bench("--lease-seconds", "5") as bench:
            began = time.monotonic()
            await bench.create(WORKFLOWS, workflow(loop | {"run": {"script": "true"}}))
            await anext(bench.watch(JOBS))
            first.append(time.monotonic() - began)
            await asyncio.sleep(4)
            bench.kill_operator()
            created = len(bench.logged("creating a Job"))
            await bench.start_operator("--lease-seconds", "5")
            while len(bench.logged("creating a Job")) == created:
                await asyncio.sleep(0.1)
            resumed.append(bench.logged("creating a Job")[created]["at"] - bench.logged("leading")[-1]["at"])
    show("to the first Job", first)
    show("from taking the Lease to the next Job", resumed)


async def idle(runs):
    """Measures the cost of 1,000 idle Workflows, half finished and half waiting for an approval.

    Each sample lasts a minute, so that it includes one relist.
    """
    async with open_bench() as bench:
        for number in range(1000):
            wait = {"for": "approval"} if number % 2 else {"duration": "0s"}
            await bench.create(WORKFLOWS, workflow({"name": "w", "wait": wait}, name=f"flow-{number}"))
        while not all(["phase" in found["status"] async for found in bench.api.each(WORKFLOWS.path(bench.name))]):
            await asyncio.sleep(2)
        await asyncio.sleep(5)
        writes, shares = bench.writes(), []
        for _ in range(runs):
            before = bench.processor_seconds()
            await asyncio.sleep(62)
            shares.append((bench.processor_seconds() - before) / 62 * 100)
        print(f"writes other than the Lease's: {bench.writes() - writes}")
    show("processor", shares, "% of a core")
    print(f"peak memory: {bench.peak_megabytes:.0f} MB")
