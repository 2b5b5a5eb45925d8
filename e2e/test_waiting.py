"""A wait pauses its own step only, and each answer goes to one wait."""

import json
import time

import pytest

from e2e.harness.programs import said
from e2e.harness.run import condition
from e2e.harness.specs import ask, each, loop, step


def test_a_wait_holds_no_pod_and_only_its_dependants(ns, log):
    run = ns.submit(
        step("first", wait=ask("approval")),
        step("dependant"),
        step("second", wait=ask("approval"), needs=[]),
        step("other", needs=[]),
    )
    waits = run.await_waits(2)
    ns.assert_only_started("other")
    status = run.until(lambda status: status["steps"]["other"]["phase"] == "Succeeded", "other to end")
    assert (status["phase"], status["steps"]["first"]["phase"]) == ("Waiting", "Waiting")
    assert condition(status, "Reconciling")

    log.hold("dependant", "second")
    run.answer(id=waits["first"]["id"])
    ns.await_started("dependant")
    run.await_waits(1)
    assert run.status()["phase"] == "Waiting"

    run.answer(id=waits["second"]["id"])
    run.await_phase("Running")
    log.release_all()
    run.ends("Succeeded")
    assert sorted(log.started()) == ["dependant", "first", "other", "second"]


def test_an_answer_releases_only_its_own_item(ns, log):
    ship = each("ship", 'echo "$TO"', env={"TO": "<% answer.data.to %>"}, output="text", wait=ask("tool-input"))
    log.hold("pack0")
    run = ns.submit(loop("deploy", 3, parallel=True, steps=[each("pack"), ship]))
    # The first item's wait opens last, in a later second, so that the newest wait does not have the highest index.
    run.await_waits(2)
    time.sleep(1)
    log.release("pack0")
    ids = [entry["id"] for _, entry in sorted(run.await_waits(3).items())]

    run.command("answer", ids[1], "--data", '{"to": "second"}')
    ns.assert_only_started("pack0", "pack1", "pack2", "ship1")
    assert sorted(run.await_waits(2)) == ["deploy[0].ship", "deploy[2].ship"]

    unclear = run.command("answer", "--data", '{"to": "anyone"}', check=False)
    assert unclear.returncode != 0
    assert [wait_id in said(unclear) for wait_id in ids] == [True, False, True]

    run.command("answer", "--latest", "--data", '{"to": "newest"}')
    assert list(run.await_waits(1)) == ["deploy[2].ship"]
    run.command("answer", "--data", '{"to": "last"}')

    run.ends("Succeeded")
    assert [output["ship"] for output in run.outputs("deploy")] == ["newest", "second", "last"]


@pytest.mark.slow
def test_a_thousand_waits_fit_in_status_and_can_each_be_answered(ns):
    items = {"name": "t", "forEach": {"range": {"stop": 1000}}, "parallel": True}
    run = ns.submit({**items, "wait": ask("tool-input", prompt="What is the value for item <% index %>?")})

    def assert_bounded(status):
        assert len(json.dumps(status, separators=(",", ":"))) < 64 * 1024

    def all_listed():
        waits = json.loads(run.command("status", "--interruptions", "-o", "json").stdout)
        return len(waits) == 1000 and {entry["step"]: entry["id"] for entry in waits}

    run.await_phase("Waiting")
    ids = ns.until(all_listed, "a thousand open waits")
    status = run.status()
    assert_bounded(status)
    assert any("interruptions" in field for field in status["clipped"])

    run.command("answer", ids["t[999]"], "--data", '{"value": 999}')
    assert_bounded(run.await_items("t", succeeded=1, succeededIndexes="999"))
    for index in range(999):
        run.send_answer(id=ids[f"t[{index}]"], data={"value": index})

    assert_bounded(run.ends("Succeeded"))
    assert run.outputs("t") == [{"value": index} for index in range(1000)]
    assert ns.list("jobs") == []
