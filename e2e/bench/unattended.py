"""Schedules and locks: how soon they act, and what a year of runs leaves behind."""

import asyncio
import json
import time
from itertools import pairwise
from random import Random

from e2e.bench.figures import show, show_latency
from e2e.bench.namespace import open_bench
from e2e.harness.specs import cron_workflow, workflow
from kubeloop.cluster.http.api import CRON_WORKFLOWS, JOBS, PODS, WORKFLOWS
from kubeloop.engine.times import read_time
from tests.simulation.workflows import step
from tests.simulation.world import World

PAUSE = workflow({"name": "pause", "wait": {"duration": "0s"}})
DAY = 86400


async def _start_delays(bench, count):
    """For the first Workflows, the seconds from the scheduled time until a watch shows that the run has begun."""
    delays = {}
    async with asyncio.timeout(300):
        while True:  # The API server closes a watch that falls behind in a burst. A new one starts with a list.
            async for found in bench.watch(WORKFLOWS):
                if "run" in found.get("status", {}):
                    scheduled_at = read_time(found["metadata"]["annotations"]["kubeloop.dev/scheduled-at"])
                    delays.setdefault(found["metadata"]["name"], time.time() - scheduled_at)
                    if len(delays) == count:
                        return list(delays.values())


async def schedules(runs):
    async with open_bench() as bench:
        await bench.create(CRON_WORKFLOWS, cron_workflow("@every 1s", PAUSE))
        show_latency("one CronWorkflow, from its time to its run", await _start_delays(bench, 20))
    async with open_bench() as bench:
        minute = int(time.time() + 100) // 60 % 60
        for number in range(1000):
            await bench.create(CRON_WORKFLOWS, cron_workflow(f"{minute} * * * *", PAUSE, f"timed-{number}"))
        show("1,000 in one minute, from their time to each run", await _start_delays(bench, 1000))
        assert len([found async for found in bench.api.each(WORKFLOWS.path(bench.name), brief=True)]) == 1000
        bench.kill_operator()
        print(f"operator's peak memory: {bench.peak_megabytes:.0f} MB")


async def locks(runs):
    count, exits, creates = 20, {}, {}

    async def note_exits(bench):
        async for pod in bench.watch(PODS):
            if any("terminated" in each["state"] for each in pod["status"].get("containerStatuses", ())):
                exits.setdefault(pod["metadata"]["labels"]["kubeloop.dev/workflow"], time.monotonic())

    async def note_creates(bench):
        async for job in bench.watch(JOBS):
            creates.setdefault(job["metadata"]["labels"]["kubeloop.dev/workflow"], time.monotonic())

    async with open_bench() as bench:
        watches = [asyncio.create_task(watch(bench)) for watch in (note_exits, note_creates)]
        holder = {"name": "t", "lock": {"name": "db"}, "run": {"command": ["true"]}}
        await asyncio.gather(*(bench.run(holder, name=f"flow-{number}") for number in range(count)))
        for watch in watches:
            watch.cancel()
    gaps = [creates[waiter] - exits[holder] for holder, waiter in pairwise(creates)]
    show_latency("from a holder's exit to the Job of a waiter in another Workflow", gaps)


def year(runs):
    """A daily schedule on the simulated cluster, with a real operator. Half of the runs fail, at random."""
    world, random, most = World(), Random(0), {}
    world.checker.close()
    world.kubelet.program = lambda container: (1, random.randrange(2))

    async def live_a_year():
        world.keep_operators()
        world.submit(
            {"schedule": "@daily", "workflow": {"image": "work", "steps": [step("a")]}}, "timed", "CronWorkflow"
        )
        await asyncio.sleep(5)
        for _ in range(365):
            world.loop.now += DAY - world.loop.now % DAY - 70  # The clock skips the idle hours.
            await asyncio.sleep(85)
            status = world.server.get("cronworkflows", "timed")["status"]
            assert world.loop.now - read_time(status["lastResult"]["scheduledAt"]) < 20
            sizes = {plural: len(world.server.all(plural)) for plural in ("workflows", "jobs", "pods", "configmaps")}
            for name, size in (sizes | {"bytes of status": len(json.dumps(status))}).items():
                most[name] = max(most.get(name, 0), size)

    world.run(live_a_year())
    print("the most on any day:", ", ".join(f"{size:,} {name}" for name, size in most.items()))
