"""Tests what status shows, and that it stays small however large the run is."""

import json
import re
from random import Random

import pytest

from kubeloop.engine.facts import Settings
from kubeloop.engine.times import read_time
from tests.engine.consistency import MAX_STATUS_BYTES, members, size_of
from tests.engine.driver import START, Driver, exited
from tests.engine.specs import ask, each, job, nest, parallel_items, step

INSTANT = {"steps": [job("x", when="false")]}  # A loop body that needs no Job.


def noise(length: int, seed: object = 0) -> str:
    """Random text that compresses poorly."""
    return Random(seed).randbytes(length // 2).hex()


def test_a_loop_in_progress():
    driver = Driver(job("tasks", **parallel_items("PPSPPP"), maxConcurrent=2), job("report"))
    driver.sleep(3).end("tasks[0]", "tasks[1]").sleep(2).end("tasks[2]").end("tasks[3]")
    assert (driver.phase, driver.status["progress"], read_time(driver.status["startedAt"])) == ("Running", "4/6", START)
    counts = {"total": 6, "pending": 0, "running": 2, "succeeded": 4, "failed": 0}
    assert driver.status["steps"] == {
        "tasks": {
            "phase": "Running",
            "startedAt": "2027-01-15T08:00:00Z",
            "items": counts | {"succeededIndexes": "0-3", "runningIndexes": "4-5"},
            "checkpointCount": 2,
            "checkpoints": [
                {"batch": 0, "indexes": "0-1", "succeeded": 2, "failed": 0, "at": "2027-01-15T08:00:03Z"},
                {"indexes": "2", "succeeded": 1, "failed": 0, "at": "2027-01-15T08:00:05Z"},
            ],
        },
        "report": {"phase": "Pending"},
    }


def test_loops_in_no_other_loop_are_listed_by_dotted_path():
    driver = Driver(nest("g", job("plain"), nest("outer", job("inner", **each(5)), **each(2)))).finish()
    assert (list(driver.status["steps"]), driver.status["progress"]) == (["g", "g.outer"], "2/2")


def test_a_condition_keeps_its_time_until_it_changes():
    driver = Driver(job("a"), job("b")).sleep(5).end("a").sleep(5).end("b")
    times = {found["type"]: read_time(found["lastTransitionTime"]) - START for found in driver.status["conditions"]}
    assert times == {"Ready": 10, "Reconciling": 10, "Stalled": 0, "Finished": 10, "Outdated": 0}


def test_status_after_10_000_iterations_is_no_larger_than_after_100():
    sizes = []
    for iterations in (100, 10_000):
        body = job("x", when="params.never")
        driver = Driver(
            nest("a", body, while_="params.always", maxIterations=iterations), params={"never": False, "always": True}
        )
        status = dict(driver.status)
        assert (driver.items("a")["succeeded"], len(status["steps"]["a"]["checkpoints"])) == (iterations, 20)
        assert len(status.pop("state")) < 2048
        sizes.append(len(re.sub(r"\d+", "0", json.dumps(status))))
    assert sizes[1] <= sizes[0]


def test_the_state_of_a_long_loop_is_bounded_while_it_runs():
    driver, sizes = Driver(job("a", **each(600), parallel=True, maxConcurrent=20)), []
    while driver.running:
        driver.jobs = {job: exited(0, noise(1000, job)) for job in driver.jobs}
        sizes.append(len(driver.settle().status["state"]))
    assert max(sizes) < 21 * 1024
    assert driver.read("a") == [noise(1000, launch.job) for launch in driver.launches]


def test_a_thousand_open_waits_fit_and_each_can_be_answered():
    wait = ask(prompt="é" * 900, data="<% params.text %>", key="key-<% index %>")
    driver = Driver(step("a", **each(1000), parallel=True, **wait), params={"text": noise(1000)})
    assert (len(driver.waiting), "interruptions" in driver.status["clipped"]) == (1000, True)
    assert size_of(driver.status) <= MAX_STATUS_BYTES
    assert driver.message.endswith("(and 999 more)")
    assert (driver.crash().answer("a[999]")[0], driver.items("a")["succeededIndexes"]) == ("Accepted", "999")


def test_a_long_list_of_indexes_keeps_a_valid_prefix():
    body = job("x", "<% params.p.missing %>", when="params.odd[index]")
    driver = Driver(nest("a", body, **each(400), continueOnError=True), params={"p": 1, "odd": [False, True] * 200})
    assert (driver.items("a")["failed"], members(driver.items("a")["failedIndexes"])) == (200, list(range(1, 256, 2)))
    assert driver.status["clipped"] == ["steps.a.items.succeededIndexes", "steps.a.items.failedIndexes"]


@pytest.mark.parametrize(("count", "clipped"), [(40, "steps.s0.checkpoints"), (250, "steps")])
def test_many_loops_fit(count, clipped):
    loops = [step(f"s{number}" + "x" * 120 * (number > 40), **each(20), **INSTANT) for number in range(count)]
    driver = Driver(*loops)
    assert (driver.phase, driver.status["progress"], clipped in driver.status["clipped"]) == (
        "Succeeded",
        f"{count * 20}/{count * 20}",
        True,
    )


def test_many_scattered_failures_and_long_messages_fit():
    body = job("x", "<% params.p.missing %>", when="params.odd[index]")
    loops = [nest(f"s{n}", body, **each(24), onFailure="finish", needs=[]) for n in range(130)]
    driver = Driver(*loops, onFailure="finish", params={"p": 1, "odd": [False, True] * 12})
    assert (driver.items("s0")["failed"], members(driver.items("s0")["failedIndexes"])) == (12, [1])


def test_large_values_are_left_out_and_named():
    written = {"small": 1, "large": "<% params.text %>", "wide": "<% params.wide %>"}
    driver = Driver(
        step("a", **ask(data="<% params.text %>")), outputs=written, params={"text": noise(9000), "wide": [2**64]}
    )
    assert driver.status["clipped"] == ["interruptions[0].data"]
    driver.answer("a")
    assert (driver.status["outputs"], driver.status["clipped"][:2]) == ({"small": 1}, ["outputs.wide", "outputs.large"])
    assert driver.outputs == {"small": 1, "large": noise(9000), "wide": [2**64]}


def test_a_long_error_is_cut():
    driver = Driver(job("a")).observe("a", exited(1, last_lines="x" * 100_000))
    assert (len(driver.message) < 2100, driver.message.endswith("more characters)")) == (True, True)


def test_long_tokens_fit():
    driver = Driver(job("a"))
    for number in range(20):
        driver.annotate(retry=noise(4000, number))
    assert (driver.finish(lambda launch: exited(1)).annotate(retry=noise(4000, 0)).ran, driver.phase) == (
        ["a"],
        "Failed",
    )


def test_a_run_that_stores_too_much_is_pointed_to_the_workspace():
    driver = Driver(job("a", **each(9)), settings=Settings(storage_budget=20_000))
    driver.finish(lambda launch: exited(0, noise(10_000, launch.path)))
    assert (driver.phases, len(driver.ran), "`workspace`" in driver.message) == ({"a": "Failed/LimitExceeded"}, 4, True)
