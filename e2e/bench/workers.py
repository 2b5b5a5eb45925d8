"""The benchmark cases for workers. They run Python, from the operator's own image."""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from random import Random

from e2e.bench.figures import compare
from e2e.bench.namespace import open_bench
from e2e.bench.scale import SOURCES, packed
from e2e.harness.image import REPOSITORY, image_tag
from e2e.harness.programs import KUBELOOP, execute

# Its arguments are the seconds of its start-up, and an expression for the seconds of an item.
WORKER = """\
import json, os, sys, time
time.sleep(float(sys.argv[1]))
seconds_for = eval(f"lambda item: {sys.argv[2]}")
replies = open(os.environ["KUBELOOP_REPLIES"], "w", buffering=1)
for line in sys.stdin:
    task = json.loads(line)
    if seconds := seconds_for(task["item"]):
        time.sleep(seconds)
    replies.write(json.dumps({"index": task["index"], "output": task["item"] * 2}) + "\\n")
"""


def worker_loop(items, limit, start_up=0, seconds="0", **fields):
    source = {"items": items} if isinstance(items, list) else {"range": {"stop": items}}
    run = {"image": f"{REPOSITORY}:{image_tag()}", "command": ["python", "-c", WORKER, str(start_up), seconds]}
    loop = {"name": "t", "forEach": source, "parallel": True, "maxConcurrent": limit}
    return loop | {"run": run | {"worker": True}} | fields


async def _seconds(loop):
    async with open_bench() as bench:
        return await bench.run(loop)


async def workers(runs):
    """A million items, with the operator killed once and every result read back, beside 10,000 in packs."""
    rates = defaultdict(list)
    for _ in range(runs):
        rates["10,000 in packs"].append(10**4 / (await packed(10**4, SOURCES[0]))[0])
        if python := os.environ.get("RAY_PYTHON"):
            rates["50,000 Ray tasks"].append(_ray_rate(python))
        rates["1,000,000 through workers"].append(10**6 / await _million())
    compare(rates, "items a second")
    if "RAY_PYTHON" not in os.environ:
        print("Ray is left out: set RAY_PYTHON to a Python that has it")


def _ray_rate(python):
    isolated = ("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
    return float(execute(*isolated, python, Path(__file__).with_name("ray_tasks.py")).stdout.split()[-1])


async def _million():
    largest, is_killed, loop = 0, False, worker_loop(10**6, 4)
    async with open_bench("--lease-seconds", "5") as bench:

        async def on_version(found):
            nonlocal largest, is_killed
            largest = max(largest, len(json.dumps(found, separators=(",", ":"))))
            if not is_killed and int(found.get("status", {}).get("progress", "0").partition("/")[0]) > 200_000:
                is_killed = True
                bench.kill_operator()
                await bench.start_operator("--lease-seconds", "5")

        began = time.monotonic()
        running = await bench.run(loop, on_version=on_version)
        printed = await asyncio.to_thread(execute, KUBELOOP, "results", "flow", "t", "-o", "jsonl", "-n", bench.name)
        seconds = time.monotonic() - began
    assert is_killed and [json.loads(line)["output"] for line in printed.stdout.splitlines()] == [
        *range(0, 2 * 10**6, 2)
    ]
    print(
        f"{seconds:.0f} s, of which the run took {running:.0f}; {bench.peak_megabytes:.0f} MB, {largest / 1024:.1f} KiB"
    )
    return seconds


async def warm(runs):
    """5,000 items of 20 ms after a start-up of 5 s, two at a time."""
    times = defaultdict(list)
    for _ in range(runs):
        began, command = time.monotonic(), [sys.executable, "-c", WORKER, "5", "0.02"]
        lines = "".join(f'{{"index": {n}, "item": {n}}}\n' for n in range(2500))
        options = {"input": lines, "text": True, "check": True, "env": {"KUBELOOP_REPLIES": "/dev/null"}}
        await asyncio.gather(*(asyncio.to_thread(subprocess.run, command, **options) for _ in range(2)))
        times["two bare processes"].append(time.monotonic() - began)
        times["kubeloop"].append(await _seconds(worker_loop(5000, 2, 5, "0.02")))
    compare(times)


async def uneven(runs):
    """2,000 items, of which one in fifty takes 2 s and the rest 10 ms, four at a time. Each run has another order."""
    times = defaultdict(list)
    for run in range(runs):
        items = Random(run).sample([2] * 40 + [0.01] * 1960, 2000)
        for size in (25, 50, 100, 250, 500, "auto"):
            times[f"itemsPerJob: {size}"].append(await _seconds(worker_loop(items, 4, 0, "item", itemsPerJob=size)))
    compare(dict(sorted(times.items(), key=lambda entry: ("auto" in entry[0], sum(entry[1])))))
