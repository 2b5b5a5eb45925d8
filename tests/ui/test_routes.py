"""The JSON that the dashboard's routes return."""

from itertools import accumulate

import pytest

pytestmark = pytest.mark.usefixtures("finished_runs")


def phases_in(steps):
    return {path: phase for s in steps for path, phase in ({s["path"]: s["phase"]} | phases_in(s["inside"])).items()}


def test_the_graph_joins_the_spec_its_templates_and_the_state(ui):
    steps = ui.get("runs/mixed")["steps"]
    assert {step["name"]: step["needs"] for step in steps}["tasks"] == ["named", "chosen"]
    assert phases_in(steps) == {
        **{
            call + part: "Succeeded"
            for call in ("named", "chosen")
            for part in ("", ".hello", ".finally", ".finally.bye")
        },
        **dict.fromkeys(("outer", "tasks.afterBatch", "tasks.afterBatch.merge"), "Succeeded"),
        **dict.fromkeys(("finally", "finally.clean"), "Succeeded"),
        "outer.tasks": None,
        "tasks": "Failed",
        "report": "Skipped",
    }


def test_a_loop_within_an_item_has_its_own_items_and_logs(ui):
    assert phases_in(ui.get("runs/mixed", path="outer[1]")["steps"])["outer[1].tasks"] == "Succeeded"
    assert ui.get("runs/mixed/items", path="outer[1].tasks")["total"] == 3
    assert ui.get("runs/mixed", path="outer[1].tasks[2]")["details"]["input"] == "2"
    assert [log["text"] for log in ui.get("runs/mixed/logs", path="outer[1].tasks[0]")["logs"]] == ["inner"]
    assert [log["path"] for log in ui.get("runs/mixed/logs", path="tasks[0]")["logs"]] == ["tasks[0]"]


def test_batches_and_the_window(ui):
    changes = ui.get("runs/mixed/items", path="tasks")
    assert (changes["batches"], changes["window"]) == ([[0, True], [2, False], [3, True]], 2)


def test_each_record_in_a_page_is_sent_once(ui):
    replies = [ui.get("runs/large/items", path="rows")]
    while replies[-1]["more"]:
        replies.append(ui.get("runs/large/items", path="rows", after=replies[-1]["cursor"]))
    indexes = [index for reply in replies for index in accumulate(reply["records"]["indexes"])]

    assert len(replies) > 1
    assert sorted(indexes) == list(range(20_000))
    assert ui.get("runs/large/items", path="rows", after=replies[-1]["cursor"])["records"]["indexes"] == []
    assert "batches" in ui.get("runs/large/items", path="rows", after="of another run")


@pytest.mark.parametrize("path", ["nothing", "tasks[4]", "tasks[-1]", "tasks[" + "9" * 5000 + "]", "(["], ids=len)
def test_a_path_that_names_nothing(ui, path):
    assert ui.get("runs/mixed", path=path)["details"] is None
    assert ui.get("runs/mixed/items", path=path) is None
    assert ui.get("runs/mixed/logs", path=path)["logs"] == []


@pytest.mark.parametrize("body", ["", "[]", '{"id": 1}', '{"id": "a", "data": "{"}'])
def test_a_malformed_answer_is_refused(ui, body):
    assert ui.send("POST", "/api/runs/mixed/answer", body).status == 400


def test_a_run_whose_pages_cannot_be_read_still_shows_its_status(ui, start, process_options):
    start("damaged", {"name": "a", "wait": {"duration": "0s"}}, params={"text": "x" * 2000}).communicate()
    for page in process_options["cwd"].glob("state/default/damaged/**/r1-*"):
        page.unlink()
    run = ui.get("runs/damaged")
    assert (run["phase"], run["steps"]) == ("Succeeded", [])
    assert "is missing" in run["notes"][0]
