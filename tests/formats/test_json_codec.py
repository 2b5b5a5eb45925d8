"""Tests that JSON is written canonically, and is either read exactly or refused with a position."""

import json
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop.errors import InputError
from kubeloop.formats.json_codec import dumps, loads

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)


def test_dumps_is_canonical() -> None:
    assert dumps({"b": [1.0, None], "a": "é"}) == '{"a":"é","b":[1.0,null]}'


@pytest.mark.parametrize(
    ("text", "value"),
    [
        pytest.param("9" * 400, 10**400 - 1, id="huge integer"),
        (" [1.0, 1e3, -0]\r\n", [1.0, 1000.0, 0]),
        (r'"\ud83d\ude00"', "😀"),
        (r'"\\ud83d"', "\\ud83d"),
        ('[{"a": 1}, {"a": {"a": 2}}]', [{"a": 1}, {"a": {"a": 2}}]),
        pytest.param(f'"{"[" * 200}"', "[" * 200, id="brackets in a string"),
    ],
)
def test_values_are_exact(text: str, value: Any) -> None:
    assert repr(loads(text)) == repr(value)


def test_nesting_up_to_the_limit_is_read() -> None:
    text = "[" * 100 + "1" + "]" * 100
    assert dumps(loads(text)) == text


REFUSED = {
    "NaN": ('[true, 1.5, "NaN",\n NaN]', "line 2, column 2: JSON has no number 'NaN'"),
    "Infinity": ("-Infinity", "line 1, column 1: JSON has no number"),
    "overflow": ('{"a": 1e999}', "line 1, column 7: the number '1e999' is too large"),
    "endless digits": ("1" * 5000, "line 1, column 1: the number .* is too large"),
    "repeated key": ('{"a": {"b": 1}, "b": 2,\n"\\u0061": 3}', "line 2, column 1: the key 'a' appears twice"),
    "escaped surrogate": (r'["a", "\ud83d"]', "line 1, column 7: .*surrogate"),
    "bare surrogate in a key": ('{"\udc80": 1}', "line 1, column 2: .*surrogate"),
    "surrogate before a colon": (r'"\ud83d": 1', "line 1, column 1: .*surrogate"),
    "deep": ("[" * 101 + "]" * 101, "line 1, column 101: nested deeper"),
    "very deep": ('{"a":' * 100_000, "line 1, column 501: nested deeper"),
    "nothing": (" ", "there is nothing"),
    "cut short": ("[1,", "ends too soon"),
    "last comma": ("[1,\n]", "no comma before"),
    "comment": ("// a\n1", "no comments"),
    "single quotes": ("{'a': 1}", "column 2: .*double quotes"),
    "Python": ("[True]", "column 2: not valid JSON: expecting value at 'True]'"),
    "two values": ("1\n2", "line 2, column 1: more follows"),
    "escape codes": ("\x1b[0m", r"at '\\x1b"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_give_the_location(text: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        loads(text)


@seeded
@given(values)
def test_round_trip(value: Any) -> None:
    assert dumps(loads(dumps(value))) == dumps(loads(json.dumps(value, indent=1))) == dumps(value)


@seeded
@given(st.lists(st.sampled_from([*'[]{},:"\\1 ', '"a":', "NaN", "1e999", r'"\ud800"'])).map("".join))
def test_any_text_is_read_or_refused(text: str) -> None:
    try:
        value = loads(text)
    except InputError:
        return
    assert value == json.loads(text)
