"""Tests that a long list or a costly filter does not hold up a run, and is not loaded again for each item."""

from dataclasses import replace

import pytest

from kubeloop.engine.facts import Facts
from kubeloop.engine.state import results
from kubeloop.expressions import cel
from tests.engine import driver as driver_module
from tests.engine.driver import Driver
from tests.engine.specs import each, job


class ManualDriver(Driver):
    """A Driver that reconciles only when the test calls `reconcile`."""

    def settle(self):
        return self


@pytest.fixture
def out_of_time(monkeypatch):
    """Makes every decision overdue, so that it tests `where` on only ten items."""
    monkeypatch.setattr(
        driver_module, "Facts", lambda *facts, **more: replace(Facts(*facts, **more), is_overdue=lambda: True)
    )
    monkeypatch.setattr(cel, "_ITEMS_PER_REQUEST", 10)


def test_a_timeout_and_a_cancel_interrupt_where(out_of_time):
    loop = job("t", forEach={"range": {"stop": 1000}, "where": "item % 2 == 0"})
    timed, cancelled = ManualDriver(loop, timeout="2s"), ManualDriver(loop)
    for driver in (timed, cancelled):
        assert (driver.reconcile(), driver.message) == (True, "t: testing `where` on 1,000 items")
    timed.now += 2
    cancelled.annotate("cancel")
    for driver in (timed, cancelled):
        driver.reconcile()
    assert (timed.message, cancelled.phase) == ("timed out after 2s", "Cancelled")


def test_a_computed_list_is_filtered_whole_across_restarts(out_of_time):
    source = {"items": "<% params.ports.map(name, name) %>", "where": "params.ports[item] % 2 == 0"}
    driver = ManualDriver(job("t", forEach=source, parallel=True), params={"ports": {f"h{n}": n for n in range(95)}})
    while driver.reconcile():
        driver.crash()
    items = [launch.variables["LOOP_ITEM"] for launch in driver.launches]
    assert sorted(items) == sorted(f"h{n}" for n in range(0, 95, 2))


def test_one_output_of_a_loop_is_read_without_the_others(monkeypatch):
    read, real = [], results.item_output
    monkeypatch.setattr(results, "item_output", lambda *arguments: read.append(1) or real(*arguments))
    second = job("b", "<% steps.a.output[index] + string(size(steps.a.output)) %>", **each(20))
    driver = Driver(job("a", **each(20)), second).finish()
    assert driver.env("b[7]")["V"] == "a[7]20"
    assert len(read) < 3 * 20
