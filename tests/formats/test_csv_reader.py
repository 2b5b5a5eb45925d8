"""Tests of reading CSV: how the delimiter and the header are found, and the notes and errors that result."""

import csv
import io
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop.errors import InputError
from kubeloop.formats.lists import Parsed, read_list

CLEAN = "name,parallel\nlint,true\ndocs,false\n"
ITEMS = [{"name": "lint", "parallel": True}, {"name": "docs", "parallel": False}]


def read(text: str, name: str = "t.csv") -> Parsed:
    return read_list(text.encode(), name)


def assert_notes(parsed: Parsed, parts: list[str]) -> None:
    assert len(parsed.notes) == len(parts), parsed.notes
    assert all(part in note for part, note in zip(parts, parsed.notes, strict=True)), parsed.notes


AS_SAVED = {
    "clean": (CLEAN, []),
    "CRLF": (CLEAN.replace("\n", "\r\n"), []),
    "CR": (CLEAN.replace("\n", "\r"), []),
    "CR CR LF": (CLEAN.replace("\n", "\r\r\n"), []),
    "semicolons": (CLEAN.replace(",", ";"), []),
    "tabs": (CLEAN.replace(",", "\t"), []),
    "bars": (CLEAN.replace(",", "|"), []),
    "declared delimiter": ("sep=:\n" + CLEAN.replace(",", ":"), []),
    "spreadsheet words": (" name ,Parallel\nlint,Yes\ndocs,FALSE", []),
    "German": ("name;PARALLEL\nlint;WAHR\ndocs;FALSCH", []),
    "empty means false": ("name,parallel\nlint,1\ndocs,", []),
    "empty last columns": (CLEAN.replace("\n", ",,\n"), []),
    "blank lines at the ends": (f"\n\n{CLEAN}\n\n", []),
    "blank rows": ("name,parallel\n\nlint,true\n,\n \ndocs,false", ["line 2 (and 2 more): skipped a blank row"]),
    "spaces after commas": ('name, parallel\nlint, "true"\ndocs, false', ["spaces after each delimiter"]),
    "joined files": ("name,parallel\nlint,true\n\ufeffname,parallel\ndocs,false", ["line 3: skipped a repeat"]),
    "title": ("Tasks\n" + CLEAN, ["t.csv: line 1: skipped 'Tasks' as a title"]),
    "padded titles": ("Tasks,\nMay,\n,\n" + CLEAN, ["line 1: skipped 'Tasks'", "line 2: skipped 'May'"]),
    "title with a comma": ("Tasks, May\n\n" + CLEAN, ["skipped 'Tasks, May'"]),
    "comma in a title over semicolons": ("Tasks, May\n" + CLEAN.replace(",", ";"), ["skipped 'Tasks, May'"]),
}


@pytest.mark.parametrize(("text", "notes"), AS_SAVED.values(), ids=AS_SAVED)
def test_gives_the_items_of_a_clean_file(text: str, notes: list[str]) -> None:
    parsed = read(text)
    assert parsed.value == ITEMS
    assert_notes(parsed, notes)


XY = [{"a": "x", "b": "y"}]
TABLES: dict[str, tuple[str, list[dict[str, Any]], list[str]]] = {
    "cells stay text": ("a,b\n007,true", [{"a": "007", "b": "true"}], []),
    "quotes": ('a,b\r\n"x\r\n\r\ny","1,""2"""', [{"a": "x\n\ny", "b": '1,"2"'}], []),
    "long cell": ("a\n" + "x" * 200_000, [{"a": "x" * 200_000}], ["'a' is read as the header"]),
    "spaces around a value": ("a,b\nx ,y", [{"a": "x ", "b": "y"}], ["line 2: kept the spaces"]),
    "decimal commas": ("a;b, EUR\nx;1,5\ny;2", [{"a": "x", "b, EUR": "1,5"}, {"a": "y", "b, EUR": "2"}], []),
    "wider split wins": ("a;b;c,d\nx;y;1,5", [{"a": "x", "b": "y", "c,d": "1,5"}], ["split at semicolons"]),
    "one column": ("run\nls; pwd\na | b", [{"run": "ls; pwd"}, {"run": "a | b"}], ["set `header: true`"]),
    "semicolons in one column": (
        "name\nSmith;Ann\nJones;Bob",
        [{"name": "Smith;Ann"}, {"name": "Jones;Bob"}],
        ['`delimiter: ";"` and `skipRows: 1`', "as the header"],
    ),
    "hosts with no header": ("web-1,eu\nweb-2,us", [{"web-1": "web-2", "eu": "us"}], ["name the `columns`"]),
    "a comment": ("a,b\n#x,y", [{"a": "#x", "b": "y"}], ["line 2: starts with #"]),
    "one column under a phrase": ("Full name\nAnn", [{"Full name": "Ann"}], ["if 'Full name' is a title"]),
    "title": ("Report\na,b\nx,y", XY, ["skipped 'Report'"]),
    "title and a gap": ("Report\n\na;b\nx;y", XY, ["skipped 'Report'"]),
    "title of two cells": ("By,me\n\na,b,c\nx,y,z", [XY[0] | {"c": "z"}], ["skipped 'By,me'"]),
    "parallel as a value": ("a,b\nx,parallel", [{"a": "x", "b": "parallel"}], []),
    "unnamed column": (",b\n0,y", [{"column1": "0", "b": "y"}], ["column 1 has no name"]),
    "no header": ("x,1\ny,2", [{"x": "y", "1": "2"}], ["though '1' looks like a value"]),
    "total": ("a,b\nx,y\nTotal,1", [*XY, {"a": "Total", "b": "1"}], ["looks like a total"]),
    "only a header": ("a,b\n", [], ["no items"]),
    "only delimiters": (";;\n", [], ["no items"]),
    "empty": ("", [], ["no items"]),
}


@pytest.mark.parametrize(("text", "items", "notes"), TABLES.values(), ids=TABLES)
def test_items_and_notes(text: str, items: list[dict[str, Any]], notes: list[str]) -> None:
    parsed = read(text)
    assert parsed.value == items
    assert_notes(parsed, notes)


REFUSED = {
    "short row": ('a,b\n"x\ny",z\nfooter', "4: 'footer' has 1 cell, but the header on line 1 has 2"),
    "long row": ("a,b\nx,y\nx,y,z", "3: 'x,y,z' has 3 cells.*put quotes"),
    "header too short": ("a,b\nx,y,z\np,q,r", "2: .*or set `skipRows: 1` if line 1 is a title"),
    "commas in one column": ("name\nSmith, Ann\nJones, Bo", "2: .*put quotes"),
    "open quote": ('a,b\nx,"y\nz,w', "2: a quote opens in this row and never closes"),
    "stray quote": ('a,b\n"x,y\n"z",w', "2: text follows a closing quote on line 3"),
    "repeated name": ("Parallel,a,parallel\n1,x,1", "1: columns 1 and 3 are both named 'parallel'"),
    "not a boolean": (CLEAN + "api,maybe", "4: parallel is 'maybe'"),
    "line after a declaration": ("sep=,\n" + CLEAN + "api,maybe", "5: parallel is 'maybe'"),
    "header far down": ("\n" * 10_000 + CLEAN, "10001: there is no header"),
    "two delimiters": ("a;b,c\nx;y,z", '1: either commas or semicolons .* `delimiter: ";"`'),
    "title over one column": ("My tasks\n\nname\nlint", "1: 'My tasks' could be a title or the header"),
    "comment over one column": ("# by me\nname\nlint", "1: '# by me' could be a title"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_give_the_line_and_cause(text: str, message: str) -> None:
    with pytest.raises(InputError, match=rf"^t\.csv:{message}"):
        read(text)


def test_a_row_above_the_header_is_not_taken_for_a_title() -> None:
    parsed = read("api,true\n" + CLEAN)
    assert len(parsed.value) == 3
    assert_notes(parsed, ["'true' looks like a value"])


def test_the_extension_settles_the_delimiter() -> None:
    assert read("a\tb,c\nx\ty,z", "t.tsv").value == [{"a": "x", "b,c": "y,z"}]
    assert read("name\nSmith,Ann\nJones,Bob", "t.tsv").value == [{"name": "Smith,Ann"}, {"name": "Jones,Bob"}]
    assert read("a\nx, y", "t.tsv").value == [{"a": "x, y"}]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    rows=st.lists(st.tuples(st.text("aé1,;\t|\"'\n "), st.text('b,;\t"\n #'), st.booleans()), max_size=4),
    delimiter=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    title=st.booleans(),
)
def test_round_trip(
    rows: list[tuple[str, str, bool]], delimiter: str, newline: str, encoding: str, title: bool
) -> None:
    names = ("name", "note", "parallel")
    above = [["Tasks"]] if title and rows else []
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows([*above, names, *rows])
    items = read_list(text.getvalue().encode(encoding), "t.csv").value
    assert items == [dict(zip(names, row, strict=True)) for row in rows]
