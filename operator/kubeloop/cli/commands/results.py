"""The `results` command, which prints a run's results as JSON, JSON lines or CSV."""

import csv
import json
import re
import sys
from collections.abc import AsyncIterator
from typing import Any

from kubeloop.api.constants import Phase
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import warn
from kubeloop.client import control
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import as_text
from kubeloop.expressions.variable_fields import FIELDS
from kubeloop.formats.display import printable
from kubeloop.reconcile.backend import Object

# Characters that could control a terminal or reorder text, and lone surrogates. `json.dumps` escapes the other control
# characters itself.
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")


def json_text(value: Any, indent: int | None = None) -> str:
    """JSON that is safe to print on a terminal."""
    text = json.dumps(value, ensure_ascii=False, indent=indent)
    return _UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def print_json(value: Any, indent: int | None = 2) -> None:
    print(json_text(value, indent), flush=True)


def csv_cell(value: Any) -> str:
    """The text of one cell. Text that starts like a formula gets an apostrophe, so that no spreadsheet runs it."""
    text = "" if value is None else as_text(value)
    is_formula = isinstance(value, str) and _FORMULA.match(text) and not _NUMBER.fullmatch(text)
    return "'" * bool(is_formula) + (printable(text) if sys.stdout.isatty() else text)


def _csv_writer() -> Any:
    # A spreadsheet starts a new row at a bare CR, so a cell with one must be quoted. Before Python 3.13, the csv module
    # does that only if CR is part of the line terminator.
    return csv.writer(sys.stdout, lineterminator="\r\n")


async def show_results(
    connection: ConnectionOptions, name: str, step: str | None, only_failed: bool, output: str
) -> None:
    async with connection.client() as client:
        workflow = await control.workflow_named(client, name)
        reader = await control.reader_of(client, workflow)
        phase = workflow.get("status", {}).get("phase", Phase.PENDING)
        if step is not None and (view := reader.step(step)).loop is not None:
            results = reader.results(view)
            await _print_rows((r async for r in results if not only_failed or r["phase"] == Phase.FAILED), output)
            return
        if only_failed:
            raise InputError("--failed picks among a loop's items: name a loop")
        value = await (reader.outputs() if step is None else reader.state_of(step))
        if step is None and not value:
            why = "it sets no `outputs`" if phase == Phase.SUCCEEDED else f"it is {phase}"
            warn(f"{name} has no outputs, since {why}. Its steps are: {', '.join(reader.steps())}", "note")
    if output == "csv":
        _csv_writer().writerows([map(csv_cell, value), map(csv_cell, value.values())])
    else:
        print_json(value, 2 if output == "json" else None)


async def _print_rows(rows: AsyncIterator[Object], output: str) -> None:
    """Prints each row as it arrives, so that a loop of any length fits in memory."""
    writer, opening = _csv_writer(), "[\n  "
    if output == "csv":
        writer.writerow(FIELDS["result"])
    async for row in rows:
        if output == "csv":
            writer.writerow(map(csv_cell, row.values()))
        elif output == "jsonl":
            sys.stdout.write(json_text(row) + "\n")
        else:
            sys.stdout.write(opening + json_text(row))
            opening = ",\n  "
    if output == "json":
        sys.stdout.write("[]\n" if opening.startswith("[") else "\n]\n")
    sys.stdout.flush()
