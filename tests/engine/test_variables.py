"""Tests the variables that expressions can read during a run."""

import json

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import each, job, nest, parallel_items

NOW = "2027-01-15T08:00:00Z"


def outputs(driver: Driver, path: str = "a") -> list:
    return [json.loads(text) for text in driver.finish().read(path)]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[item, index]", [["x", 0], ["y", 1]]),
        ("[iteration.item, iteration.index, iteration.number]", [["x", 0, 1], ["y", 1, 2]]),
        ("[iteration.first, iteration.last, iteration.length]", [[True, False, 2], [False, True, 2]]),
        ("[iteration.parent, iteration.previous]", [[None, None], [None, "[null,null]"]]),
        (
            "workflow",
            [{"name": "flow", "namespace": "default", "uid": "uid", "run": 1, "startedAt": NOW, "scheduledAt": None}]
            * 2,
        ),
        ("params.p[index]", [{"k": 1}, 2**70]),
    ],
)
def test_names_in_a_for_each(source, expected):
    assert outputs(Driver(job("a", f"<% {source} %>", **each(["x", "y"])), params={"p": [{"k": 1}, 2**70]})) == expected


def test_iteration_in_a_while():
    [seen] = outputs(Driver(job("a", "<% iteration %>", while_="iteration.first")))
    nothing = dict.fromkeys(("item", "parent", "previous"))
    assert seen == nothing | {"index": 0, "number": 1, "first": True, "last": False, "length": -1}


def test_previous_is_the_last_item_before_the_batch():
    driver = Driver(
        job("a", "<% index %>:<% iteration.previous %>", **parallel_items("PPSPP"), maxConcurrent=1)
    ).finish()
    assert driver.read("a") == ["0:null", "1:null", "2:1:null", "3:2:1:null", "4:2:1:null"]


def test_a_body_step_reads_its_own_item_and_what_its_parents_see():
    body = job("x"), job("y", "<% steps.x.output %> <% steps['set-up'].output %>", when="item != 1")
    driver = Driver(job("set-up"), nest("a", *body, **each(3), parallel=True)).end("set-up").end("a[2].x").finish()
    assert [item["y"] for item in driver.read("a")] == ["a[0].x set-up", None, "a[2].x set-up"]


def test_an_inner_step_hides_an_outer_one_of_its_name():
    driver = Driver(job("x"), nest("g", job("y", "<% steps.x.output %>"), job("x"), job("z", "<% steps.x.output %>")))
    assert driver.finish().read("g") == {"y": "x", "x": "g.x", "z": "g.x"}


def test_results():
    driver = Driver(job("a", **each(["x", "y", "z"]))).finish(failing("a[1]"))
    results = driver.read("a", "results")
    assert [(each.pop("startedAt"), each.pop("finishedAt")) for each in results] == [
        (NOW, NOW),
        (NOW, NOW),
        (None, None),
    ]
    assert results == [
        {"index": 0, "item": "x", "phase": "Succeeded", "output": "a[0]", "error": None, "attempts": 1},
        {"index": 1, "item": "y", "phase": "Failed", "output": None, "error": "a[1]: exit code 1", "attempts": 1},
        {"index": 2, "item": "z", "phase": "Skipped", "output": None, "error": None, "attempts": 0},
    ]


@pytest.mark.parametrize(
    ("loop", "expected"),
    [
        (
            job("a", **parallel_items("PPSP")),
            {"a__batch0_item0": "a[0]", "a__batch0_item1": "a[1]", "a__batch1_item0": "a[3]", "a": "a[3]"},
        ),
        (
            nest("a", job("x"), job("y", when="index == 0"), **parallel_items("SP")),
            {"x__batch0_item0": "a[1].x", "y__batch0_item0": None, "x": "a[1].x", "y": "a[0].y"},
        ),
        (nest("a", job("x"), **each(1), timeout="<% 'never' %>"), {}),
    ],
    ids=["single action", "steps", "a body that never began"],
)
def test_states(loop, expected):
    states = Driver(loop).finish().read("a", "states")
    assert {name: state["output"] for name, state in states.items()} == expected


def test_a_skipped_loop_still_has_the_fields_of_a_loop():
    seen = "<% [steps.a.output, steps.a.results, steps.a.failures, steps.a.states] %>"
    assert Driver(job("a", **each(2), when="false"), job("b", seen)).finish().read("b") == "[null,[],0,{}]"


def test_data_is_never_evaluated():
    driver = Driver(
        job("a", "<% params.p %>"), job("b", "<% steps.a.output %> <% '<%' %>"), params={"p": "<% 1 %> $$ $(X)"}
    )
    assert driver.finish().read("b") == "<% 1 %> $$ $(X) <%"


def test_outputs_keep_their_types():
    written = {"all": "<% steps.a.output %>", "count": "<% size(steps.a.output) %>", "text": "n=<% [1] %>"}
    driver = Driver(job("a", **each(2)), outputs=written).finish()
    assert driver.status["outputs"] == {"all": ["a[0]", "a[1]"], "count": 2, "text": "n=[1]"}


@pytest.mark.parametrize(
    ("fields", "where"),
    [
        ({"steps": [job("a", "<% 1 / 0 %>")]}, "a"),
        ({"steps": [job("a", when="1 / 0 == 1")]}, "a"),
        ({"steps": [job("a", timeout="<% 1 / 0 %>")]}, "a"),
        ({"steps": [job("a", "<% 1 / 0 %>", **each(2))]}, "a[0]"),
        ({"steps": [job("a")], "outputs": {"x": "<% 1 / 0 %>"}}, "outputs"),
    ],
)
def test_an_expression_that_fails_is_quoted_with_its_place(fields, where):
    driver = Driver(**fields).finish()
    assert (driver.phase, driver.message.startswith(f"{where}: the expression `1 / 0")) == ("Failed", True)


def test_the_top_finally_sees_the_error():
    driver = Driver(job("a"), **{"finally": [job("f", "<% workflow.error %>")]}).finish(failing("a"))
    assert driver.read("finally.f") == "a: exit code 1"
