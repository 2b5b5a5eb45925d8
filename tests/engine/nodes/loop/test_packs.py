"""Tests how the engine handles `itemsPerJob`, with reports that arrive and with reports that are lost."""

import json

import pytest

from kubeloop.engine.facts import Observation, PackReport, Settings, Stage
from kubeloop.engine.nodes.loop import packs
from kubeloop.errors import InvalidSpec
from kubeloop.expressions import sandbox
from kubeloop.spec.validation import check_workflow
from tests.engine.driver import Driver, exited, printed


def packed(count=6, size=3, run=None, **fields):
    action = {"script": "work", "output": "json", **(run or {})}
    loop = {"forEach": {"range": {"stop": count}}, "parallel": True, "itemsPerJob": size}
    return {"name": "t", **loop, "run": action, **fields}


def reports(first, *codes, attempt=1, failures=0):
    """One report for each exit code, for the items from `first` on. Each item outputs ten times its index."""
    result = []
    for index, code in enumerate(codes, first):
        failures += bool(code)
        result.append(PackReport(index, attempt, failures, exited(code, index * 10)))
    return tuple(result)


def running(*pack_reports):
    return Observation(Stage.RUNNING, reports=pack_reports)


def finished(*pack_reports):
    """A pack's Job that has ended after these reports, and has reported its own end."""
    end = PackReport(pack_reports[-1].index + 1, 0, pack_reports[-1].failures)
    return Observation(Stage.ENDED, exit_code=int(bool(end.failures)), reports=(*pack_reports, end))


def phases(driver):
    """The first two letters of each item's phase, such as SuFaSk for Succeeded, Failed and Skipped."""
    return "".join(result["phase"][:2] for result in driver.read("t", "results"))


def attempts_in(driver, path):
    """The index and the attempt of each item in the pack at this path."""
    return [(item.index, item.attempt) for item in driver.launch(path).pack.items]


def test_each_pack_takes_a_slot_and_items_are_recorded_as_they_end():
    driver = Driver(packed(7, maxConcurrent=2))
    assert driver.running == ["t[0-2]", "t[3-5]"]
    driver.observe("t[3-5]", running(*reports(3, 0, 0))).crash()
    assert (driver.items("t")["succeededIndexes"], driver.items("t")["runningIndexes"]) == ("3-4", "0,5")
    driver.observe("t[3-5]", running(*reports(3, 0, 0, 0)))
    assert (driver.running, driver.items("t")["running"]) == (["t[0-2]", "t[3-5]"], 1)
    driver.observe("t[3-5]", finished(*reports(3, 0, 0, 0)))
    driver.observe("t[6-6]", finished(*reports(6, 0))).observe("t[0-2]", finished(*reports(0, 0, 0, 0)))
    assert (driver.phase, driver.read("t")) == ("Succeeded", [0, 10, 20, 30, 40, 50, 60])


def test_a_pack_keeps_to_its_batch():
    items = [{"parallel": flag == "P"} for flag in "PPSP"]
    driver = Driver(packed(size=9, parallel=False, parallelItems=True, forEach={"items": items}))
    driver.finish(lambda launch: finished(*reports(launch.index, *[0] * len(launch.pack.items))))
    assert driver.ran == ["t[0-1]", "t[2-2]", "t[3-3]"]


@pytest.mark.parametrize(
    ("fields", "spare"),
    [({}, 0), ({"tolerate": 2}, 2), ({"continueOnError": True}, None), ({"onFailure": "finish"}, None)],
)
def test_a_pack_is_told_how_many_failures_it_may_have(fields, spare):
    assert Driver(packed(**fields)).launch("t[0-2]").pack.spare_failures == spare


def test_a_failure_stops_the_other_packs_and_a_retry_packs_what_is_left():
    driver = Driver(packed())
    driver.observe("t[3-5]", running(*reports(3, 0))).observe("t[0-2]", finished(*reports(0, 0, 7)))
    assert (driver.phase, phases(driver), driver.message) == ("Failed", "SuFaSkSuCaSk", "t[1]: exit code 7")
    keys = [item.launch.variables["KUBELOOP_KEY"] for item in driver.launch("t[0-2]").pack.items]
    driver.annotate("retry")
    assert (driver.running, attempts_in(driver, "t[1-4]")) == (["t[1-4]", "t[5-5]"], [(1, 1), (2, 1), (4, 1)])
    assert driver.launch("t[1-4]").variables["KUBELOOP_KEY"] == keys[1]


def test_a_break_lets_packs_finish_and_starts_no_more():
    driver = Driver(packed(maxConcurrent=1, breakWhen="result.output == 10"))
    driver.observe("t[0-2]", finished(*reports(0, 0, 0, 0)))
    assert (driver.phase, phases(driver)) == ("Succeeded", "SuSuSuSkSkSk")


def test_the_job_retries_by_itself():
    driver = Driver(packed(1, retry={"limit": 2, "delay": "2s"}, timeout="<% string(index + 5) + 's' %>"))
    (item,) = driver.launch("t[0-0]").pack.items
    assert (item.timeout, item.delays) == (5, [2, 4])
    late = PackReport(0, 1, 1, Observation(Stage.ENDED, reason="Timeout"), will_retry=True)
    driver.observe("t[0-0]", finished(late, *reports(0, 0, attempt=2, failures=1)))
    assert (driver.phase, driver.read("t", "results")[0]["attempts"], len(driver.launches)) == ("Succeeded", 2, 1)


def test_a_failure_that_the_job_cannot_see_is_retried_in_another():
    driver = Driver(packed(2, retry={"limit": 1, "delay": "5s"}))
    driver.observe("t[0-1]", finished(PackReport(0, 1, 0, printed(b"{")), *reports(1, 0)))
    assert (driver.running, "next attempt starts" in driver.message) == ([], True)
    assert attempts_in(driver.sleep(5), "t[0-0]") == [(0, 2)]
    driver.observe("t[0-0]", finished(PackReport(0, 2, 0, printed(b"{"))))
    assert (driver.phase, driver.phases["t"]) == ("Failed", "Failed/InvalidOutput")


def test_a_lost_pod_that_made_progress_costs_nothing():
    driver = Driver(packed(9, size=9))
    for index in range(9):
        driver.observe(f"t[{index}-8]", Observation(Stage.LOST, "evicted", reports=reports(index, 0)))
    assert (driver.phase, phases(driver)) == ("Succeeded", "Su" * 9)


def test_a_pod_that_is_always_lost_fails_one_item():
    driver = Driver(packed(3))
    for _ in range(6):
        driver.sleep(60).observe("t[0-2]", Observation(Stage.LOST, "evicted"))
    assert (driver.phases["t"], phases(driver)) == ("Failed/PodLost", "FaSkSk")


@pytest.mark.parametrize(
    ("output", "observation", "run_again"),
    [
        (None, finished(*reports(2, 0)), []),
        (None, finished(*reports(2, 0, failures=1)), [0, 1]),
        ("json", finished(*reports(2, 0)), [0, 1]),
        (None, Observation(Stage.ENDED, exit_code=0), []),
        (None, Observation(Stage.ENDED, exit_code=1, reports=(*reports(0, 0), PackReport(3, 0, 1))), [1, 2]),
    ],
    ids=[
        "nothing failed in the gap",
        "something did",
        "outputs were in it",
        "only the Job is left",
        "a gap at the end",
    ],
)
def test_items_whose_results_are_lost_run_again_and_never_pass_by_a_guess(output, observation, run_again):
    driver = Driver(packed(3, run={"output": output})).observe("t[0-2]", observation)
    assert [(item.index, item.attempt) for later in driver.launches[1:] for item in later.pack.items] == [
        (index, 1) for index in run_again
    ]
    assert driver.items("t")["succeeded"] == 3 - len(run_again)


def test_a_result_that_is_always_lost_fails_its_item_at_the_limit():
    driver = Driver(packed(2, run={"maxLostPods": 2}))
    driver.finish(lambda launch: Observation(Stage.ENDED, exit_code=0, reports=(PackReport(2, 0, 0),)))
    assert (driver.phases["t"], phases(driver), len(driver.launches)) == ("Failed/OutputLost", "FaSk", 3)


def test_with_a_limit_of_0_not_even_a_pack_that_made_progress_starts_again():
    driver = Driver(packed(3, run={"maxLostPods": 0}))
    driver.observe("t[0-2]", Observation(Stage.LOST, "evicted", reports=reports(0, 0)))
    assert (driver.phases["t"], phases(driver)) == ("Failed/PodLost", "SuFaSk")


def test_a_second_pod_of_a_pack_is_stopped_and_its_reports_are_ignored():
    driver = Driver(packed(3)).observe("t[0-2]", Observation(Stage.RUNNING, reports=reports(0, 0), pod="first"))
    driver.observe("t[0-2]", Observation(Stage.RUNNING, reports=reports(0, 1, 1), pod="second"))
    assert (driver.stopped, driver.running, driver.items("t")["failed"]) == (["t[0-2]"], ["t[1-2]"], 0)


@pytest.mark.parametrize(
    "cut",
    [reports(2, 0), (PackReport(1, 1, 0, Observation(Stage.ENDED, exit_code=0)), *reports(2, 0))],
    ids=["gap", "frame"],
)
def test_a_result_that_was_rotated_away_is_waited_for_while_the_pack_runs(cut):
    driver = Driver(packed(3)).observe("t[0-2]", running(*reports(0, 0), *cut))
    assert driver.items("t")["succeededIndexes"] == "0"
    assert "t[1]: its result was rotated out of the log" in driver.status["message"]
    driver.crash().observe("t[0-2]", finished(*reports(0, 0, 0, 0)))
    assert (driver.phase, driver.read("t"), len(driver.launches)) == ("Succeeded", [0, 10, 20], 1)


def test_missing_reports_with_no_failure_and_no_output_are_not_waited_for():
    driver = Driver(packed(4, size=4, run={"output": None})).observe("t[0-3]", running(*reports(2, 0)))
    assert driver.items("t")["succeededIndexes"] == "0-2"


def test_what_kills_the_job_fails_only_the_item_that_it_had_reached():
    driver = Driver(packed(3, continueOnError=True))
    driver.observe("t[0-2]", Observation(Stage.ENDED, "too much memory", "OOMKilled", 137, reports=reports(0, 0)))
    driver.observe("t[2-2]", finished(*reports(2, 0)))
    assert [result["error"] for result in driver.read("t", "results")] == [None, "t[1]: too much memory", None]


@pytest.mark.parametrize(("tolerate", "expected"), [(0, "FaSkSk"), (3, "FaFaFa")])
def test_a_job_that_cannot_start_is_not_tried_for_each_item(tolerate, expected):
    driver = Driver(packed(3, tolerate=tolerate)).observe("t[0-2]", Observation(Stage.ENDED, "no image", "CannotStart"))
    assert (phases(driver), len(driver.launches)) == (expected, 1)


def test_an_expression_fails_its_own_item_in_its_turn():
    driver = Driver(packed(3, run={"args": ["<% 6 / (1 - index) %>"]}, continueOnError=True))
    driver.observe("t[0-0]", finished(*reports(0, 0))).observe("t[2-2]", finished(*reports(2, 0)))
    assert phases(driver) == "SuFaSu"
    assert driver.read("t", "results")[1]["error"].startswith("t[1]: the expression `6 / (1 - index)` failed")


def test_large_items_spread_over_several_jobs(monkeypatch):
    monkeypatch.setattr(packs, "MAX_PACK_BYTES", 1500)
    driver = Driver(
        packed(size=5, forEach={"items": [str(at) * 1000 for at in range(5)]}, run={"args": ["same" * 999]})
    )
    driver.finish(lambda launch: finished(*reports(launch.index, *[0] * len(launch.pack.items))))
    assert (driver.ran, driver.phase) == (["t[0-2]", "t[3-4]"], "Succeeded")


def test_a_suspended_pack_can_be_cancelled():
    driver = Driver(packed(3)).edit(suspend=True)
    driver.observe("t[0-2]", Observation(Stage.LOST, "evicted", reports=reports(0, 0))).annotate("cancel")
    assert (driver.phase, phases(driver), len(driver.launches)) == ("Cancelled", "SuCaSk", 1)


def test_without_packs_as_many_items_run_as_packs_would():
    assert Driver(packed(7), settings=Settings(packs=False)).running == ["t[0]", "t[1]", "t[2]"]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (packed(wait={"duration": "1s"}), "itemsPerJob: cannot be used with `wait`"),
        (packed(run={"image": "tool:<% item %>"}), "run.image: differs from item to item"),
        (packed(run={"pod": {"labels": {"n": "<% iteration.number %>"}}}), "run.pod.labels.n: differs"),
        (packed(run={"env": [{"name": "a.b", "value": "<% item %>"}]}), "run.env[0].value: differs"),
        (packed(run={"script": None, "output": None}), "itemsPerJob: needs `script` or `command`"),
        (packed() | {"run": None, "call": {"template": "x"}}, "itemsPerJob: is only valid on a `run` action"),
        (packed(forEach=None, parallel=None), "itemsPerJob is only valid on forEach loops"),
        (packed(size=0), "itemsPerJob: "),
        (packed(run={"image": "<% item"}), "is never closed"),
    ],
)
def test_refusals(step, message):
    with pytest.raises(InvalidSpec) as refusal:
        check_workflow(json.loads(json.dumps({"steps": [step]})), sandbox)
    assert message in str(refusal.value)


def test_what_may_vary_is_accepted_and_a_loop_in_order_is_warned_of():
    run = {"args": ["<% item %>"], "env": [{"name": "A", "value": "<% index %>"}], "image": "x:<% iteration.length %>"}
    (warning,) = check_workflow({"steps": [packed(run=run, parallel=False)]}, sandbox).warnings
    assert "none is packed" in warning.message


def test_an_item_that_reads_attempt_gets_a_new_job_for_each():
    run = {"resources": {"limits": {"memory": "<% attempt * 64 %>Mi"}}}
    driver = Driver(packed(3, "<% params.size %>", run, retry={"limit": 2}), params={"size": 3})
    assert [item.delays for item in driver.launch("t[0-2]").pack.items] == [[], [], []]
    driver.observe("t[0-2]", finished(*reports(0, 0, 1, 0))).sleep(1)
    assert attempts_in(driver, "t[1-1]") == [(1, 2)]
    assert [launch.container["resources"]["limits"]["memory"] for launch in driver.launches] == ["64Mi", "128Mi"]
