"""The dashboard's server reads and controls a run on a cluster. The tests of the web page are in tests/ui."""

from e2e.harness.specs import ask, loop, step
from tests.ui.dashboard import dashboard


def test_the_dashboard_answers_a_wait_and_shows_a_packed_item(ns):
    items = loop("t", 3, 'echo "made $LOOP_INDEX"', output="text", parallel=True, itemsPerJob=3)
    run = ns.submit(step("gate", wait=ask("approval")), items)
    run.await_waits(1)

    with dashboard("--no-open", "-n", ns.name) as ui:
        before = ui.await_phase("flow", "Waiting")
        ui.post("runs/flow/suspend")
        assert ui.get("runs/flow", after=before["version"])["suspended"]
        run.await_phase("Suspended")
        ui.post("runs/flow/resume")
        run.await_phase("Waiting")
        assert ui.post("runs/flow/answer", id=before["waits"][0]["id"])["phase"] == "Accepted"
        run.ends("Succeeded")

        assert ui.get("runs/flow/items", path="t")["records"]["indexes"] == [0, 1, 1]
        details = ui.get("runs/flow", path="t[1]")["details"]
        assert (details["input"], details["output"]) == ("1", "made 1")
        assert [log["text"] for log in ui.get("runs/flow/logs", path="t[1]")["logs"]] == ["made 1"]
