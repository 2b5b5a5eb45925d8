"""Reads lists and other data from a ConfigMap key, a `--param-file` or a step's stdout."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kubeloop import limits
from kubeloop.api.lists import ListSettings
from kubeloop.errors import InputError
from kubeloop.formats import json_codec, yaml_reader
from kubeloop.formats.csv_reader import MAY_BE_A_COMMENT, read_csv
from kubeloop.formats.text import (
    TextError,
    decode,
    decode_guessing_encoding,
    decompress,
    excerpt,
    in_file,
    position,
    refuse_spreadsheet,
)

FORMATS = ("json", "jsonl", "yaml", "csv", "lines")

_EXTENSIONS = {name: name for name in FORMATS} | {"ndjson": "jsonl", "yml": "yaml", "tsv": "csv", "txt": "lines"}
_SETTINGS_FOR = {
    ("delimiter", "header", "columns", "quotes"): ("csv",),
    ("skipRows", "comment"): ("csv", "lines", "jsonl"),
}
_STDOUT_ADVICE = "stdout must be one JSON value, so send anything else to stderr"
_OUTPUT_ADVICE = "write UTF-8 (iconv converts text, base64 encodes binary data), or write a file to the workspace"


@dataclass
class Parsed:
    value: Any
    notes: list[str]
    """Messages that say what was skipped or assumed. Each starts with the file's name."""


def format_for(name: str) -> str | None:
    """The format that the extension of a file's name implies, if any."""
    return _EXTENSIONS.get(_extension(name))


def check_settings(settings: ListSettings, format: str | None) -> None:
    given = settings.raw().keys()
    for fields, formats in _SETTINGS_FOR.items():
        if format not in formats and (misplaced := [field for field in fields if field in given]):
            raise InputError(f"{misplaced[0]} is a setting of the format {' or '.join(formats)}: set `format` too")
    names = settings.columns or []
    if len(set(names)) < len(names) or "" in names:
        raise InputError("each of `columns` needs a name of its own")


def read_list(data: bytes, name: str, settings: ListSettings | None = None) -> Parsed:
    parsed = read_data(data, name, settings)
    if not isinstance(parsed.value, list):
        raise InputError(f"{name}: a loop needs a list, but this holds {_describe(parsed.value)}")
    return parsed


def read_data(data: bytes, name: str, settings: ListSettings | None = None) -> Parsed:
    """Like `read_list`, but JSON and YAML may hold any value."""
    notes: list[str] = []
    with in_file(name):
        refuse_spreadsheet(data)
        settings = settings or ListSettings.model_validate({})
        format = settings.format or format_for(name)
        if format is None:
            raise InputError(f"its extension does not give its format; set `format` to one of {', '.join(FORMATS)}")
        check_settings(settings, format)
        text = _plain_newlines(decode_guessing_encoding(decompress(data), notes))
        value = _check_item_count(_parse(text, name, format, settings, notes))
    if value == [] and format not in ("json", "yaml"):
        notes.append("there are no items" + (" under a header" if format == "csv" else ""))
    return Parsed(value, [f"{name}: {note}" for note in notes])


def read_parameter(data: bytes, name: str, settings: ListSettings) -> Parsed:
    """Reads a ConfigMap key for `paramsFrom`. It is plain text, unless the settings or its extension give a format."""
    if settings.format or format_for(name):
        return read_data(data, name, settings)
    with in_file(name):
        return Parsed(decode(data).removesuffix("\n"), [])


def read_output(data: bytes, kind: str, json_advice: str = _STDOUT_ADVICE) -> Any:
    """Reads a step's stdout or an output file. The encoding is never guessed, since no user would see a note on it."""
    if kind == "text":
        # `decode` drops a byte-order mark. Put it back, because text output must be what the program wrote.
        mark = "\ufeff" if data.startswith(b"\xef\xbb\xbf") else ""
        return mark + decode(data, "UTF-8", _OUTPUT_ADVICE).removesuffix("\n")
    text = decode(data, advice=_OUTPUT_ADVICE)
    if kind == "lines":
        return [line for _, line in _lines(text)]
    if kind != "json":
        raise ValueError(f"unknown kind of output: {kind}")
    try:
        return json_codec.loads(text)
    except json_codec.NotJson as error:
        raise TextError(f"{error.reason}; {json_advice}", error.line, error.column) from error


def _extension(name: str) -> str:
    _, dot, extension = name.lower().removesuffix(".gz").rpartition(".")
    return extension if dot else ""


def _plain_newlines(text: str) -> str:
    # CR CR LF is a CRLF that Windows translated twice. A byte-order mark after a newline is left by joining two files.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return (text if "\n" in text else text.replace("\r", "\n")).replace("\n\ufeff", "\n")


def _parse(text: str, name: str, format: str, settings: ListSettings, notes: list[str]) -> Any:
    # Blank lines and quoted newlines do not count as items, but a gzip full of them would take minutes to parse.
    if format != "json" and text.count("\n") + text.count("\r") > limits.MAX_FILE_VALUES:
        raise InputError(f"more than the limit of {limits.MAX_FILE_VALUES:,} lines; split the file")
    if settings.skip_rows:
        # Replace the skipped lines with blank lines, so that line numbers stay correct.
        *skipped, rest = (text + "\n").split("\n", min(settings.skip_rows, len(text) + 1))
        text = "\n" * len(skipped) + rest
    if format == "csv":
        return read_csv(text, settings, notes, "\t" if _extension(name) == "tsv" else None)
    if settings.comment:
        text = re.sub(f"(?m)^{re.escape(settings.comment)}.*", "", text)
    if format == "yaml":
        return yaml_reader.read_value(text, notes)
    if format == "lines":
        if settings.comment is None and (found := re.search("(?m)^#", text)):
            notes.append(f"line {position(text, found.start())[0]}: {MAY_BE_A_COMMENT}")
        return _file_lines(text, notes)
    max_values = limits.MAX_FILE_VALUES
    if sum(map(text.count, ",[{")) > max_values and json_codec.count_separators(text) > max_values:
        raise InputError(f"more than the limit of {max_values:,} values; split the file")
    return _json(text) if format == "json" else [_json_line(number, line) for number, line in _lines(text)]


def _json(text: str) -> Any:
    try:
        return json_codec.loads(text)
    except json_codec.ExtraData as error:
        if error.column == 1:
            raise TextError(f"{error.reason}; one value on each line is the format jsonl", error.line, 1) from error
        raise


def _json_line(number: int, line: str) -> Any:
    try:
        return json_codec.loads(line)
    except TextError as error:
        advice = "; a value that spans lines needs the format json" if re.search(r"[\[{,]\s*$", line[-80:]) else ""
        raise TextError(error.reason + advice, number, error.column) from error


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    count = 0
    for number, line in enumerate(io.StringIO(text, newline="\n"), 1):
        if not line.isspace():
            count += 1
            if count > limits.MAX_ITEMS:
                raise TextError(f"more than the limit of {limits.MAX_ITEMS:,} items; split the list", number)
            yield number, line.removesuffix("\n").removesuffix("\r")


def _file_lines(text: str, notes: list[str]) -> list[str]:
    items: list[str] = []
    padded = 0
    for number, line in _lines(text):
        if not padded and line != line.strip():
            padded = number
            notes.append(f"line {number}: kept the spaces around {excerpt(line)}")
        items.append(line)
    return items


def _check_item_count(value: Any) -> Any:
    if isinstance(value, list) and len(value) > limits.MAX_ITEMS:
        raise InputError(f"{len(value):,} items are more than the limit of {limits.MAX_ITEMS:,}; split the list")
    return value


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        key = next((key for key, part in value.items() if isinstance(part, list)), None)
        return "a map" if key is None else f"a map; move the list under {excerpt(key)} to the top level"
    if isinstance(value, str):
        return f"the text {excerpt(value)}; for one item on each line, use the format lines"
    return "nothing; an empty list is written []" if value is None else f"the value {json_codec.dumps(value)[:60]}"
