"""A worker in the simulated cluster, from which no replies come for a while."""

import asyncio

from tests.cluster.runs import ended, inject_error, loop, start, started, wait_for_message
from tests.simulation.workflows import make_worker


async def test_an_unreadable_log_is_said_and_times_nothing_out(world):
    step = make_worker(loop(20, seconds=3, parallel=True, itemsPerJob=20, timeout="5s"))
    mend = inject_error(world, "GET", "/log", message="no route to the kubelet")
    start(world, step)
    await wait_for_message(world, "replies cannot be read, so no timeout runs")
    await asyncio.sleep(20)
    mend()
    assert (await ended(world), len(started(world)), len(world.checker.packs)) == ("Succeeded", 20, 1)


async def test_a_worker_that_is_stopped_for_its_silence_says_so(world):
    start(world, make_worker(loop(2, seconds=60, parallel=True, itemsPerJob=2, timeout="5s")))
    await world.until(lambda: "stopping" in world.status.get("message", ""), every=0.01)
    assert world.status["message"] == "each[0]: its worker has sent no reply for 5s; each[0]: stopping"
    await world.until(lambda: len(world.checker.packs) == 2)
    await world.until(lambda: "stopping" in world.status.get("message", ""), every=0.01)
    assert "no reply for 5s, in a rerun to find the item at fault; each[0]: stopping" in world.status["message"]
