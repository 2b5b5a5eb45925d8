"""Tests of reading lists and step outputs, in each format and encoding."""

import gzip
import json
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop import limits
from kubeloop.api.lists import ListSettings
from kubeloop.errors import InputError
from kubeloop.formats.lists import FORMATS, Parsed, format_for, read_data, read_list, read_output

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)

OBJECTS = [{"name": "café"}, {"name": "docs"}]
SAMPLES: dict[str, tuple[str, list[Any]]] = {
    "json": ('[{"name": "café"},\n{"name": "docs"}]\n', OBJECTS),
    "jsonl": ('{"name": "café"}\n\n{"name": "docs"}\n', OBJECTS),
    "yaml": ("- name: café\n- name: docs\n", OBJECTS),
    "csv": ("name,n\ncafé,1\ndocs,1\n", [each | {"n": "1"} for each in OBJECTS]),
    "lines": ("café\n \ndocs\n", ["café", "docs"]),
}


def test_format_for() -> None:
    names = ["a.JSON", "a.ndjson", "a.b.yml.gz", "a.tsv", "a.txt.GZ", "csv", "a.gz", "a.xlsx"]
    assert list(map(format_for, names)) == [*FORMATS, None, None, None]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    ("encoding", "note"),
    [
        ("utf-8", None),
        ("utf-8-sig", None),
        ("utf-16", None),
        ("utf-32", None),
        ("utf-16-le", "no byte-order mark"),
        ("utf-16-be", "no byte-order mark"),
        ("cp1252", "Windows-1252"),
    ],
)
def test_as_saved_on_windows(format: str, encoding: str, note: str | None) -> None:
    text, items = SAMPLES[format]
    data = text.replace("\n", "\r\n").encode(encoding)
    parsed = read_list(data, "list", list_settings(format=format))
    assert parsed.value == items
    assert [note in found for found in parsed.notes] == ([True] if note else [])
    assert read_data(gzip.compress(data), "list", list_settings(format=format)) == parsed


def list_settings(**fields):
    return ListSettings.model_validate(fields)


def test_each_respelled_yaml_value_is_named():
    notes = read_list(b"[0644, 0644, 3.10, NO]", "a.yaml").notes
    assert [note.split()[5] for note in notes] == ["0644", "3.10", "NO"]


@pytest.mark.parametrize(
    ("name", "text", "fields", "items"),
    [
        ("a.csv", "web\ndb", {"columns": ["host"]}, [{"host": "web"}, {"host": "db"}]),
        ("a.csv", "a,1\na,1", {"header": False}, [{"column1": "a", "column2": "1"}] * 2),
        ("a.csv", "Host name\ndb", {"header": True, "columns": ["host"]}, [{"host": "db"}]),
        ("a.csv", "name\nSmith;Ann", {"header": True}, [{"name": "Smith;Ann"}]),
        ("a.csv", 'Ex"port\na;b\nx;y', {"skipRows": 1}, [{"a": "x", "b": "y"}]),
        ("a.csv", "a b,c\nx y,z", {"delimiter": " "}, [{"a": "x", "b,c": "y,z"}]),
        ("a", "a,b\tc\nx,y\tz", {"format": "csv", "delimiter": "tab"}, [{"a,b": "x,y", "c": "z"}]),
        ("a.csv", '# x\na,b\n# "y\n1,"2\n#3"', {"comment": "#"}, [{"a": "1", "b": "2\n#3"}]),
        ("a.csv", "a,b\n#1,2", {"comment": ""}, [{"a": "#1", "b": "2"}]),
        ("a.tsv", 'a\tb\nx\t"5\ny\t7"', {"quotes": False}, [{"a": "x", "b": '"5'}, {"a": "y", "b": '7"'}]),
        ("a.tsv", 'a\tb\nx\t"5\ny\t7"', {"quotes": True}, [{"a": "x", "b": "5\ny\t7"}]),
        ("a.txt", "title\n// x\na", {"skipRows": 1, "comment": "//"}, ["a"]),
        ("a.jsonl", "# x\n1", {"comment": "#"}, [1]),
    ],
)
def test_settings_leave_nothing_to_guess(name, text, fields, items):
    assert read_list(text.encode(), name, list_settings(**fields)) == Parsed(items, [])


@pytest.mark.parametrize(
    ("name", "text", "fields", "message"),
    [
        ("a.tsv", 'a\tb\nx\t"5\ny\t7"', {}, "a.tsv:2: a quote joins this line to line 3.*`quotes: false`"),
        ("a.csv", "a,b\n# x\n1,2", {}, 'a.csv:2: .*set `comment: "#"`'),
        ("a.csv", "t\n#\nx,y\nz", {"skipRows": 1, "comment": "#", "columns": ["a", "b"]}, "a.csv:4: .*`columns` has 2"),
        ("a.csv", "x,y", {"columns": ["a", "a"]}, "a name of its own"),
        ("a.json", "[]", {"header": True}, "header is a setting of the format csv"),
    ],
)
def test_what_settings_refuse(name, text, fields, message):
    with pytest.raises(InputError, match=message):
        read_list(text.encode(), name, list_settings(**fields))


def test_data_may_be_any_value() -> None:
    assert read_data(b'{"a": 1}', "a.json") == read_data(b"a: 1", "a.yaml") == Parsed({"a": 1}, [])


@pytest.mark.parametrize(
    ("name", "data", "items", "note"),
    [
        ("a.yaml", b"- [1, true, ~]\n- NO\n- NO", [[1, True, None], False, False], "line 2: YAML reads NO as false"),
        ("a.yaml", b"- 3.10", [3.1], "line 1: YAML reads 3.10 as 3.1"),
        ("a.txt", b"a\nb \n c\x1a", ["a", "b ", " c"], "line 2: kept the spaces around 'b '"),
        ("a.txt", b"a\n# b", ["a", "# b"], "line 2: starts with #, and is read as an item; set `comment"),
        ("a.jsonl", b"\n", [], "there are no items"),
    ],
)
def test_notes(name: str, data: bytes, items: list[Any], note: str) -> None:
    parsed = read_list(data, name)
    assert parsed.value == items
    assert [found.startswith(f"{name}: {note}") for found in parsed.notes] == [True]


REFUSED = {
    "no format": ("a", b"", "a: its extension does not give its format; set `format` to one of json,"),
    "wrapped list": ("a.json", b'{"rows": []}', "a loop needs a list, .* under 'rows'"),
    "map": ("a.yaml", b"a: 1", "holds a map$"),
    "lines as YAML": ("a.yaml", b"a\nb", "use the format lines"),
    "empty YAML": ("a.yaml", b"", "holds nothing"),
    "number": ("a.json", b"1", "holds the value 1"),
    "two documents": ("a.yaml", b"- a\n---\n- b", "a.yaml:3:1: a second YAML document"),
    "jsonl as json": ("a.json", b"{}\n{}", "a.json:2:1: .*the format jsonl"),
    "json as jsonl": ("a.jsonl", b"[\n1\n]", "a.jsonl:1:2: .*the format json$"),
    "bad json": ("a.json", b"[1,\n2,]", "a.json:2:"),
    "bad line": ("a.jsonl", b"1\n\n[NaN]", "a.jsonl:3:2: JSON has no number"),
    "spreadsheet": ("a.csv", b"PK\x03\x04", "save it as CSV"),
    "xlsx": ("a.xlsx", b"PK\x03\x04", "save it as CSV"),
    "binary": ("a.txt", b"abcdefgh\nab\0", "a.txt:2:3: a NUL"),
    "mixed encodings": ("a.txt", "é\n".encode() + b"caf\xe9", "a.txt:2:4: .*mixes encodings"),
    "another code page": ("a.txt", "a\nпривет".encode("cp1251"), "a.txt:2:1: .*not look like Windows-1252"),
    "cut UTF-16": ("a.txt", "a\nb".encode("utf-16")[:-1], "a.txt:2:1: .*not valid UTF-16"),
    "cut gzip": ("a.txt.gz", gzip.compress(b"a\nb", mtime=0)[:-4], "damaged or cut short"),
}


@pytest.mark.parametrize(("name", "data", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals(name: str, data: bytes, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read_list(data, name)


def test_a_gzip_bomb_is_not_unpacked() -> None:
    ten_gigabytes = gzip.compress(b"a" * limits.MIB) * 10_000
    with pytest.raises(InputError, match="limit of 64 MiB unpacked"):
        read_list(ten_gigabytes, "a.txt")


@pytest.mark.parametrize("format", FORMATS)
def test_item_limit(format: str, monkeypatch: pytest.MonkeyPatch) -> None:
    text, items = SAMPLES[format]
    monkeypatch.setattr(limits, "MAX_ITEMS", 2)
    assert read_list(text.encode(), "a", list_settings(format=format)).value == items
    monkeypatch.setattr(limits, "MAX_ITEMS", 1)
    with pytest.raises(InputError, match="limit of 1"):
        read_list(text.encode(), "a", list_settings(format=format))


@pytest.mark.parametrize(("name", "data"), [("a.json", b"[[],[],[]]"), ("a.csv", b"a,,,,,,"), ("a.txt", b"\n" * 6)])
def test_value_limit(name: str, data: bytes, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "MAX_FILE_VALUES", 5)
    assert read_list(b'[",,,,,,"]', "a.json").value == [",,,,,,"]
    with pytest.raises(InputError, match="limit of 5"):
        read_list(data, name)


@pytest.mark.parametrize(
    ("kind", "data", "value"),
    [
        ("text", b"", ""),
        ("text", b" a\0\n\n", " a\0\n"),
        ("text", b"\xef\xbb\xbfa\r\n", "\ufeffa\r"),
        ("json", b'\xef\xbb\xbf{"a":\r\n1.0}\r\n', {"a": 1.0}),
        ("json", "[1]".encode("utf-16"), [1]),
        ("lines", b"", []),
        ("lines", b"\xef\xbb\xbfa\r\n\r\n \n b ", ["a", " b "]),
        ("lines", "a\rb\x0c\u2028c\n".encode(), ["a\rb\x0c\u2028c"]),
    ],
)
def test_output(kind: str, data: bytes, value: Any) -> None:
    assert read_output(data, kind) == value


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        ("text", b"a\nb\xff", "line 2, column 2: byte 0xFF at offset 3 is not valid UTF-8; .*base64"),
        ("text", "a".encode("utf-16"), "offset 0"),
        ("lines", b"caf\xe9", "offset 3"),
        ("json", b"", "there is nothing"),
        ("json", b"starting\n{}", "line 1, column 1: .*'starting'.*stderr"),
    ],
)
def test_bad_output(kind: str, data: bytes, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read_output(data, kind)


def test_unknown_kind_of_output_is_a_bug() -> None:
    with pytest.raises(ValueError, match="csv"):
        read_output(b"", "csv")


@seeded
@given(st.lists(st.text(), max_size=4))
def test_round_trip(items: list[str]) -> None:
    lines = "\n".join(json.dumps(item, ensure_ascii=False) for item in items)
    assert read_list(lines.encode(), "a.jsonl").value == items
    assert list(map(json.loads, read_output(lines.encode(), "lines"))) == items
    assert read_output("".join([*items, "\n"]).encode(), "text") == "".join(items)


@seeded
@given(st.lists(st.sampled_from([*b'a1,;\t"\r\n []{}:-\0\xe9\xff\xfe'])).map(bytes))
def test_any_bytes_are_read_or_refused(data: bytes) -> None:
    for format in FORMATS:
        try:
            assert isinstance(read_list(data, "a", list_settings(format=format)).value, list)
        except InputError as error:
            assert str(error).startswith("a:")
