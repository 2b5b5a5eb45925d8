"""Tests index sets, pages, result logs and the encoding of `status.state`."""

import asyncio
import base64
import json
import zlib
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubeloop.api.constants import Phase
from kubeloop.engine.facts import FetchRequired
from kubeloop.engine.state import index_set, result_log
from kubeloop.engine.state.model import FORMAT, IndexSet, Outcome, Record, ResultLog, State
from kubeloop.engine.state.values import DamagedState, ValueStore, unpack
from kubeloop.reconcile.state_codec import NewerFormat, decode_state, encode_state, state_page, supply_pages
from tests.engine.consistency import members
from tests.engine.driver import run_sync
from tests.seeded import JSON, seeded


def stored_as(text: bytes) -> str:
    return f"{FORMAT}:{base64.b64encode(zlib.compress(text)).decode()}"


def reader(pages: dict[str, bytes]):
    async def read(name: str) -> bytes | None:
        return pages.get(name)

    return read


def from_pages(pages: dict[str, bytes], work):
    """Calls `work` with a ValueStore that starts empty, and supplies the pages that it asks for."""
    values = ValueStore()
    while True:
        try:
            return work(values)
        except FetchRequired as required:
            for name in required.pages:
                values.supply(name, pages[name])


@seeded
@given(st.lists(st.integers(0, 40)), st.integers(1, 30))
def test_indexes_count_exactly_and_list_a_true_prefix(flips, max_ranges):
    indexes, model = IndexSet(), set()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index_set, "MAX_RANGES", max_ranges)
        for index in flips:
            (index_set.remove if index in model else index_set.add)(indexes, index)
            model ^= {index}
    shown, end = index_set.show(indexes), 99 if indexes.clipped_at is None else indexes.clipped_at
    assert (indexes.count, members(shown)) == (len(model), sorted(index for index in model if index < end))
    assert shown.count(",") < max_ranges
    assert shown == index_set.show(index_set.of(members(shown)))


@seeded
@given(JSON, st.integers(0, 50))
def test_a_stored_value_comes_back_whole(value, inline):
    values = ValueStore()
    stored = values.store(value, 1, inline)
    assert from_pages(values.unsaved, lambda fresh: fresh.load(stored)) == values.load(stored) == value
    assert stored == ValueStore().store(value, 1, inline)


@seeded
@given(JSON, st.integers(0), st.binary(max_size=3), st.integers(0, 3))
def test_a_changed_page_is_whole_or_an_error(value, at, put, cut):
    values = ValueStore()
    name = values.store(value, 1, inline=0)[1:]
    blob = values.unsaved[name]
    at %= len(blob)
    try:
        assert json.loads(unpack(name, blob[:at] + put + blob[at + cut :])) == value
    except DamagedState as error:
        assert name in str(error)


def test_the_cache_keeps_what_the_last_decision_used_and_what_is_unsaved():
    values = ValueStore()
    saved, unsaved, used = (values.store(letter * 2000, 1) for letter in "abc")
    values.saved |= {saved[1:], used[1:]}
    del values.unsaved[saved[1:]], values.unsaved[used[1:]]
    values.load(used)
    values.trim_cache(keep_bytes=0)
    assert (values.load(used)[0], values.load(unsaved)[0]) == ("c", "b")
    with pytest.raises(FetchRequired):
        values.load(saved)
    assert (values.store("a" * 2000, 1), list(values.unsaved)) == (saved, [unsaved[1:]])


@seeded
@given(st.lists(st.none() | st.integers(0, 30), max_size=60), st.integers(0, 30), st.integers(0, 31))
def test_a_result_log_gives_the_latest_record_of_each_index(writes, start, stop):
    records, values, model = ResultLog(), ValueStore(), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(result_log, "TAIL_BYTES", 100)
        patch.setattr(result_log, "SEGMENTS_PER_PAGE", 2)
        for number, index in enumerate(writes):
            if index is None:
                result_log.close(records, values, 1)
                assert len(records.segments) + bool(records.tail) <= 1
            else:
                model[index] = Record(Outcome(Phase.SUCCEEDED), number)
                result_log.add(records, index, model[index], values, 1)
    found = from_pages(values.unsaved, lambda fresh: result_log.between(records, start, stop, fresh))
    assert found == {index: record for index, record in model.items() if start <= index < stop}
    assert from_pages(values.unsaved, lambda fresh: result_log.get(records, start, fresh)) == model.get(start)


def test_a_result_log_seals_pages_into_pages_and_so_stays_small(monkeypatch):
    monkeypatch.setattr(result_log, "TAIL_BYTES", 0)
    records, values = ResultLog(), ValueStore()
    for index in range(result_log.SEGMENTS_PER_PAGE**2 + result_log.SEGMENTS_PER_PAGE + 1):
        result_log.add(records, index, Record(Outcome(Phase.SUCCEEDED)), values, 1)
    assert [segment.height for segment in records.segments] == [2, 1, 0]


@pytest.mark.parametrize(("size", "paged"), [(10, False), (20_000, True)])
def test_a_state_comes_back_from_status_or_from_its_page(size, paged):
    state = State(declined=Random(0).randbytes(size).hex())
    text, pages = encode_state(state, "")
    assert (list(pages), run_sync(decode_state(text, reader(pages)))) == ([state_page(text)] * paged, state)
    assert (encode_state(state, text)[0] != text) == paged


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        (f"{FORMAT + 1}:anything", NewerFormat, f"format {FORMAT + 1}"),
        (stored_as(b'{"novelty": 1}'), NewerFormat, "unknown field `novelty`"),
        (stored_as(b'{"controls": {"novelty": 1}}'), NewerFormat, "unknown field `novelty`"),
        ("1:@s0-gone", DamagedState, "page s0-gone is missing"),
        ("1:@s0-other", DamagedState, "page s0-other is damaged"),
        ("1:AAAA", DamagedState, "status.state is damaged"),
        ("1:é", DamagedState, "status.state is damaged"),
        ("nonsense", DamagedState, "status.state is damaged"),
    ],
)
def test_a_state_that_cannot_be_read_is_never_guessed(text, error, words):
    with pytest.raises(error, match=words):
        run_sync(decode_state(text, reader({"s0-other": zlib.compress(b"{}")})))


@seeded
@given(st.integers(0), st.text(max_size=3), st.integers(0, 3))
def test_a_changed_state_is_whole_or_an_error(at, put, cut):
    state = State(declined="digest", handled={"retry": ["a"]})
    text = encode_state(state, "")[0]
    at %= len(text)
    try:
        assert run_sync(decode_state(text[:at] + put + text[at + cut :], reader({}))) == state
    except DamagedState as error:
        assert str(error)


def test_many_pages_are_supplied_at_once():
    values, fresh = ValueStore(), ValueStore()
    stored = [values.store(number, 1, inline=0) for number in range(20)]
    asyncio.run(supply_pages([*values.unsaved] * 2, fresh, reader(values.unsaved)))
    assert list(map(fresh.load, stored)) == list(range(20))
