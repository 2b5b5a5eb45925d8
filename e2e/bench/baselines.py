"""Baselines for the time that the cluster itself needs to run empty items. Each returns its seconds."""

import asyncio
import time

from e2e.bench.namespace import open_bench
from e2e.harness.specs import IMAGE
from kubeloop.cluster.http.api import JOBS, PODS
from kubeloop.cluster.jobs.pod_status import has_exited


def job(name, **spec):
    container = {"name": "main", "image": IMAGE, "command": ["sh", "-c", "true"]}
    pod = {"restartPolicy": "Never", "automountServiceAccountToken": False, "containers": [container]}
    return {"metadata": {"name": name}, "spec": {"backoffLimit": 0, "template": {"spec": pod}, **spec}}


async def floor(items, limit):
    """The simplest driver of one Job for each item. It frees a slot when a container exits, and records nothing."""
    async with open_bench(operator=False) as bench:
        began, ended = time.monotonic(), set()
        await asyncio.gather(*(bench.create(JOBS, job(f"i{index}")) for index in range(limit)))
        while True:  # The API server closes a watch that falls behind.
            async for pod in bench.watch(PODS):
                if has_exited(pod) and (name := pod["metadata"]["name"]) not in ended:
                    ended.add(name)
                    if len(ended) == items:
                        return time.monotonic() - began
                    if (index := len(ended) + limit - 1) < items:
                        await bench.create(JOBS, job(f"i{index}"))


async def indexed_job(items, limit):
    """Runs the items as one Indexed Job."""
    async with open_bench(operator=False) as bench:
        began = time.monotonic()
        await bench.create(JOBS, job("all", completionMode="Indexed", completions=items, parallelism=limit))
        async for found in bench.watch(JOBS):
            if any(condition["type"] == "Complete" for condition in found["status"].get("conditions", ())):
                return time.monotonic() - began
    raise AssertionError("the watch ended")
