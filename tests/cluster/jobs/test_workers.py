"""A worker in the simulated cluster, whose log cannot be read for a while."""

import asyncio

from tests.cluster.runs import ended, inject_error, loop, start, started, wait_for_message


async def test_an_unreadable_log_is_said_and_times_nothing_out(world):
    step = loop(20, size=0, seconds=3, parallel=True, itemsPerJob=20, timeout="5s")
    step["run"]["worker"] = True
    mend = inject_error(world, "GET", "/log", message="no route to the kubelet")
    start(world, step)
    await wait_for_message(world, "replies cannot be read, so no timeout runs")
    await asyncio.sleep(20)
    mend()
    assert (await ended(world), len(started(world)), len(world.checker.packs)) == ("Succeeded", 20, 1)
