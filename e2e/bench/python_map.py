"""The benchmark cases for the Python API. Each time includes reading every result back."""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import kubeloop
from e2e.bench.figures import compare, show
from e2e.bench.namespace import open_bench
from e2e.bench.workers import worker_loop
from e2e.harness.image import REPOSITORY, image_tag
from e2e.harness.programs import KUBELOOP, execute


def double(item):
    return item * 2


def pause(item):
    time.sleep(0.01)
    return item * 2


def _mapped(client, function, items, **options):
    began = time.monotonic()
    run = client.map(function, items, **options)
    outputs = [result.output for result in run.results()]
    seconds = time.monotonic() - began
    assert outputs == [item * 2 for item in items]
    return seconds


async def on_a_cluster(runs):
    """100,000 items, as a list, beside the same worker in YAML over a `range`."""
    seconds, count = defaultdict(list), 100_000
    for _ in range(runs):
        async with open_bench() as bench:
            began = time.monotonic()
            seconds["YAML, without reading"].append(await bench.run(worker_loop(count, 4)))
            printed = execute(KUBELOOP, "results", "flow", "t", "-o", "jsonl", "-n", bench.name).stdout
            assert [json.loads(line)["output"] for line in printed.splitlines()] == [*range(0, 2 * count, 2)]
            seconds["YAML"].append(time.monotonic() - began)
        async with open_bench() as bench:
            seconds["map"].append(await _on(bench, [*range(count)]))
    compare({name: seconds[name] for name in ("YAML", "YAML, without reading", "map")})


async def million(runs):
    """A million texts with 64 random bits each, which take a dozen ConfigMaps."""
    for _ in range(runs):
        async with open_bench() as bench:
            seconds = await _on(bench, [f"scans/{os.urandom(8).hex()}.png" for _ in range(10**6)])
            loops = len(kubeloop.Client(namespace=bench.name).list()[0].manifest()["spec"]["steps"])
        print(f"{seconds:.0f} s in {loops} loops; the operator's peak memory: {bench.peak_megabytes:.0f} MB")


async def _on(bench, items):
    client, image = kubeloop.Client(namespace=bench.name), f"{REPOSITORY}:{image_tag()}"
    return await asyncio.to_thread(_mapped, client, double, items, image=image, max_concurrent=4)


def locally(runs):
    for function, count in ((double, 100_000), (pause, 2000)):
        seconds, items = defaultdict(list), [*range(count)]
        for _ in range(runs):
            for chunk in (1, 100):
                began = time.monotonic()
                with ProcessPoolExecutor(2) as pool:
                    assert [*pool.map(function, items, chunksize=chunk)] == [item * 2 for item in items]
                seconds[f"ProcessPoolExecutor, chunksize {chunk}"].append(time.monotonic() - began)
            with tempfile.TemporaryDirectory() as os.environ["KUBELOOP_STATE_DIR"]:
                client = kubeloop.Client(local=True)
                seconds["map"].append(_mapped(client, function, items, max_concurrent=2))
                client.list()[0].delete()
        print(f"{count:,} calls of {function.__name__}")
        compare(seconds)
    code = "import time; began = time.perf_counter(); import kubeloop; print(time.perf_counter() - began)"
    show(
        "import kubeloop", [1000 * float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(9)], "ms"
    )
