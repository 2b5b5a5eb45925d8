"""Tests loops: batches, `maxConcurrent`, failures, `afterBatch`, `while` and `breakWhen`."""

import json

import pytest

from kubeloop.engine.nodes.loop import node
from tests.engine.driver import Driver, failing
from tests.engine.specs import ask, each, job, nest, parallel_items, step


def at(*indexes: int) -> list[str]:
    return [f"a[{index}]" for index in indexes]


def waves(driver: Driver) -> list[list[int]]:
    """Ends all running items at once, again and again, and returns the indexes that ran together each time."""
    seen = []
    while driver.running:
        seen.append([driver.launch(path).index for path in driver.running])
        driver.end(*driver.running)
    return seen


@pytest.mark.parametrize(
    ("fields", "expected", "checkpoints"),
    [
        (each(3), [[0], [1], [2]], [(None, "0"), (None, "1"), (None, "2")]),
        (each(3) | {"parallel": True}, [[0, 1, 2]], [(0, "0-2")]),
        (each(3) | {"parallel": True, "maxConcurrent": 0}, [[0, 1, 2]], [(0, "0-2")]),
        (each(3) | {"parallel": True, "maxConcurrent": "<% 1 + 1 %>"}, [[0, 1], [2]], [(0, "0-2")]),
        (each(2) | {"parallel": True, "maxConcurrent": 10**30}, [[0, 1]], [(0, "0-1")]),
        (parallel_items("PPSPPP"), [[0, 1], [2], [3, 4, 5]], [(0, "0-1"), (None, "2"), (1, "3-5")]),
        (parallel_items("SPPP") | {"maxConcurrent": 2}, [[0], [1, 2], [3]], [(None, "0"), (0, "1-3")]),
        (parallel_items("SS"), [[0], [1]], [(None, "0"), (None, "1")]),
        (parallel_items("PP") | {"parallelItems": False}, [[0], [1]], [(None, "0"), (None, "1")]),
        (each([]), [], []),
    ],
)
def test_batches_and_their_checkpoints(fields, expected, checkpoints):
    driver = Driver(job("a", **fields))
    assert (waves(driver), driver.phase) == (expected, "Succeeded")
    status = driver.status["steps"]["a"]
    assert [(point.get("batch"), point["indexes"]) for point in status.get("checkpoints", [])] == checkpoints
    assert status["checkpointCount"] == len(checkpoints)


def test_one_held_item_holds_back_all_after_its_batch():
    assert Driver(job("a", **parallel_items("PPSP"))).end("a[1]").running == at(0)


def test_the_window_slides_in_index_order():
    driver = Driver(job("a", **each(20), parallel=True, maxConcurrent=3), job("next"))
    assert (driver.running, driver.items("a")["pending"]) == (at(0, 1, 2), 17)
    assert driver.end("a[1]").running == at(0, 2, 3)
    assert driver.end("a[0]", "a[3]").running == at(2, 4, 5)
    assert (driver.items("a")["succeededIndexes"], driver.items("a")["runningIndexes"]) == ("0-1,3", "2,4-5")
    assert driver.finish().ran == [*at(*range(20)), "next"]
    assert driver.read("a") == at(*range(20))


def test_the_window_counts_whole_items_with_their_waits_and_retry_delays():
    body = job("x", retry={"limit": 1}), step("y", wait={"duration": "1m"})
    driver = Driver(nest("a", *body, **each(3), parallel=True, maxConcurrent=2)).end("a[0].x").end("a[1].x", code=1)
    assert (driver.running, driver.items("a")["runningIndexes"]) == ([], "0-1")
    assert driver.sleep(60).running == ["a[1].x", "a[2].x"]


def test_items_are_admitted_only_as_job_slots_come_free():
    driver = Driver(job("a", **each(1000), parallel=True), maxJobs=2)
    assert (driver.items("a")["running"], driver.message) == (2, "a: more items wait for a Job slot: maxJobs is 2")
    assert driver.end("a[0]").running == at(1, 2)


def test_inner_loops_go_on_when_outer_items_fill_the_run(monkeypatch):
    monkeypatch.setattr(node, "MAX_LIVE_ITEMS", 3)
    driver = Driver(nest("a", job("x"), job("b", **each(2), parallel=True), **each(5), parallel=True))
    assert (driver.items("a")["running"], "at most 3 in flight" in driver.message) == (3, True)
    assert (driver.finish().phase, len(driver.ran)) == ("Succeeded", 15)


def test_over_a_thousand_loops_with_full_windows_need_no_wake_up():
    inner = step("b", **each(2), parallel=True, maxConcurrent=1, **ask())
    driver = Driver(
        *(nest(name, inner, inner | {"name": "c", "needs": []}, **each(260), parallel=True, needs=[]) for name in "xy")
    )
    assert (len(driver.waiting), driver.actions.wake_at) == (1040, None)


@pytest.mark.parametrize(
    ("policy", "phases"),
    [
        (None, ["Succeeded", "Failed", "Cancelled", "Skipped"]),
        ("drain", ["Succeeded", "Failed", "Succeeded", "Skipped"]),
        ("finish", ["Succeeded", "Failed", "Succeeded", "Succeeded"]),
    ],
)
def test_on_failure(policy, phases):
    driver = Driver(job("a", **each(4), parallel=True, maxConcurrent=2, onFailure=policy), job("next"))
    driver.end("a[0]").end("a[1]", code=2).finish()
    assert [result["phase"] for result in driver.read("a", "results")] == phases
    assert driver.read("a") == [f"a[{index}]" if phase == "Succeeded" else None for index, phase in enumerate(phases)]
    assert (driver.phase, driver.message, driver.items("a")["failedIndexes"]) == ("Failed", "a[1]: exit code 2", "1")


@pytest.mark.parametrize(
    ("fields", "failures", "phase", "message"),
    [
        ({"tolerate": 2}, 2, "Succeeded", "a: 2 failed, tolerated"),
        ({"tolerate": 2}, 3, "Failed", "a[2]: exit code 1 (3 items failed, and 2 may)"),
        ({"tolerate": "25%"}, 2, "Succeeded", "a: 2 failed, tolerated"),
        ({"tolerate": "19.9%"}, 2, "Failed", "a[1]: exit code 1 (2 items failed, and 1 may)"),
        ({"tolerate": "<% 0 + 1 %>"}, 1, "Succeeded", "a: 1 failed, tolerated"),
        ({"continueOnError": True}, 10, "Succeeded", "a: 10 failed, tolerated"),
        ({"onFailure": "finish"}, 2, "Failed", "a[0]: exit code 1 (2 items failed)"),
    ],
)
def test_tolerate(fields, failures, phase, message):
    driver = Driver(job("a", **each(10), **fields)).finish(failing(*at(*range(failures))))
    assert (driver.phase, driver.message, driver.read("a", "failures")) == (phase, message, failures)


def test_failures_that_an_inner_loop_tolerates_show_in_the_message():
    driver = Driver(nest("a", job("b", **each(2), tolerate=1), **each(3))).finish(failing("a[0].b[1]", "a[2].b[0]"))
    assert (driver.phase, driver.message) == (
        "Succeeded",
        "a: a loop inside 2 of its items has failed items, tolerated",
    )


def test_tolerate_counts_only_final_failures():
    driver = Driver(job("a", **each(2), parallel=True, retry={"limit": 1})).end("a[0]", code=1).end("a[1]")
    assert (driver.phase, driver.items("a")["failed"]) == ("Running", 0)
    assert [result["attempts"] for result in driver.finish().read("a", "results")] == [2, 1]


def test_after_batch_runs_alone_and_reads_the_batch():
    after = job("tick", "<% [batch.index, batch.results.map(r, r.output)] %>")
    driver = Driver(job("a", **parallel_items("PPSP"), afterBatch=[after]))
    assert driver.end("a[0]", "a[1]").running == ["a.afterBatch.tick"]
    ticks = [launch for launch in driver.finish().launches if launch.step == "tick"]
    seen = [json.loads(launch.container["env"][0]["value"]) for launch in ticks]
    assert seen == [[0, at(0, 1)], [None, at(2)], [1, at(3)]]
    assert len(set(driver.keys("a.afterBatch.tick"))) == 3


def test_after_batch_follows_a_batch_that_fails_the_loop():
    after = job("tick", "<% batch.results.map(r, r.phase) %>")
    driver = Driver(job("a", **parallel_items("PPS"), afterBatch=[after])).end("a[0]", code=1)
    assert driver.env("a.afterBatch.tick")["V"] == '["Failed","Cancelled"]'
    assert (driver.finish().phase, driver.items("a")["skipped"]) == ("Failed", 1)


def test_a_failure_in_after_batch_is_never_tolerated():
    driver = Driver(job("a", **each(2), continueOnError=True, afterBatch=[job("tick")]))
    assert driver.finish(failing("a.afterBatch.tick")).ran == ["a[0]", "a.afterBatch.tick"]
    assert driver.phase == "Failed"


def test_break_lets_running_items_finish_and_starts_no_more():
    driver = Driver(job("a", **each(4), parallel=True, maxConcurrent=2, breakWhen="result.output == 'a[1]'"))
    assert driver.end("a[1]").running == at(0)
    assert [r["phase"] for r in driver.finish().read("a", "results")] == [
        "Succeeded",
        "Succeeded",
        "Skipped",
        "Skipped",
    ]
    assert driver.phase == "Succeeded"


@pytest.mark.parametrize(
    ("fields", "fails", "iterations", "phase"),
    [
        ({"while": "false"}, [], 0, "Succeeded"),
        ({"while": "iteration.number <= 3"}, [], 3, "Succeeded"),
        ({"while": "index < 3", "maxIterations": 3}, [], 3, "Succeeded"),
        ({"while": "true", "maxIterations": 3}, [], 3, "Failed/MaxIterations"),
        ({"while": "true"}, [], 100, "Failed/MaxIterations"),
        ({"while": "iteration.previous != 'a[1]'"}, [], 2, "Succeeded"),
        ({"while": "iteration.previous == null", "tolerate": 5}, [0, 1], 3, "Succeeded"),
        ({"while": "true", "breakWhen": "result.index == 1"}, [], 2, "Succeeded"),
        ({"while": "true", "breakWhen": "true"}, [0], 1, "Failed/ExitCode"),
        ({"while": "true", "breakWhen": "result.error == null", "continueOnError": True}, [0], 2, "Succeeded"),
        ({"while": "true", "breakWhen": "result.error == null", "onFailure": "finish"}, [0], 2, "Failed/ExitCode"),
        ({"while": "true", "breakWhen": "1 / index == 1"}, [], 1, "Failed/ExpressionError"),
        ({"while": "1 / (1 - index) == 1", "continueOnError": True}, [], 1, "Failed/ExpressionError"),
        ({"while": "true", "tolerate": "<% '5%' %>"}, [], 0, "Failed/InvalidInput"),
    ],
)
def test_while(fields, fails, iterations, phase):
    driver = Driver(job("a", **fields)).finish(failing(*at(*fails)))
    assert (driver.ran, driver.phases["a"]) == (at(*range(iterations)), phase)
    assert len(driver.read("a", "results")) == iterations


def test_interval_falls_only_between_iterations():
    driver = Driver(job("a", while_="index < 2", interval="10s")).end("a[0]")
    assert driver.message == "a: pass 2 starts at 2027-01-15T08:00:10Z"
    assert driver.sleep(9).crash().running == []
    assert driver.sleep(1).end("a[1]").phase == "Succeeded"


def test_a_while_in_a_for_each_counts_afresh_and_reads_its_parent():
    inner = job(
        "w", "<% iteration.parent.item %><% index %>", while_="index <= iteration.parent.index", maxIterations=2
    )
    driver = Driver(nest("a", inner, **each(["x", "y"]), parallel=True)).finish()
    assert driver.read("a") == [{"w": ["x0"]}, {"w": ["y0", "y1"]}]
