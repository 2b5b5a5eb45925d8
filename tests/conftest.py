import asyncio
import inspect

import pytest

from tests.simulation.world import World


@pytest.fixture
def world():
    return World()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """An async test runs on the virtual clock of its `world`, or without one, on a real loop."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    run = pyfuncitem.funcargs["world"].run if "world" in pyfuncitem.funcargs else asyncio.run
    run(pyfuncitem.obj(**arguments))
    return True
