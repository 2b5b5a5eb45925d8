"""Helpers that start a run in the simulated cluster, wait for it and inspect it."""

import asyncio

from tests.simulation.server import refused
from tests.simulation.workflows import step


def loop(count=3, **fields):
    return step("each", forEach={"range": {"stop": count}}, **fields)


def start(world, *steps, **fields):
    world.start_operator()
    world.submit({"image": "work:1", "steps": list(steps), **fields})


async def ended(world):
    """Waits for the run to end, and returns its phase."""
    await world.until(lambda: world.has_ended)
    return world.status["phase"]


async def wait_for_message(world, words, seconds=10):
    """Waits until the Workflow's status message contains the words."""
    await world.until(lambda: words in world.status.get("message", ""), seconds)


async def running(world, path):
    """Waits until the container of the program at `path` has started, and returns its launch."""
    await world.until(lambda: path in started(world), every=0.01)
    return next(launch for launch in reversed(world.checker.started) if launch.path == path)


async def restart_operator(world):
    world.stop_operators()
    world.start_operator()
    await world.until(lambda: any(operator.lease.is_held for operator in world.operators))
    await asyncio.sleep(1)


def pod_of(launch):
    return launch.container.pod["metadata"]["name"]


def started(world):
    """The paths of the programs that have started, in order."""
    return [launch.path for launch in world.checker.started]


def names(world, plural):
    return sorted(found["metadata"]["name"] for found in world.server.all(plural))


def condition(world, kind):
    return next(found for found in world.status["conditions"] if found["type"] == kind)


def inject_error(world, method, path, code=500, *, lands=False, message="it is broken", field=None):
    """Makes the matching requests fail, until the returned function is called. With `lands`, they still take effect."""
    handle = world.server.handle

    def failing(request):
        if request.method != method or path not in request.path:
            return handle(request)
        if lands:
            handle(request)
        return refused(code, "Injected", message, field)

    world.server.handle = failing
    return lambda: setattr(world.server, "handle", handle)
