"""Tests of parsing and formatting durations."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubeloop.errors import InputError
from kubeloop.spec.durations import parse_duration, show_duration
from tests.seeded import seeded

TEN_YEARS = 3650 * 86400


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("90s", 90), ("1h30m", 5400), ("1.5h", 5400), ("2d", 172_800), ("0s", 0)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "5", "s", "-1s", "1 s", "1S", "1s\n", "1e3s", ".5s", "١s", "3651d", 5, None])
def test_what_is_not_a_duration(text):
    with pytest.raises(InputError, match="write"):
        parse_duration(text)


@seeded
@given(st.integers(0, TEN_YEARS * 1000))
def test_what_is_shown_reads_back(milliseconds):
    assert round(parse_duration(show_duration(milliseconds / 1000)) * 1000) == milliseconds


@seeded
@given(
    st.text("0123456789.dhms -", max_size=30) | st.from_regex(r"([0-9]{1,14}(\.[0-9]+)?(ms|[dhms]))+", fullmatch=True)
)
def test_any_text_is_a_duration_in_range_or_is_quoted_in_a_refusal(text):
    try:
        assert 0 <= parse_duration(text) <= TEN_YEARS
    except InputError as error:
        assert repr(text) in str(error)
