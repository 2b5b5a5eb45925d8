"""A worker in the simulated cluster, from which no replies come for a while."""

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


async def test_a_worker_that_is_stopped_for_its_silence_says_so(world):
    step = loop(2, size=0, seconds=60, parallel=True, itemsPerJob=2, timeout="5s")
    step["run"]["worker"] = True
    start(world, step)
    await world.until(lambda: "stopping" in world.status.get("message", ""), every=0.01)
    assert world.status["message"] == "each[0]: its worker has sent no reply for 5s; each[0]: stopping"
