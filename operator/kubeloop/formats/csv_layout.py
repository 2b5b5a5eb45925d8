"""Finds the delimiter and the header of a CSV file from its first rows. csv_reader.py then reads the whole file."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from kubeloop import limits
from kubeloop.api.lists import ListSettings
from kubeloop.formats.text import TextError

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}

# Spreadsheets save a boolean in the language of their menus.
BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0", "falsch", "faux", "falso", ""), False),
}

IF_QUOTES_ARE_TEXT = "if quotes are ordinary characters here, set `quotes: false`"

_SAMPLE_ROWS = 50
_SCANNED_ROWS = 10_000
_TITLE_ROWS = 10
_DATA = re.compile(r"[-+]?[0-9][-+0-9.,:/ TZ]*|true|false|\S+@\S+\.\w+|\w+://.*", re.IGNORECASE)


class Row(NamedTuple):
    """One row, with the numbers of its first and last lines. A quoted cell can span lines."""

    line: int
    end: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """The first rows of a file, as split by one delimiter. `titles` are the rows above the header."""

    delimiter: str
    titles: list[Row]
    header: Row
    body: list[Row]

    @property
    def width(self) -> int:
        return _width(self.header)

    @property
    def fits(self) -> bool:
        """Whether each row has a cell for every column, and no value beyond the last column."""
        return all(_width(row) <= self.width <= len(row.cells) for row in self.body)

    @property
    def has_gap_after_header(self) -> bool:
        """Whether a blank row follows the header."""
        return bool(self.body) and _gap_before([self.header, *self.body], 1)

    @property
    def title_may_be_header(self) -> bool:
        """Whether the first title could instead be the header of a file with a single column."""
        if not self.titles or any(map(is_parallel_column, self.header.cells)):
            return False
        return len(self.titles[0].cells) == 1 and self.header.line == self.titles[-1].end + 1

    @property
    def spaced(self) -> bool:
        """Whether the header has a space after each delimiter, as in `a, b, c`."""
        return self.width > 1 and all(cell.startswith(" ") for cell in self.header.cells[1 : self.width])


def rows(
    text: str, delimiter: str, settings: ListSettings, *, spaced: bool = False, strict: bool = True
) -> Iterator[Row]:
    # The csv module has one limit for the whole process, and its default is only 128 KiB.
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_FILE_BYTES))
    line, comments = 1, 0

    def without_comments(lines: Iterable[str], mark: str) -> Iterator[str]:
        nonlocal line, comments
        for number, content in enumerate(lines, 1):
            # Only the first line of a row can be a comment. Later lines are inside a quoted cell.
            if number == line and content.startswith(mark):
                line, comments = line + 1, comments + 1
            else:
                yield content

    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    reader = csv.reader(
        without_comments(lines, settings.comment) if settings.comment else lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if settings.quotes is False else csv.QUOTE_MINIMAL,
        skipinitialspace=spaced,
        strict=strict,
    )
    try:
        for cells in reader:
            yield Row(line, reader.line_num + comments, cells)
            line = reader.line_num + comments + 1
    except csv.Error as error:
        if "end of data" in str(error):
            raise TextError(f"a quote opens in this row and never closes; {IF_QUOTES_ARE_TEXT}", line) from error
        where = "" if reader.line_num + comments == line else f" on line {reader.line_num + comments}"
        reason = f'text follows a closing quote{where}; inside quotes, write a quote as "", or {IF_QUOTES_ARE_TEXT}'
        raise TextError(reason, line) from error


def looks_like_data(cell: str) -> bool:
    return bool(_DATA.fullmatch(cell.strip()[:200]))


def says_where_table_starts(settings: ListSettings) -> bool:
    """Whether the settings say where the table starts. If they do, no row is taken for a title."""
    return any(setting is not None for setting in (settings.skip_rows, settings.header, settings.columns))


def is_parallel_column(cell: str) -> bool:
    return cell.strip().lower() == "parallel"


def find_layout(
    text: str, delimiters: str, preferred: str | None, settings: ListSettings, notes: list[str]
) -> Layout | None:
    """Tries each delimiter and returns the most plausible layout, or None if the file has no content."""
    present = [delimiter for delimiter in delimiters if delimiter in text or delimiter == delimiters[0]]
    found = [_layout(text, delimiter, settings) for delimiter in present]
    layouts = [layout for layout in found if layout]
    if len(layouts) < len(found):
        return None

    def rank(layout: Layout) -> tuple[bool, ...]:
        split = len(layout.header.cells) > 1
        return (
            split,
            split and any(map(is_parallel_column, layout.header.cells)),
            split and layout.fits,
            layout.delimiter == preferred,
        )

    top = max(map(rank, layouts))
    best, *alternatives = sorted(
        (layout for layout in layouts if rank(layout) == top), key=lambda layout: (layout.header.line, -layout.width)
    )
    expected = preferred if preferred and preferred in delimiters else delimiters[0]
    if len(best.header.cells) == 1:
        # The file has one column, so a semicolon or a tab in a value is text, unless it is the expected delimiter.
        return _layout(text, expected, settings)
    if best.delimiter != expected and best.title_may_be_header:
        single = _layout(text, expected, settings)
        if single is not None and single.width == 1 and single.fits:
            notes.append(
                f"read as one column; if {DELIMITERS[best.delimiter]} separate columns under a title, set "
                f"{_setting(best.delimiter)} and `skipRows: {best.header.line - 1}`"
            )
            return single
    if alternatives and best.fits and alternatives[0].header.line == best.header.line:
        chosen, other = DELIMITERS[best.delimiter], DELIMITERS[alternatives[0].delimiter]
        advice = f"set {_setting(alternatives[0].delimiter)}"
        if alternatives[0].width == best.width:
            raise TextError(
                f"either {chosen} or {other} could separate the columns; {advice} or the other", best.header.line
            )
        notes.append(f"columns are split at {chosen}; if {other} separate them, {advice}")
    return best


def _setting(delimiter: str) -> str:
    return "`delimiter: tab`" if delimiter == "\t" else f'`delimiter: "{delimiter}"`'


def _layout(text: str, delimiter: str, settings: ListSettings) -> Layout | None:
    table = rows(text, delimiter, settings, strict=False)
    filled = (row for row in islice(table, _SCANNED_ROWS) if "".join(row.cells).strip())
    sample = list(islice(filled, _SAMPLE_ROWS))
    if not sample:
        if row := next(table, None):
            raise TextError(f"there is no header in the first {_SCANNED_ROWS:,} rows; remove the blank ones", row.line)
        return None
    at = 0 if says_where_table_starts(settings) else _header_index(sample, delimiter)
    return Layout(delimiter, sample[:at], sample[at], sample[at + 1 :])


def _width(row: Row) -> int:
    """The number of cells, up to the last that is not blank."""
    width = len(row.cells)
    while width and not row.cells[width - 1].strip():
        width -= 1
    return width


def _header_index(sample: list[Row], delimiter: str) -> int:
    """The index of the header. It is the first row, unless there is good evidence that the first rows are titles."""
    top = sample[:_TITLE_ROWS]
    for index, row in enumerate(top):
        if _is_header_of_parallel_column(row, sample[index + 1 :]):
            # Rows that are as wide as this row and directly above it may be data, as after a sort moved the header.
            if all(_width(above) < _width(row) for above in top[:index]) or _gap_before(sample, index):
                return index
            break
    for index in range(1, len(top)):
        row, titles = top[index], top[:index]
        width = _width(row)
        names = [cell.strip() for cell in row.cells[:width]]
        if width <= max(map(_width, titles)) or not all(names) or any(map(looks_like_data, names)):
            continue
        layout = Layout(delimiter, titles, row, sample[index + 1 :])
        titles_are_single_cells = all(_width(title) == 1 for title in titles)
        padded = all(len(title.cells) >= width for title in titles)
        if _gap_before(sample, index):
            if titles_are_single_cells or (layout.body and layout.fits):
                return index
        # Under a one-word header, `Smith, Ann` is more likely a value than a second header.
        elif titles_are_single_cells and layout.body and (padded or (layout.fits and not layout.spaced)):
            return index
    return 0


def _gap_before(sample: list[Row], index: int) -> bool:
    """Whether a blank row comes before sample[index], in a file that is not double-spaced."""
    before, row, *after = sample[index - 1 : index + 2]
    return row.line > before.end + 1 and not (after and after[0].line > row.end + 1)


def _is_header_of_parallel_column(row: Row, below: list[Row]) -> bool:
    """Whether the row has a cell named `parallel`, and most of the cells below that cell are booleans."""
    column = next((index for index, cell in enumerate(row.cells) if is_parallel_column(cell)), None)
    if column is None:
        return False
    values = ["".join(other.cells[column : column + 1]).strip().lower() for other in below]
    return sum(value in BOOLEANS for value in values) * 2 > len(values) and any(values)
