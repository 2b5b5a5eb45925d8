"""Tests that manifests are read as kubectl reads them, with the location of each field and within the limits."""

import json
from typing import Any

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop import limits
from kubeloop.errors import FieldPath, InputError
from kubeloop.formats import yaml_reader
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.manifests import Document, read_manifests
from kubeloop.formats.yaml_reader import read_value
from tests.formats.manifest_cases import BOTH_REFUSE, LOSSY, SAME, json_sample, listed, sample

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def read(text: str) -> list[Document]:
    return read_manifests(text.encode(), "m.yaml")


@pytest.mark.parametrize(("data", "specs"), SAME.values(), ids=SAME)
def test_means_the_same_as_to_kubectl(data: bytes, specs: list[Any]) -> None:
    documents = read_manifests(data, "m.yaml")
    assert dumps([document.body["spec"] for document in documents]) == dumps(specs)
    assert {(document.file, document.body["kind"]) for document in documents} == {("m.yaml", "Sample")}


@pytest.mark.parametrize(("data", "message"), (BOTH_REFUSE | LOSSY).values(), ids=BOTH_REFUSE | LOSSY)
def test_refusals_give_the_location(data: bytes, message: str) -> None:
    with pytest.raises(InputError, match=rf"^m\.yaml:{message}"):
        read_manifests(data, "m.yaml")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (r'"it\'s"', "write a backslash as"),
        ("[a:]", "in quotes"),
        ("\n  a:\xa01\n  b: 2", "no-break space"),
        ("!%ED%A0%80 a", "not valid YAML"),
        pytest.param("1" * 5000, "too large", id="endless digits"),
    ],
)
def test_advice(spec: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read(sample(spec))


@pytest.mark.parametrize("text", ["", "# nothing", "---\n---\n", "kind: List\nitems:"])
def test_no_documents(text: str) -> None:
    assert read(text) == []


LOCATED = """\
first: 1
---
# second
base: &base
  image: é
steps:
  - name: a
    <<: *base
  - {é: 1, run: *base}
"""


@pytest.mark.parametrize(
    ("path", "location"),
    [
        ((), (4, 1)),
        (("missing",), (4, 1)),
        (("steps",), (6, 1)),
        (("steps", 0), (7, 5)),
        (("steps", 2), (6, 1)),
        (("steps", 0, "name", "deeper"), (7, 5)),
        (("steps", 0, "image"), (5, 3)),
        (("steps", 1, "run"), (9, 12)),
        (("steps", 1, "run", "image"), (5, 3)),
    ],
    ids=str,
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_locate(path: FieldPath, location: tuple[int, int], newline: str) -> None:
    assert read(LOCATED.replace("\n", newline))[1].locate(path) == location


def test_locate_in_a_json_list() -> None:
    second = read(listed("List", json_sample("1"), json_sample('[[], "]",\n {"a": 1, "b": 2}]')))[1]
    assert [second.locate(path) for path in [("spec",), ("spec", 1), ("spec", 2, "b")]] == [(4, 1), (4, 14), (5, 11)]


def test_lines_count_on_from_json_into_yaml() -> None:
    assert read(json_sample("1") + "---\n" + sample("2"))[1].locate(("spec",)) == (7, 1)


def test_aliases_are_separate_objects() -> None:
    body = read("a: &a {k: []}\nb: *a")[0].body
    body["a"]["k"].append(1)
    assert body["b"] == {"k": []}


def bomb(levels: int, form: str) -> str:
    """YAML in which each level has nine aliases of the level before, so that it expands exponentially."""
    lines = [f"a{n + 1}: &a{n + 1} " + form % ", ".join([f"*a{n}"] * 9) for n in range(levels)]
    return "\n".join(["a0: &a0 {k: v}", *lines, ""])


OVER_LIMITS = {
    "alias bomb": (bomb(30, "[%s]"), "aliases expand past"),
    "merge bomb": (bomb(30, "{<<: [%s]}"), "aliases expand past"),
    "long text repeated": (f"a: &a {'x' * 100_000}\nb: [{'*a,' * 1000}]", "aliases expand past"),
    "deep flow": ("a: " + "[" * 100_000, "nested deeper"),
    "deep block": ("- " * 100_000, "nested deeper"),
    "deep JSON": ('{"a":' * 100_000, "nested deeper"),
    "deep through aliases": (f"a: &a {'[' * 60}{']' * 60}\nb: {'[' * 60}*a{']' * 60}", "nested deeper"),
}


@pytest.mark.parametrize(("text", "message"), OVER_LIMITS.values(), ids=OVER_LIMITS)
def test_input_over_the_limits_is_refused(text: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("limit", ["MAX_ALIAS_BYTES", "MAX_FILE_VALUES", "MAX_FILE_BYTES"])
def test_documents_share_the_limits(limit: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, limit, 1000)
    document = bomb(1, "[%s]") + "---\n"
    assert read(document)
    with pytest.raises(InputError, match=r"^m\.yaml:\d+:\d+: .*limit"):
        read(document * 200)


def test_reads_without_libyaml(monkeypatch: pytest.MonkeyPatch) -> None:
    expected = read(LOCATED)
    monkeypatch.setattr(yaml_reader, "_Parser", yaml.BaseLoader)
    assert read(LOCATED) == expected
    assert read(LOCATED)[1].locate(("steps", 1, "run")) == (9, 12)


@pytest.mark.parametrize(
    ("text", "value"),
    [("", None), ("3.0", 3), ("no", False), ("1:30", "1:30"), ("'007'", "007"), ("[a?, {b: 1}]", ["a?", {"b": 1}])],
)
def test_read_value(text: str, value: Any) -> None:
    assert dumps(read_value(text)) == dumps(value)


def test_read_value_takes_one_document() -> None:
    with pytest.raises(InputError, match="line 3, column 1: a second YAML document"):
        read_value("a\n---\nb")


@seeded
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.text(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
        max_leaves=6,
    )
)
def test_round_trip(value: Any) -> None:
    body = {"spec": value}
    for text in json.dumps(body), yaml.safe_dump(body, default_style='"'):
        assert dumps(read(text)[0].body) == dumps(body)


@seeded
@given(st.lists(st.sampled_from([*"[]{},?!|'\"\\\n\t 1.a", ": ", "- ", "&a ", "*a", "<<", "\n---\n"])).map("".join))
def test_any_text_is_read_or_refused(text: str) -> None:
    try:
        dumps([document.body for document in read(text)])
    except InputError as error:
        assert str(error).split(":")[2].isdigit()
