"""Reads manifest files, and gives them the same meaning as `kubectl apply` does.

A file is refused if kubectl would silently lose part of it: digits, a tag, a repeated key, or bytes that are not UTF-8.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from kubeloop import limits
from kubeloop.errors import FieldPath, InputError
from kubeloop.formats import json_codec, yaml_reader, yaml_scalars
from kubeloop.formats.text import TextError, decode, encoding_from_bom, in_file, position
from kubeloop.formats.yaml_reader import Location

_SEPARATOR = re.compile(r"^---(.*)\n", re.MULTILINE)
_TOP = Location(1, 1)


@dataclass
class Document:
    """One Kubernetes object from a manifest file."""

    file: str
    body: dict[str, Any]
    location: Location = field(default=_TOP, repr=False, compare=False)

    def locate(self, path: FieldPath) -> tuple[int, int]:
        """The line and column, counted from 1, of the deepest part of the path that exists."""
        location = _descend(self.location, path)
        return location.line, location.column


def read_manifests(data: bytes, file: str, notes: list[str] | None = None) -> list[Document]:
    """Appends a message to `notes` for each unquoted value that YAML may misread, such as NO or 3.10."""
    with in_file(file):
        if len(data) > limits.MAX_FILE_BYTES:
            raise TextError(f"the file is larger than the limit of {limits.MAX_FILE_BYTES // limits.MIB} MiB", 1, 1)
        if (encoding_from_bom(data) or "").startswith("UTF-32"):
            raise TextError("kubectl does not read UTF-32; save the file as UTF-8", 1, 1)
        return [
            document for value, location in _values(decode(data), notes) for document in _objects(file, value, location)
        ]


def _values(text: str, notes: list[str] | None) -> Iterator[tuple[Any, Location]]:
    """Like kubectl, tries a stream of JSON objects first, and switches to YAML if the first or second is not JSON."""
    count = end = 0
    start = json_codec.skip_space(text, 0)
    if text.startswith("{", start):
        lines = _LineCounter(text)
        while start < len(text):
            try:
                value, end = json_codec.read_at(text, start)
            except json_codec.NotJson:
                if count > 1:
                    raise
                break
            location = _json_locations(text, start, lines)
            if value is not None:
                yield _as_stored(value, location), location
            count += 1
            start = json_codec.skip_space(text, end)
    yield from _yaml_values(text[end:] if text[end:].strip() else "", position(text, end)[0], notes)


def _yaml_values(text: str, line: int, notes: list[str] | None) -> Iterator[tuple[Any, Location]]:
    """Like kubectl, cuts the file at `---` lines, ends each line with a newline, and parses each piece separately."""
    text = text.replace("\r\n", "\n").removesuffix("\n") + "\n"
    pieces = _SEPARATOR.split(text)
    reader = yaml_reader.Reader(manifest=True, notes=notes)
    for piece, after_dashes in zip(pieces[::2], [*pieces[1::2], ""], strict=True):
        next_line = line + piece.count("\n")
        if after_dashes.strip()[:1] not in ("", "#"):
            raise TextError(
                "kubectl allows only a comment after ---; start the document on the next line", next_line, 4
            )
        for count, (value, location) in enumerate(reader.documents(piece, line)):
            if count:
                raise TextError(
                    "kubectl would skip this document; end lines with LF or CRLF", location.line, location.column
                )
            yield value, location
        line = next_line + 1


class _LineCounter:
    """Converts offsets to lines and columns in one scan of the text. The offsets must not decrease."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.offset, self.line, self.line_start = 0, 1, 0

    def at(self, offset: int) -> tuple[int, int]:
        if newlines := self.text.count("\n", self.offset, offset):
            self.line += newlines
            self.line_start = self.text.rfind("\n", self.offset, offset) + 1
        self.offset = offset
        return self.line, offset - self.line_start + 1


def _json_locations(text: str, start: int, lines: _LineCounter) -> Location:
    ancestors: list[Location] = []
    for path, offset, _, _ in json_codec.walk(text, start):
        siblings = ancestors[len(path) - 1].parts if path else None
        # A map entry is visited twice, key first. Its location is that of the key.
        if siblings is None or path[-1] not in siblings:
            ancestors[len(path) :] = [Location(*lines.at(offset), {})]
            if siblings is not None:
                siblings[path[-1]] = ancestors[-1]
    return ancestors[0]


def _as_stored(value: Any, location: Location) -> Any:
    """The JSON value with its numbers as the API server returns them. For example, 1.0 becomes 1."""
    if isinstance(value, dict):
        return {key: _as_stored(part, _descend(location, (key,))) for key, part in value.items()}
    if isinstance(value, list):
        return [_as_stored(part, _descend(location, (index,))) for index, part in enumerate(value)]
    if type(value) is int:
        try:
            return yaml_scalars.integer(value, str(value))
        except InputError as error:
            raise TextError(str(error), location.line, location.column) from error
    return yaml_scalars.number(value) if isinstance(value, float) else value


def _objects(file: str, value: Any, location: Location) -> Iterator[Document]:
    """Yields the object itself, or the items of a List."""
    if not isinstance(value, dict):
        advice = "; put --- between objects, or use kind: List" if isinstance(value, list) else ""
        raise TextError(f"a manifest must be a map with apiVersion and kind{advice}", location.line, location.column)
    kind = value.get("kind")
    if not (isinstance(kind, str) and kind.endswith("List") and "items" in value):
        yield Document(file, value, location)
        return
    items = [] if value["items"] is None else value["items"]
    if not isinstance(items, list):
        raise TextError(f"the items of a {kind} must be a list", *_descend(location, ("items",))[:2])
    for index, item in enumerate(items):
        # The items of a typed list such as WorkflowList may leave out apiVersion and kind.
        if isinstance(item, dict) and kind != "List" and not item.get("kind") and not item.get("apiVersion"):
            item |= {"apiVersion": value.get("apiVersion"), "kind": kind.removesuffix("List")}
        yield from _objects(file, item, _descend(location, ("items", index)))


def _descend(location: Location, path: FieldPath) -> Location:
    """The location of the deepest part of the path that exists."""
    for part in path:
        if not location.parts or part not in location.parts:
            break
        location = location.parts[part]
    return location
