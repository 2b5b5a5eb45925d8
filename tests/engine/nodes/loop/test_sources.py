"""Tests where a forEach gets its list, and how the list is frozen."""

import gzip

import pytest

from kubeloop.engine.facts import Missing
from kubeloop.engine.nodes.loop import sources
from kubeloop.engine.state import item_list
from tests.engine.driver import Driver, printed
from tests.engine.specs import each, job

LISTS = {
    "lists": {
        "a.json": b'[1, {"b": 2}]',
        "a.csv": b"name,parallel\nx,TRUE\n",
        "a.txt.gz": gzip.compress(b"x\n\ny\n"),
        "titled.csv": b"My list\n\nname,size\nx,1\ny,2\n",
        "plain": b"- 1\n",
        "broken.json": b"[1,",
        "map.json": b"{}",
        "huge.json": Missing("it is too large", is_permanent=True),
    }
}


def listed(key: str, **fields) -> dict:
    return {"configMap": {"name": "lists", "key": key} | fields}


def loop_over(source: dict, **fields) -> Driver:
    params = {"n": 2, "names": ["x", "x"], "text": "a b"}
    return Driver(job("a", forEach=source, **fields), config_maps=LISTS, params=params).finish()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ({"items": [1, "two", None, ["<% params.n %>"]]}, [1, "two", None, [2]]),
        ({"items": "<% params.names %>"}, ["x", "x"]),
        ({"items": [1, 2, 3], "where": "item != params.n"}, [1, 3]),
        ({"range": {"stop": "<% params.n %>"}}, [0, 1]),
        ({"range": {"start": 1, "stop": 6, "step": 2}}, [1, 3, 5]),
        ({"range": {"start": 3, "stop": 0, "step": -2}}, [3, 1]),
        ({"range": {"start": 3, "stop": 0}}, []),
        ({"range": {"stop": 5}, "where": "item % 2 == 1"}, [1, 3]),
        ({"matrix": {"z": [1, 2], "a": ["p", "q"]}}, [{"a": a, "z": z} for a in "pq" for z in (1, 2)]),
        ({"matrix": {"a": [1, 2], "b": "<% [1, 2] %>"}, "where": "item.a > item.b"}, [{"a": 2, "b": 1}]),
        ({"matrix": {"a": [1], "b": []}}, []),
        (listed("a.json"), [1, {"b": 2}]),
        (listed("a.csv"), [{"name": "x", "parallel": True}]),
        (listed("a.txt.gz"), ["x", "y"]),
        (listed("plain", format="yaml"), [1]),
        (listed("<% 'a.' + 'json' %>"), [1, {"b": 2}]),
    ],
)
def test_items(source, expected):
    results = loop_over(source).read("a", "results")
    assert [(result["index"], result["item"]) for result in results] == list(enumerate(expected))


@pytest.mark.parametrize(
    ("source", "fields", "reason", "words"),
    [
        ({"items": "<% params.text %>"}, {}, "InvalidInput", "must be a list, and is a string: for a step's stdout"),
        ({"items": "<% params.n %>"}, {}, "InvalidInput", "must be a list, and is an integer"),
        ({"items": [1, 0], "where": "1 / item == 1"}, {}, "ExpressionError", "on item 1 of the list"),
        ({"range": {"stop": "<% params.text %>"}}, {}, "InvalidInput", "range.stop must be an integer"),
        ({"range": {"stop": 1, "step": "<% 0 %>"}}, {}, "InvalidInput", "must not be 0"),
        ({"range": {"stop": "<% 9223372036854775808u %>"}}, {}, "InvalidInput", "64 bits"),
        ({"range": {"stop": "<% 1000000001 %>"}}, {}, "LimitExceeded", "limit of 1,000,000,000"),
        ({"range": {"stop": "<% 10000000 %>"}, "where": "true"}, {}, "LimitExceeded", "limit of 1,000,000:"),
        (
            {"matrix": dict.fromkeys("abcdefghij", "<% lists.range(10) %>")},
            {},
            "LimitExceeded",
            "10,000,000,000 items",
        ),
        ({"matrix": "<% [1] %>"}, {}, "InvalidInput", "must be a map of lists, and is a list"),
        ({"matrix": {"a": "<% 1 %>"}}, {}, "InvalidInput", "matrix.a must be a list"),
        (listed("broken.json"), {}, "InvalidInput", "ConfigMap lists: "),
        (listed("map.json"), {}, "InvalidInput", "list"),
        (listed("<% 'huge.json' %>"), {}, "InvalidInput", "too large"),
        (listed("a.json", name="<% params.text %>"), {}, "InvalidInput", "not the name of a Kubernetes object"),
        ({"items": [{"parallel": "<% 'yes' %>"}]}, {"parallelItems": True}, "InvalidInput", "`parallel` of item 0"),
        ({"items": [1]}, {"parallel": True, "maxConcurrent": "<% -1 %>"}, "InvalidInput", "must be >= 0"),
        ({"items": [1]}, {"tolerate": "<% 'few' %>"}, "InvalidInput", "tolerate must be a count"),
    ],
)
def test_a_bad_list_fails_the_loop_before_any_job(source, fields, reason, words):
    driver = loop_over(source, **fields)
    assert (driver.phases, driver.ran) == ({"a": f"Failed/{reason}"}, [])
    assert words in driver.message


def test_items_come_from_an_earlier_output():
    driver = Driver(job("list", run={"output": "lines"}), job("a", "<% item %>", **each("<% steps.list.output %>")))
    driver.observe("list", printed(b"x\n\ny\n"))
    assert driver.finish().read("a") == ["x", "y"]


def test_where_filters_before_batching():
    source = {"items": [{"parallel": True}, {"done": True}, {"parallel": True}], "where": "!has(item.done)"}
    assert Driver(job("a", forEach=source, parallelItems=True)).running == ["a[0]", "a[1]"]


def test_warnings():
    assert (
        "no item has a `parallel` field" in loop_over({"range": {"stop": 1}}, parallelItems=True).status["warnings"][0]
    )
    assert "ConfigMap lists: " in loop_over(listed("titled.csv")).status["warnings"][0]


def test_a_long_list_freezes_in_slices_and_chunks(monkeypatch):
    monkeypatch.setattr(sources, "ITEMS_PER_SLICE", 7)
    monkeypatch.setattr(item_list, "CHUNK_BYTES", 1500)
    words = [f"{number:0600}" for number in range(20)]
    driver = loop_over({"items": words, "where": "!item.endsWith('3')"})
    assert [result["item"] for result in driver.read("a", "results")] == [word for word in words if word[-1] != "3"]


def test_a_huge_range_is_never_materialised():
    driver = Driver(job("a", **each(10**9), breakWhen="index == 1"), job("b", "<% steps.a.states.a.output %>")).finish()
    assert (driver.items("a")["skipped"], driver.read("b")) == (10**9 - 2, "a[1]")


@pytest.mark.parametrize("field", ["output", "results"])
def test_a_huge_range_cannot_be_read_as_one_list(field):
    driver = Driver(job("a", **each(10**6 + 1), breakWhen="true"), job("b", f"<% steps.a.{field} %>")).finish()
    assert (driver.phases["b"], "at most 1,000,000" in driver.message) == ("Failed/ExpressionError", True)


def test_a_config_map_is_waited_for_and_then_read_from_its_snapshot():
    driver = Driver(job("first"), job("a", "<% item %>", forEach=listed("a.txt")))
    assert (driver.phase, driver.message, driver.ran) == ("Pending", "waiting: ConfigMap lists does not exist", [])
    driver.config_maps = {"lists": {"a.txt": b"x\n"}}
    assert driver.sleep(2).running == ["first"]
    driver.config_maps = {}
    assert driver.crash().finish().read("a") == ["x"]


def test_a_config_map_named_by_an_expression_is_waited_for_at_its_loop():
    driver = Driver(job("a", forEach=listed("<% 'a.json' %>")))
    assert (driver.phase, driver.message) == ("Running", "a: waiting: ConfigMap lists does not exist")
    assert driver.annotate("cancel").phases == {"a": "Cancelled/Cancelled"}
    driver.config_maps = LISTS
    assert driver.annotate("retry").finish().ran == ["a[0]", "a[1]"]
