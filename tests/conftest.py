"""Puts each test in exactly one suite, by what it needs, and runs async tests.

Each suite has a make target: see docs/testing.md.
"""

import asyncio
import gc
import inspect
from pathlib import Path

import pytest

from tests.simulation.world import World

TESTS = Path(__file__).parent
TARGETS = {
    "quick": "test",
    "slow": "test-slow",
    "system": "test-system",
    "runner": "test-runner",
    "browser": "test-browser",
}


def suite_of(item):
    if item.path == TESTS / "ui/test_page.py":
        return "browser"
    if item.path.is_relative_to(TESTS / "runner"):
        return "runner"
    # The fixture `certificates` runs openssl.
    if item.get_closest_marker("system") or "certificates" in item.fixturenames:
        return "system"
    if item.get_closest_marker("slow") or item.path.is_relative_to(TESTS / "simulation"):
        return "slow"
    return "quick"


def pytest_addoption(parser):
    parser.addoption("--suite", action="append", choices=list(TARGETS), help="run only this suite; may be repeated")


def pytest_configure(config):
    config.addinivalue_line("markers", "system: needs Linux, or a program that a laptop may lack")
    config.addinivalue_line("markers", "slow: takes too long for `make test`")


def chosen_suites(config):
    return config.getoption("--suite") or list(TARGETS)


def pytest_collection_modifyitems(config, items):
    chosen = chosen_suites(config)
    config.hook.pytest_deselected(items=[item for item in items if suite_of(item) not in chosen])
    items[:] = [item for item in items if suite_of(item) in chosen]


def pytest_collection_finish():
    """Keeps the garbage collector from walking all the modules and tests again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_terminal_summary(terminalreporter, config):
    """Names what was left out, since pytest does not count deselected tests when it has several workers."""
    if others := [target for suite, target in TARGETS.items() if suite not in chosen_suites(config)]:
        terminalreporter.write_line(f"The other suites did not run. To run them: make {' '.join(others)}")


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
