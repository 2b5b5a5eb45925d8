"""Tests of `<% %>` interpolation, and of how the kubelet expands the result."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubeloop.errors import InputError
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import Expression
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import is_dynamic, reads, render, split
from kubeloop.expressions.kubelet_expansion import escape, expand, expanded_size, for_kubelet
from kubeloop.expressions.references import tokens_of
from tests.seeded import seeded

VARIABLES = Variables({"item": {"b": [1, None], "a": "é"}, "index": 0, "params": {"p": "<% index %>"}}, sandbox)


def made_of(*pieces: str):
    return st.lists(st.sampled_from(pieces), max_size=12).map("".join)


TRICKY = made_of("<%", "%>", "<", "%", ">", "'", '"', "'''", "\\", "r", "b", "//", " ", "\n", "é", "item")
DOLLARS = made_of("$", "$$", "(", ")", "X", "$(X)", "é")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("", ""),
        ("100%> and 5 < 6%", "100%> and 5 < 6%"),
        ("<% index %>", 0),
        ("<%index%>", 0),
        (" <% index %>", " 0"),
        ("<% index %><% index %>", "00"),
        ("= <% item %> <% item.a %>", '= {"a":"é","b":[1,null]} é'),
        ("<% '<%' %> x %>", "<% x %>"),
        ("""<% '%>' + "%>" + '''%>''' + r'\\d' %>""", "%>%>%>\\d"),
        ("<% 7 % 4 %>", 3),
        ("<% index // it's first %> isn't", "0 isn't"),
        ("<% params.p %>", "<% index %>"),
        ({"<% index %>": ["<% index %>", 1]}, {"<% index %>": [0, 1]}),
    ],
)
def test_render(written, expected):
    assert render(written, VARIABLES) == expected


@pytest.mark.parametrize(
    ("text", "words"), [("<% 1", "never closed"), ("<%>", "never closed"), ("<% 'a %>", "stray '")]
)
def test_an_open_expression_is_refused_with_the_way_to_write_a_literal(text, words):
    with pytest.raises(InputError, match=f"{words}.*write <% '<%' %>"):
        split(text)


def test_scanning_stops_at_an_unclosed_quote_since_going_on_takes_quadratic_time():
    assert tokens_of('1 + "' + '\\"' * 1000) == ["1", "+", '"' + '\\"' * 1000]


def test_finding_expressions():
    value = {"a": ["x", "<% item.index + 'answer' %>"]}
    assert (is_dynamic(value), is_dynamic({"<% key %>": 1})) == (True, False)
    assert [reads(value, root) for root in ("item", "index", "answer")] == [True, False, False]


@seeded
@given(TRICKY)
def test_splitting_loses_nothing_but_the_marks_and_space(text):
    try:
        parts = split(text)
    except InputError:
        assert "<%" in text
    else:
        joined = "".join(f"<%{part.source}%>" if isinstance(part, Expression) else part for part in parts)
        assert "".join(joined.split()) == "".join(text.split())
        assert not any("<%" in part for part in parts if isinstance(part, str))


@seeded
@given(st.lists(st.tuples(TRICKY.filter(lambda text: "<%" not in text), TRICKY), max_size=3))
def test_any_text_can_be_written_in_an_expression(pairs):
    written = "".join(f"{plain}<% {json.dumps(quoted, ensure_ascii=False)} %>" for plain, quoted in pairs)
    assert render(written, Variables({}, sandbox)) == "".join(plain + quoted for plain, quoted in pairs)


@pytest.mark.parametrize(
    ("written", "expected"),
    [("$(X)", "x"), ("$(Y)", "$(Y)"), ("$$(X)", "$(X)"), ("$$", "$"), ("$X $", "$X $"), ("$(date +%s)", "$(date +%s)")],
)
def test_what_the_author_wrote_keeps_the_meaning_that_kubernetes_gives_it(written, expected):
    assert expand(for_kubelet(written, Variables({}, sandbox)), {"X": "x"}) == expected


@seeded
@given(DOLLARS, DOLLARS, DOLLARS)
def test_data_passes_the_kubelet_unchanged_whatever_is_beside_it(before, data, after):
    known = {"X": "x"}
    sent = for_kubelet(f"{before}<% item %>{after}", Variables({"item": data}, sandbox))
    assert expand(sent, known) == expand(before, known) + data + expand(after, known)
    assert expanded_size(escape(data)) == len(data.encode())
