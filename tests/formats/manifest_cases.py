"""Manifest files and the values that kubectl reads from them. The values were checked against kubectl 1.37.

Each file holds objects of the kind Sample, and a Case lists the `spec` of each object in order.
"""

import codecs
from typing import Any, NamedTuple

HEAD = "apiVersion: example.com/v1\nkind: Sample\nmetadata: {name: a}\n"


class Case(NamedTuple):
    data: bytes
    specs: list[Any]


class Refusal(NamedTuple):
    data: bytes
    message: str


def sample(spec: str) -> str:
    """A YAML manifest whose spec starts on line 4, column 7."""
    return f"{HEAD}spec: {spec}\n"


def json_sample(spec: str) -> str:
    return f'{{"apiVersion": "example.com/v1", "kind": "Sample", "metadata": {{"name": "a"}},\n"spec": {spec}}}\n'


def listed(kind: str, *items: str) -> str:
    return f'{{"apiVersion": "example.com/v1", "kind": "{kind}", "items": [{",".join(items)}]}}'


VALUES: dict[str, Any] = {
    **dict.fromkeys(["y", "Y", "yes", "Yes", "YES", "on", "On", "ON", "true", "True", "TRUE", "!!bool yes"], True),
    **dict.fromkeys(["n", "N", "no", "No", "NO", "off", "Off", "OFF", "false", "False", "FALSE"], False),
    **dict.fromkeys(["~", "null", "Null", "NULL", "!!null ''"], None),
    **{text: text for text in ["yEs", "nULL", "=", "<<", "inf", "NaN", "-.nan", ".", "+", "_1", "1,000", "1.2.3"]},
    **{text: text for text in ["2027-01-01", "2027-01-01T10:00:00Z", "2027-1-1 10:00:00", "1:30", "1:30.5"]},
    **{text: text for text in ["1e", "1e999", "0x", "0xG", "0o8", "0b2", "0x1p3", "._5", ".5_", "1٢", "500m"]},
    "1.0": 1,
    "1.": 1,
    "-0.0": 0,
    "-0": 0,
    "+7": 7,
    "1e3": 1000,
    "1E+3": 1000,
    "12e03": 12000,
    "1e-999": 0,
    "3.10": 3.1,
    ".5": 0.5,
    "-.5": -0.5,
    "1e-7": 1e-7,
    ".5e1": 5,
    "1e19": 1e19,
    "1e21": 1e21,
    "0644": 420,
    "0o644": 420,
    "0O7": 7,
    "-010": -8,
    "08": 8,
    "0089": 89,
    "010.5": 10.5,
    "00": 0,
    "0x1F": 31,
    "0X1f": 31,
    "-0x10": -16,
    "0b101": 5,
    "-0b11": -3,
    "0b-11": -3,
    "1_000": 1000,
    "1__0_": 10,
    "1_0.2_5": 10.25,
    ".2_5": 0.25,
    "0_7": 7,
    "-_1": -1,
    "9007199254740993": 9007199254740993,
    "9223372036854775807": 2**63 - 1,
    "-9223372036854775808": -(2**63),
    "1.2345678901234567e18": 1234567890123456800,
    "'yes'": "yes",
    '"1.0"': "1.0",
    "!!str 010": "010",
    "!!int '7'": 7,
    "!!float 7": 7,
    "!!binary w6k=": "é",
    "!!timestamp 2027-01-01": "2027-01-01",
    "!!set {a}": {"a": None},
    r'"\u00e9\U0001F600\x41\t\0"': "é😀A\t\0",
    "a\tb": "a\tb",
    "a#b # c": "a#b",
    "a ? b": "a ? b",
    "<% item.name %>": "<% item.name %>",
    "[a:b, 'c':d, http://e/f]": ["a:b", {"c": "d"}, "http://e/f"],
    "{1: a, 0x10: b, y: c, off: d, 2027-01-01: e}": {"1": "a", "16": "b", "true": "c", "false": "d", "2027-01-01": "e"},
    "{3.10: a, 2.0: b, 1e6: c, 1e-5: d, 1e5: e}": {"3.1": "a", "2": "b", "1e+06": "c", "1e-05": "d", "100000": "e"},
    r'"a\\/b"': "a\\/b",
    "['a?', {b: \"?\"}]": ["a?", {"b": "?"}],
    "{a: 1, a: 1}": {"a": 1},
    "[&a {k: [1.0]}, *a]": [{"k": [1]}, {"k": [1]}],
    "[&a 1, &a 2, *a]": [1, 2, 2],
    "[&a [&a 1], *a]": [[1], 1],
    "[&a k, {*a : 1}]": ["k", {"k": 1}],
    "[&a {k: 1, j: 1}, {<<: *a, k: 2}]": [{"k": 1, "j": 1}, {"k": 2, "j": 1}],
    "[&a {k: 1}, {k: 2, <<: *a}]": [{"k": 1}, {"k": 1}],
    "{<<: [{k: 1}, {k: 2, j: 2}]}": {"k": 1, "j": 2},
    "{<<: {k: 1}, <<: {k: 2}}": {"k": 2},
    "{'<<': {k: 1}}": {"<<": {"k": 1}},
}

_ONE, _TWO, _ACCENT = sample("1"), sample("2"), sample("é😀")
_FILES: dict[str, tuple[str | bytes, list[Any]]] = {
    "UTF-8 with a mark": (_ACCENT.encode("utf-8-sig"), ["é😀"]),
    "UTF-16 LE": (codecs.BOM_UTF16_LE + _ACCENT.encode("utf-16-le"), ["é😀"]),
    "UTF-16 BE": (codecs.BOM_UTF16_BE + _ACCENT.encode("utf-16-be"), ["é😀"]),
    "CRLF": ((sample("|\n  a\n  b") + "---\n" + _TWO).replace("\n", "\r\n"), ["a\nb\n", 2]),
    "CR": (_ONE.replace("\n", "\r"), [1]),
    "block without a final newline": (HEAD + "spec: |\n  a", ["a\n"]),
    "tab in a block": (sample("|\n  a\n  \tb"), ["a\n\tb\n"]),
    "tab after a colon": (HEAD + "spec:\t1\t# c\n", [1]),
    "two documents": (f"{_ONE}--- # next\n{_TWO}", [1, 2]),
    "empty documents": (f"---\n# c\n---\n{_ONE}---\nnull\n---\n\n---\n{_TWO}---", [1, 2]),
    "document end": (f"{_ONE}...\n---\n{_TWO}...\n", [1, 2]),
    "joined files with marks": (f"\ufeff{_ONE}---\n\ufeff{_TWO}", [1, 2]),
    "dashes in a block": (sample("|\n  ---\n  a"), ["---\na\n"]),
    "flow map": ("{apiVersion: example.com/v1, kind: Sample, metadata: {name: a}, spec: yes}", [True]),
    "JSON": (json_sample(r'[1.0, 1e3, 2.5, "\ud83d\ude00\/", true, null]'), [[1, 1000, 2.5, "😀/", True, None]]),
    "JSON with tabs": (json_sample('{\n\t"a": 1\n}'), [{"a": 1}]),
    "JSON in UTF-16": (json_sample('"é"').encode("utf-16"), ["é"]),
    "JSON with a last comma": (json_sample("[1,]"), [[1]]),
    "JSON stream": (json_sample("1") + json_sample("2") + "null " + json_sample("3"), [1, 2, 3]),
    "JSON then YAML": (json_sample("1") + "---\n" + _TWO, [1, 2]),
    "List": (listed("List", json_sample("1"), json_sample("2")), [1, 2]),
    "List in YAML": ("apiVersion: v1\nkind: List\nitems:\n- " + _ONE.replace("\n", "\n  "), [1]),
    "List of one kind": (listed("SampleList", '{"metadata": {"name": "a"}, "spec": 1}'), [1]),
    "empty List": (f"apiVersion: v1\nkind: List\nitems: []\n---\n{_ONE}", [1]),
}


def _bytes(data: str | bytes) -> bytes:
    return data.encode() if isinstance(data, str) else data


def _refusals(cases: dict[str, tuple[str | bytes, str]]) -> dict[str, Refusal]:
    return {name: Refusal(_bytes(data), message) for name, (data, message) in cases.items()}


# kubeloop and kubectl read the same values from these files.
SAME = {text: Case(sample(text).encode(), [value]) for text, value in VALUES.items()}
SAME |= {name: Case(_bytes(data), specs) for name, (data, specs) in _FILES.items()}

# kubeloop and kubectl both refuse these files. Each message is a pattern for what follows "FILE:" in the error.
BOTH_REFUSE = _refusals(
    {
        "infinity": (sample("-.inf"), "4:7: JSON has no number"),
        "not a number": (sample(".NaN"), "4:7: JSON has no number"),
        "null key": (sample("{~: 1}"), "4:8: a key cannot be empty or null"),
        "template": (sample("{{ name }}"), "4:8: a key cannot be a list or a map"),
        "wrong tag": (sample("!!int a"), "4:7: 'a' is not a !!int"),
        "bad base64": (sample("!!binary a"), "4:7: !!binary must"),
        "unknown alias": (sample("*a"), "4:7: no anchor &a"),
        "alias across documents": (sample("&a 1") + "---\n" + sample("*a"), "9:7: no anchor &a"),
        "cycle": (sample("&a [*a]"), "4:11: the anchor &a contains itself"),
        "merge of a number": (sample("{<<: 1}"), "4:12: << merges only"),
        "merge of an aliased list": (sample("[&a [{k: 1}], {<<: *a}]"), "4:26: << merges only"),
        "tab indentation": (sample("\n\ta: 1"), "5:1: .*spaces, not tabs"),
        "colon in text": (sample("a ? b : c"), "4:13: .*in quotes"),
        "question mark in a flow": (sample("[http://a/?b]"), r"4:8: .*\?.*in quotes"),
        "escaped slash": (sample(r'[é😀, "a\/"]'), r"4:12: kubectl cannot read the escape \\/"),
        "at sign": (sample("@a"), "4:7: .*in quotes"),
        "no colon": (sample("1\noops\nb: 1"), "5:1: .*expected ':'"),
        "open quote": (sample("'a\nb: 1"), "6:1: .*starts on line 4"),
        "escaped surrogates": (sample(r'"\ud83d\ude00"'), r"4:\d+: not valid YAML"),
        "control character": (sample("a\x1b"), "4:8: YAML allows no character"),
        "text after dashes": (f"{_ONE}--- a\n{_TWO}", "5:4: kubectl allows only a comment"),
        "directive": (f"%YAML 1.1\n---\n{_ONE}", "2:1: not valid YAML"),
        "top-level list": (f"[{json_sample('1')}]", "1:1: a manifest must be a map.*kind: List"),
        "top-level text": ("hello", "1:1: a manifest must be a map"),
        "items that are no list": ("apiVersion: v1\nkind: List\nitems: 1", "3:1: the items of a List"),
        "broken third JSON": (json_sample("1") * 2 + "{a: 1}", "5:2: not valid JSON"),
        "UTF-32": (_ONE.encode("utf-32"), "1:1: kubectl does not read UTF-32"),
        "UTF-16 without a mark": (_ONE.encode("utf-16-le"), "1:2: .*save the file as UTF-8"),
    }
)

# kubectl accepts these files but silently loses part of them, so kubeloop refuses them.
LOSSY = _refusals(
    {
        "past int64": (sample("9223372036854775808"), "4:7: the integer .* put it in quotes"),
        "below int64": (sample("-9223372036854775809"), "4:7: the integer .* put it in quotes"),
        "long digits": (sample("123456789012345678901234567890"), "4:7: the integer .* put it in quotes"),
        "long digits after a zero": (sample("09007199254740993"), "4:7: the integer .* put it in quotes"),
        "past int64 in JSON": (json_sample("[9223372036854775808]"), "2:10: the integer .* put it in quotes"),
        "long float key": (sample("{1.23456789012: a}"), "4:8: the key .* would lose digits"),
        "huge float key": (sample("{1e99: a}"), "4:8: the key .* would lose digits"),
        "repeated key": (sample("{a: 1, a: 2}"), "4:14: the key 'a' appears twice"),
        "keys that read alike": (sample("{y: 1, on: 2}"), "4:14: the key 'true' .*'on'.* appears twice"),
        "repeated key in JSON": (json_sample('{"a": 1, "a": 2}'), "2:18: the key 'a' appears twice"),
        "negation read as a tag": (sample("!done"), "4:7: YAML reads '!done' as a tag"),
        "spaced negation": (sample("! done"), "4:7: YAML reads '!' as a tag"),
        "tag on a list": (sample("!all [a]"), "4:7: YAML reads '!all' as a tag"),
        "binary that is not text": (sample("!!binary /w=="), "4:7: !!binary must"),
        "half a surrogate pair": (json_sample(r'"\ud83d"'), "2:9: .*surrogate"),
        "Windows-1252": (sample("café").encode("cp1252"), "4:10: byte 0xE9 .* save it as UTF-8"),
        "document after an end": (f"{_ONE}...\n{_TWO}", "6:1: not valid YAML"),
        "documents split by CR": (f"{_ONE}---\n{_TWO}".replace("\n", "\r"), "6:1: kubectl would skip"),
    }
)
