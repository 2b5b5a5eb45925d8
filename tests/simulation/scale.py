"""Measures the CPU time of a long loop of packs in the real reconciler, with no faults and no InvariantChecker."""

import time

from tests.simulation.clock import Violation
from tests.simulation.world import World

_ITEM_SECONDS = 0.005


def seconds_for(items):
    """The CPU seconds to run the loop and to read every result back. They include the simulation's own time."""
    began, world = time.process_time(), World()
    world.checker.close()
    world.kubelet.program = _square
    world.run(_run(world, items))
    return time.process_time() - began


def _square(container):
    if container.pack is None:
        container.stdout = b"%d" % int(container.env["LOOP_ITEM"]) ** 2
    return _ITEM_SECONDS, 0


async def _run(world, items):
    loop = {"forEach": {"range": {"stop": items}}, "parallel": True, "itemsPerJob": 1000, "maxConcurrent": 4}
    run = {"script": "echo $((LOOP_ITEM * LOOP_ITEM))", "output": "json"}
    world.keep_operators()
    world.submit({"image": "work:1", "steps": [{"name": "square", "run": run, **loop}]})
    await world.until(lambda: world.has_ended, 600 + items * _ITEM_SECONDS, every=1)
    if world.status["phase"] != "Succeeded":
        raise Violation(f"failure: {world.status.get('message')}")
    reader, count = await world.reader(), 0
    async for result in reader.results(reader.step("square")):
        if (result["index"], result["output"]) != (count, count**2):
            raise Violation(f"results: item {count} reads back as {result}")
        count += 1
    if count != items:
        raise Violation(f"results: {count} of {items} read back")
