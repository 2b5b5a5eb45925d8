"""Tests of CEL expressions: their values, their errors, what they load, and the sandbox's limits."""

import os
import signal

import pytest

from kubeloop.errors import InputError
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import ExpressionError, expression
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.lazy import LazyMap

VARIABLES = Variables(
    {
        "item": {
            "name": "é😀",
            "list": [1, 2.5, None],
            "a-b": True,
            "nul": "a\0b",
            "wide": 2**70,
            "deep": {"k": ["\0"]},
        },
        "index": 1,
        "params": {"key": "name", "map": {"b": 1, "a": 2}},
    },
    sandbox,
)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("item.name", "é😀"),
        ("item['a-b']", True),
        ("item.list[index]", 2.5),
        ("item.list[index + 1]", None),
        ("item[params.key]", "é😀"),
        ("item.nul", "a\0b"),
        ("item.wide", 2**70),
        ("size(item.name) // a comment on item.nul", 2),
        ("item.name + string(index)", "é😀1"),
        ("item.name.size() + size('item.nul')", 10),
        ("has(item.name) && !has(item.other)", True),
        ("params.?other.orValue(1)", 1),
        ("{'item': 1}.item + {'index': 1}.?index.value()", 2),
        ("params.map.map(k, k).sort()", ["a", "b"]),
        ("[1, 2].map(index, index * 2)", [2, 4]),
        ("cel.bind(x, index, x + x)", 2),
        ("'a,b'.split(',')", ["a", "b"]),
        ("base64.encode(b'a')", "YQ=="),
        ("math.greatest(1, index + 1)", 2),
        ("timestamp('2027-01-01T00:00:00Z') + duration('1h')", "2027-01-01T01:00:00Z"),
        ("[duration('90s'), duration('0s'), duration('1ms')]", ["90s", "0s", "0.001s"]),
        ("9223372036854775807", 2**63 - 1),
        ("item.list[1] > 2", True),
        ("item.?name.orValue('')", "é😀"),
        ("item.name.substring(1, 2) + 'abc'.substring(0, 3)", "😀abc"),
        ("[[1, 2].sum(), [1, 0.5].sum(), [].sum()]", [3, 1.5, 0]),
        ("formatTime('2027-01-31T23:30:00Z', '%F %H:%M', 'Europe/Paris')", "2027-02-01 00:30"),
        ("formatTime('2027-01-01T00:00:00Z', '%s %%s %z', 'Asia/Tokyo')", "1798761600 %s +0900"),
        ("formatTime(timestamp('2027-01-01T00:00:00Z') - duration('24h'), '%Y/%m/%d')", "2026/12/31"),
        ("json.decode('{\"a\": [1, null]}').a", [1, None]),
        ("json.encode(params.map) + json.encode('é')", '{"a":2,"b":1}"é"'),
        ("1 != 1.0 || 1u != 1 || [1] != [1.0] || 'k' in {'k': 1} == false", False),
    ],
)
def test_values(source, expected):
    value = expression(source).evaluate(VARIABLES)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("item.nane", "there is no key 'nane' (did you mean name?)"),
        ("item.nane + ''", "nane"),
        ("item.list[3]", "no index 3 in a list of 3"),
        ("item.name.x", "a string has no 'x'"),
        ("item.list[item['a-b']]", "a list has no True"),
        ("'a' + index", "string(index)"),
        ("item.list[1] + index", "double(...) or int(...)"),
        ("1 / 0", "divide by zero"),
        ("1.0 / 0.0", "JSON cannot hold"),
        ("b'a'", "base64.encode"),
        ("{1: 2}", "keys are not strings"),
        ("item.?nul.orValue(1)", "CEL would cut"),
        ("params.?key", "orValue"),
        ("item.nul + ''", "CEL would cut"),
        ("size(item.deep.k + [])", "CEL would cut"),
        ("item.wide + 1", "64 bits"),
        ("item.a-index", 'for the key a-b, write ["a-b"]'),
        ("item.other", ".?other.orValue(...) gives a default. The keys are 'name', 'list'"),
        ("'ab'.substring(0, 3)", "does not fit a text of 2"),
        ("['1'].sum()", "sum() takes numbers, and the list has a string"),
        ("json.decode('{')", "is not JSON"),
        ("formatTime('2027-01-01T00:00:00Z', '2006-01-02')", "write one such as '%Y-%m-%d"),
        ("formatTime('2027-01-01T00:00:00Z', '%F', 'Mars')", "there is no time zone 'Mars'"),
        ("lists.range(10001).all(x, true)", "10,000 times or more"),
    ],
)
def test_errors_quote_the_expression(source, words):
    with pytest.raises(ExpressionError) as raised:
        expression(source).evaluate(VARIABLES)
    assert str(raised.value).startswith(f"the expression `{source}` failed: ")
    assert words in str(raised.value)


def test_a_condition_must_be_true_or_false():
    with pytest.raises(ExpressionError, match="it gives an integer"):
        expression("index").test(VARIABLES)
    with pytest.raises(ExpressionError, match="it gives null"):
        expression("item").select([True, None], Variables({}, sandbox))


@pytest.mark.parametrize(
    ("source", "read"),
    [
        ("steps.a.x", "a"),
        ("steps.a.x + steps['b'].x", "ab"),
        ("has(steps.c.x)", "c"),
        ("steps.size()", ""),
        ("steps.map(s, s)", "abc"),
    ],
)
def test_only_what_is_named_is_loaded(source, read):
    loaded = set()
    expression(source).evaluate(
        Variables({"steps": LazyMap(("a", "b", "c"), lambda name: loaded.add(name) or {"x": 1})}, sandbox)
    )
    assert loaded == set(read)


def test_lazy_is_a_mapping():
    lazy = LazyMap(("a",), str.upper)
    assert (dict(lazy), len(lazy), lazy.get("b")) == ({"a": "A"}, 1, None)


def test_select_passes_the_length_at_which_cel_stops():
    assert expression("item % 5000 == index").select(list(range(10_002)), VARIABLES) == [1, 5001, 10_001]
    with pytest.raises(ExpressionError, match="on item 1507 of the list"):
        expression("1 / item == 1").select([1] * 1507 + [0], Variables({}, sandbox))


def doubled(times: int) -> str:
    """An expression that builds a string of 2**times characters and gives its size."""
    source = "x"
    for _ in range(times // 4):
        source = f"cel.bind(x, [x,x,x,x,x,x,x,x,x,x,x,x,x,x,x,x].join(), {source})"
    return f"cel.bind(x, 'x', size({source}))"


@pytest.fixture
def doomed_sandbox(monkeypatch):
    """For a test that kills the child, which would otherwise take the coverage data of earlier tests with it."""
    monkeypatch.setattr(sandbox, "_primary", doomed := sandbox._Sandbox())
    yield doomed
    doomed.close()


@pytest.mark.usefixtures("doomed_sandbox")
@pytest.mark.parametrize(
    ("limit", "value", "work"),
    [
        ("EXPRESSION_SECONDS", 0.2, lambda: sandbox.check_against_schema({"pattern": "(a+)+b"}, "a" * 50)),
        ("EXPRESSION_MEMORY_BYTES", 300 * 2**20, lambda: expression(doubled(32)).evaluate(Variables({}, sandbox))),
    ],
    ids=["time", "memory"],
)
def test_costly_work_is_refused_and_the_next_is_served(monkeypatch, limit, value, work):
    monkeypatch.setattr(sandbox, limit, value)
    with pytest.raises(InputError, match="do this work in a step"):
        work()
    assert expression(doubled(8)).evaluate(Variables({}, sandbox)) == 256


def test_a_schema_cannot_name_another_document():
    with pytest.raises(InputError, match="Unresolvable"):
        sandbox.check_against_schema({"$ref": "urn:example:other"}, 1)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("params.rows.map(r, {'name': r.name + '-' + params.tail})[9999]", {"name": "host-9999-x"}),
        ("params.rows.filter(r, r.n % 5000 == 1).map(r, r.n)", [1, 5001]),
        ("params.rows.map(r, r.n > 9997, r.n)", [9998, 9999]),
        ("params.rows.sortBy(r, -r.n)[0].n", 9999),
        ("[1, 2].map(k, params.rows.map(r, r.n * k).sum())", [49_995_000, 99_990_000]),
    ],
)
def test_macros_take_ten_thousand_entries(source, expected):
    params = {"rows": [{"name": f"host-{n}", "n": n} for n in range(10_000)], "tail": "x"}
    assert expression(source).evaluate(Variables({"params": params}, sandbox)) == expected


def test_the_sandbox_may_be_killed_while_it_works(monkeypatch, doomed_sandbox):
    expression("index + 1").evaluate(VARIABLES)
    child = doomed_sandbox._child
    monkeypatch.setattr(child, "poll", lambda: None)  # The child's death is then noticed only during the request.
    os.kill(child.pid, signal.SIGKILL)
    assert expression("index + 1").evaluate(VARIABLES) == 2
