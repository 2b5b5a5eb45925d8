"""Reads CSV as people and spreadsheets save it. Each row becomes an item, a note or an error."""

import re
from itertools import chain
from typing import Any

from kubeloop import limits
from kubeloop.api.lists import ListSettings
from kubeloop.errors import InputError
from kubeloop.formats.csv_layout import (
    BOOLEANS,
    DELIMITERS,
    Layout,
    Row,
    find_layout,
    is_parallel_column,
    looks_like_data,
    rows,
)
from kubeloop.formats.text import TextError, excerpt

# Excel reads a first line such as `sep=;` as the delimiter.
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n]|$)', re.IGNORECASE)
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)


MAY_BE_A_COMMENT = (
    'starts with #, and is read as an item; set `comment: "#"` to skip such lines, or `comment: ""` if it is one'
)


def read_csv(text: str, settings: ListSettings, notes: list[str], preferred: str | None = None) -> list[dict[str, Any]]:
    """Each CRLF in `text` must already be a newline. `preferred` is the delimiter that the file's name suggests."""
    delimiters = "".join(DELIMITERS)
    if declared := _DECLARATION.match(text):
        delimiters, text = declared[1], text[declared.end() :]
    if settings.delimiter is not None:
        delimiters = "\t" if settings.delimiter == "tab" else settings.delimiter
    text = text.rstrip("\r\n")
    if max(map(text.count, delimiters)) > limits.MAX_FILE_VALUES:
        raise InputError(f"more than the limit of {limits.MAX_FILE_VALUES:,} values; split the file")
    layout = find_layout(text, delimiters, preferred, settings, notes)
    if layout is None:
        return []
    for title in layout.titles:
        shown = excerpt(layout.delimiter.join(title.cells).strip(layout.delimiter + " "))
        notes.append(
            f"line {title.line}: skipped {shown} as a title above the header; `skipRows` says how many lines to skip"
        )
    if layout.spaced:
        notes.append("spaces after each delimiter are dropped, since the header has them too")
    if settings.header is None and settings.columns is None:
        _check_header(layout, notes)
    items = _items(text, layout, settings, notes)
    if items and any(_TOTAL.fullmatch(str(cell)) for cell in items[-1].values()):
        notes.append("the last row looks like a total, but is read as an item; remove it if it is not one")
    return items


def _items(text: str, layout: Layout, settings: ListSettings, notes: list[str]) -> list[dict[str, Any]]:
    table = rows(text, layout.delimiter, settings, spaced=layout.spaced)
    header = next((row for row in table if row.line >= layout.header.line), layout.header)
    has_header = settings.columns is None if settings.header is None else settings.header
    if settings.columns is not None:
        names = ["parallel" if is_parallel_column(name) else name for name in settings.columns]
    elif has_header:
        names = _names(header, layout, notes)
    else:
        names = [f"column{number}" for number in range(1, len(header.cells) + 1)]
    named_by = "`columns`" if settings.columns else f"the {'header' if has_header else 'row'} on line {header.line}"
    lines = re.split("[\r\n]", text) if layout.delimiter == "\t" and settings.quotes is None and '"' in text else []
    width, has_parallel = len(names), "parallel" in names
    max_rows = min(limits.MAX_ITEMS, limits.MAX_FILE_VALUES // width)
    items: list[dict[str, Any]] = []
    blank, repeated, padded, comments = _RowCounter(), _RowCounter(), _RowCounter(), _RowCounter()
    for line, end, cells in table if has_header else chain([header], table):
        # Many programs write tab-separated files with no quoting at all.
        if end > line and lines and all(each.count("\t") + 1 == width for each in lines[line - 1 : end]):
            reason = f"a quote joins this line to line {end}, yet each is a whole row by itself"
            raise TextError(f"{reason}; set `quotes: true` if they are one row, or else `quotes: false`", line)
        trimmed = list(map(str.strip, cells))
        if not any(trimmed):
            blank.add(line)
            continue
        if has_header and cells == header.cells and width > 1:
            repeated.add(line)
            continue
        if settings.comment is None and cells[0].startswith("#"):
            comments.add(line)
        if len(cells) != width and (len(cells) < width or any(trimmed[width:])):
            raise _wrong_width_error(line, cells, layout, width, named_by)
        if len(items) == max_rows:
            raise TextError(f"more than the limit of {max_rows:,} rows for a table this wide; split it", line)
        if trimmed != cells:
            padded.add(line)
        item: dict[str, Any] = dict(zip(names, cells, strict=False))
        if has_parallel:
            item["parallel"] = _boolean(item["parallel"], line)
        items.append(item)
    notes += blank.note("skipped a blank row")
    notes += repeated.note("skipped a repeat of the header")
    notes += padded.note("kept the spaces around a value")
    notes += comments.note(MAY_BE_A_COMMENT)
    return items


class _RowCounter:
    """Counts the rows that need the same note, so that the note is given once."""

    def __init__(self) -> None:
        self.first = self.count = 0

    def add(self, line: int) -> None:
        self.first = self.first or line
        self.count += 1

    def note(self, what: str) -> list[str]:
        more = f" (and {self.count - 1:,} more)" if self.count > 1 else ""
        return [f"line {self.first}{more}: {what}"] if self.count else []


def _check_header(layout: Layout, notes: list[str]) -> None:
    """Adds a note, or raises, if the header may really be a title or a row of data.

    In a file with one column or with no header, the widths of the rows cannot reveal that mistake.
    """
    line, first = layout.header.line, layout.header.cells[0].strip()
    phrase = " " in first and not layout.titles
    if layout.width == 1 and (first.startswith(("# ", "```")) or (phrase and layout.has_gap_after_header)):
        reason = f"{excerpt(first)} could be a title or the header; set `header: true`, or else `skipRows` or `comment`"
        raise TextError(reason, line)
    advice = "set `header: true` if it is one, or name the `columns` if there is none"
    if data := next((cell for at, cell in enumerate(layout.header.cells) if _looks_like_value(layout, at)), None):
        notes.append(f"line {line} is read as the header, though {excerpt(data)} looks like a value; {advice}")
    elif phrase and (layout.width == 1 or layout.has_gap_after_header):
        notes.append(
            f"line {line} is read as the header; if {excerpt(first)} is a title, set `skipRows`, or else `header: true`"
        )
    elif layout.width == 1:
        notes.append(f"line {line}: {excerpt(first)} is read as the header; {advice}")


def _looks_like_value(layout: Layout, column: int) -> bool:
    """Whether a header cell looks like data, or resembles the cells below it, as web-1 resembles web-2."""
    name = layout.header.cells[column].strip()
    below = ["".join(row.cells[column : column + 1]).strip() for row in layout.body if row.cells != layout.header.cells]
    resembles_cell_below = re.sub("[0-9]+", "0", name) in (re.sub("[0-9]+", "0", cell) for cell in below)
    is_dotted = all(re.fullmatch(r"[-\w]+(\.[-\w]+)+", cell) for cell in (name, *below))
    return looks_like_data(name) or (bool(name) and (resembles_cell_below or is_dotted))


def _names(header: Row, layout: Layout, notes: list[str]) -> list[str]:
    names = ["parallel" if is_parallel_column(cell) else cell.strip() for cell in header.cells[: layout.width]]
    seen: dict[str, int] = {}
    for column, name in enumerate(names, 1):
        if not name:
            name = f"column{column}"
            notes.append(f"line {header.line}: column {column} has no name, so it is called {name}")
        if seen.setdefault(name, column) != column:
            reason = f"columns {seen[name]} and {column} are both named {excerpt(name)}; rename one"
            raise TextError(reason, header.line)
    return list(seen)


def _boolean(cell: str, line: int) -> bool:
    value = BOOLEANS.get(cell.strip().lower())
    if value is None:
        raise TextError(f"parallel is {excerpt(cell)}; write true or false", line)
    return value


def _wrong_width_error(line: int, cells: list[str], layout: Layout, width: int, named_by: str) -> TextError:
    delimiter = layout.delimiter
    if len(cells) < width:
        advice = f"add a {delimiter!r} for each empty cell, or remove the row if it is not an item"
    else:
        advice = f"put quotes around a value that holds {delimiter!r}, or name every column"
        if layout.body and line == layout.body[0].line:
            advice += f", or set `skipRows: {layout.header.end}` if line {layout.header.line} is a title"
    if cells[0].startswith("#"):
        advice = 'if it is a comment, set `comment: "#"`'
    count = f"{len(cells)} cell{'s' * (len(cells) != 1)}"
    shown = excerpt(delimiter.join(cells))
    return TextError(f"{shown} has {count}, but {named_by} has {width}; {advice}", line)
