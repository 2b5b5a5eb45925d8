"""Reads YAML as kubectl does, by building JSON values from PyYAML's events.

Using events, and not PyYAML's nodes, lets the limits on depth and aliases stop a file before it has become costly.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import yaml

from kubeloop import limits
from kubeloop.errors import InputError
from kubeloop.formats import yaml_scalars
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.text import TextError, excerpt, position
from kubeloop.formats.yaml_scalars import TAG

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
_RESPELLINGS_NAMED = 50
_VALUE_BYTES = 16  # What each value counts against the alias limit, in addition to its text.


class Location(NamedTuple):
    """Where a value and its parts are written. The location of a map entry is that of its key."""

    line: int
    column: int
    parts: "dict[str | int, Location] | None" = None


class _Anchor(NamedTuple):
    """An anchored value. Its size and its depth of nesting (`height`) count against the limits at each alias."""

    value: Any
    location: Location
    size: int
    height: int


def read_value(text: str, notes: list[str] | None = None, *, keep_spelling: bool = False) -> Any:
    """Reads text that holds at most one document.

    With `keep_spelling`, an unquoted value that YAML would respell, such as NO or 3.10, stays a string.
    """
    found = Reader(notes=notes, keep_spelling=keep_spelling).documents(text)
    first = next(found, None)
    if second := next(found, None):
        raise TextError("a second YAML document starts here, but only one is expected", *second[1][:2])
    return first[0] if first else None


class Reader:
    """Reads one file. The file may be passed in several pieces, which then share the limits.

    With `manifest`, it also records the location of every part, and refuses valid YAML that kubectl cannot parse.
    """

    def __init__(self, *, manifest: bool = False, notes: list[str] | None = None, keep_spelling: bool = False) -> None:
        self.manifest, self.notes, self.keep_spelling = manifest, notes, keep_spelling
        self.respelled: set[str] = set()
        self.anchors: dict[str, _Anchor | None] = {}  # An anchor maps to None while its value is still being read.
        self.values = self.size = self.aliased_size = self.deepest = 0
        self.in_flow = False

    def documents(self, text: str, first_line: int = 1) -> Iterator[tuple[Any, Location]]:
        """Yields each document that is not empty or null."""
        if match := _UNPRINTABLE.search(text):
            line, column = position(text, match.start())
            advice = "save the file as UTF-8" if match[0] == "\0" else "write it as an escape inside double quotes"
            raise TextError(f"YAML allows no character {match[0]!r}; {advice}", line + first_line - 1, column)
        self.text, self.first_line = text.lstrip("\ufeff"), first_line
        self.next_event: Callable[[], Any] = _Parser(self.text).get_event
        try:
            while event := self.next_event():
                if type(event) is yaml.DocumentStartEvent:
                    self.anchors.clear()
                    value, location = self.node(self.next_event(), 0)
                    if value is not None:
                        yield (_unshared(value) if self.anchors else value), location
        except yaml.MarkedYAMLError as error:
            raise _syntax_error(error, text, first_line) from error
        except ValueError as error:
            # A bad escape in a tag gets past the parser's own checks.
            raise TextError(f"not valid YAML: {error}", first_line, 1) from error

    def node(self, event: Any, depth: int) -> tuple[Any, Location]:
        """Reads a value as it ends up in JSON, where a whole float becomes an integer."""
        value, location = self.raw(event, depth)
        return (yaml_scalars.number(value) if type(value) is float else value), location

    def raw(self, event: Any, depth: int) -> tuple[Any, Location]:
        """Reads a value and handles its anchor or alias. A float stays a float, as a map key needs."""
        mark = event.start_mark
        location = Location(mark.line + self.first_line, mark.column + 1)
        try:
            if type(event) is yaml.AliasEvent:
                return self.alias(str(event.anchor), location, depth)
            if event.anchor is None:
                return self.content(event, location, depth)
            self.anchors[event.anchor] = None
            size, deepest, self.deepest = self.size, self.deepest, depth
            value, location = self.content(event, location, depth)
            # If the value contains an anchor of the same name, that inner anchor comes later, so it wins.
            if self.anchors[event.anchor] is None:
                self.anchors[event.anchor] = _Anchor(value, location, self.size - size, self.deepest - depth)
            self.deepest = max(deepest, self.deepest)
            return value, location
        except TextError:
            raise
        except InputError as error:
            raise TextError(str(error), location.line, location.column) from error

    def alias(self, name: str, location: Location, depth: int) -> tuple[Any, Location]:
        if name not in self.anchors:
            raise InputError(f"no anchor &{name} comes before this in its document; if it is text, put it in quotes")
        anchor = self.anchors[name]
        if anchor is None:
            raise InputError(f"the anchor &{name} contains itself")
        self.record_depth(depth + anchor.height)
        self.size += anchor.size
        self.aliased_size += anchor.size
        if self.aliased_size > limits.MAX_ALIAS_BYTES:
            raise InputError(f"aliases expand past the limit of {limits.MAX_ALIAS_BYTES // limits.MIB} MiB")
        return anchor.value, location._replace(parts=anchor.location.parts)

    def record_depth(self, depth: int) -> None:
        if depth > limits.MAX_VALUE_DEPTH:
            raise InputError(f"nested deeper than the limit of {limits.MAX_VALUE_DEPTH} levels")
        self.deepest = max(self.deepest, depth)

    def content(self, event: Any, location: Location, depth: int) -> tuple[Any, Location]:
        self.values += 1
        self.size += _VALUE_BYTES
        if self.values > limits.MAX_FILE_VALUES:
            raise InputError(f"more than the limit of {limits.MAX_FILE_VALUES:,} values; split the file")
        if type(event) is yaml.ScalarEvent:
            return self.scalar(event, location), location
        if event.tag and not event.tag.startswith(TAG):
            raise yaml_scalars.unknown_tag(event.tag)
        self.record_depth(depth + 1)
        if self.manifest:
            location = location._replace(parts={})
        read = self.sequence if type(event) is yaml.SequenceStartEvent else self.mapping
        outer, self.in_flow = self.in_flow, bool(event.flow_style)
        value = read(location.parts, depth + 1)
        self.in_flow = outer
        return value, location

    def scalar(self, event: Any, location: Location) -> yaml_scalars.Scalar:
        text: str = event.value
        self.size += len(text)
        if self.manifest:
            self.check_kubectl_parses(event)
        if event.tag:
            return yaml_scalars.tagged(event.tag, text)
        if event.style:
            return text
        value = yaml_scalars.plain(text)
        if value is not text and _surprising(text, value):
            if self.keep_spelling:
                return text
            self.note_respelling(text, value, location.line)
        return value

    def note_respelling(self, text: str, value: yaml_scalars.Scalar, line: int) -> None:
        if self.notes is None or text in self.respelled:
            return
        self.respelled.add(text)
        self.notes.append(
            f"line {line}: YAML reads {text} as {dumps(value)}; put such values in quotes if they are text"
        )
        if len(self.respelled) == _RESPELLINGS_NAMED:
            self.notes[-1] += ". There may be more after it, which are not named"
            self.notes = None

    def check_kubectl_parses(self, event: Any) -> None:
        if self.in_flow and not event.style and "?" in event.value:
            raise InputError("kubectl cannot read a bare ? inside [ ] or { }; put the value in quotes")
        if event.style == '"' and "/" in event.value:
            source = self.text[event.start_mark.index : event.end_mark.index]
            if "\\/" in source.replace("\\\\", ""):
                raise InputError("kubectl cannot read the escape \\/ in YAML; write a plain /")

    def sequence(self, parts: dict[str | int, Location] | None, depth: int) -> list[Any]:
        items: list[Any] = []
        while type(event := self.next_event()) is not yaml.SequenceEndEvent:
            value, location = self.node(event, depth)
            if parts is not None:
                parts[len(items)] = location
            items.append(value)
            if len(items) > limits.MAX_ITEMS:
                reason = f"more than the limit of {limits.MAX_ITEMS:,} items; split the list"
                raise TextError(reason, location.line, location.column)
        return items

    def mapping(self, parts: dict[str | int, Location] | None, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        written: set[str] = set()
        while type(event := self.next_event()) is not yaml.MappingEndEvent:
            if _is_merge(event):
                self.merge(entries, parts, depth)
                continue
            key, at = self.key(event, depth)
            value, location = self.node(self.next_event(), depth)
            if key in written and dumps(entries[key]) != dumps(value):
                spelling = getattr(event, "value", key)
                read_as = "" if spelling == key else f" (which is how YAML reads {excerpt(spelling)} without quotes)"
                reason = f"the key {excerpt(key)}{read_as} appears twice in one map, so a value would be lost"
                raise TextError(reason, at.line, at.column)
            written.add(key)
            entries[key] = value
            if parts is not None:
                parts[key] = Location(at.line, at.column, location.parts)
        return entries

    def key(self, event: Any, depth: int) -> tuple[str, Location]:
        value, at = self.raw(event, depth)
        if isinstance(value, list | dict):
            reason = "a key cannot be a list or a map; if this is text, such as {{ name }}, put it in quotes"
            raise TextError(reason, at.line, at.column)
        try:
            return yaml_scalars.key(value), at
        except InputError as error:
            raise TextError(str(error), at.line, at.column) from error

    def merge(self, entries: dict[str, Any], parts: dict[str | int, Location] | None, depth: int) -> None:
        """Unlike the YAML standard, kubectl lets `<<` replace the keys written above it."""
        event = self.next_event()
        value, location = self.node(event, depth)
        sources = [(value, location)]
        if type(event) is yaml.SequenceStartEvent:
            sources = [(source, location.parts[i] if location.parts else location) for i, source in enumerate(value)]
        for source, at in reversed(sources):
            if not isinstance(source, dict):
                raise TextError("<< merges only a map or a list of maps", at.line, at.column)
            entries.update(source)
            if parts is not None:
                parts.update(at.parts or {})


def _is_merge(event: Any) -> bool:
    if type(event) is not yaml.ScalarEvent or event.value != "<<":
        return False
    return bool(event.tag == TAG + "merge" or not (event.tag or event.style))


def _surprising(text: str, value: yaml_scalars.Scalar) -> bool:
    """Whether an unquoted scalar looks more like a code or a version than the value it gives: NO, 0755, 3.10."""
    if isinstance(value, bool):
        return text.lower() not in ("true", "false")
    return value is not None and text != str(value)


def _unshared(value: Any) -> Any:
    """A copy in which aliased values are separate objects, so that editing one does not change the others."""
    if isinstance(value, dict):
        return {key: _unshared(part) for key, part in value.items()}
    return [_unshared(part) for part in value] if isinstance(value, list) else value


def _syntax_error(error: yaml.MarkedYAMLError, text: str, first_line: int) -> TextError:
    mark, problem = error.problem_mark, error.problem or ""
    assert mark
    if "could not find expected ':'" in problem and error.context_mark:
        mark = error.context_mark
    line = "".join(text.split("\n", mark.line + 1)[mark.line : mark.line + 1])
    reason = f"not valid YAML: {problem}"
    if "nesting depth" in problem:  # libyaml looks ahead, so it can reach its own limit first.
        reason = f"nested deeper than the limit of {limits.MAX_VALUE_DEPTH} levels"
    elif re.match(r"[ -]*\t", line):
        reason += "; indent with spaces, not tabs"
    elif "\xa0" in text[max(0, mark.index - 200) : mark.index + 1]:
        reason += "; there is a no-break space just before, which YAML does not count as a space"
    elif "unknown escape" in problem:
        reason += "; inside double quotes, write a backslash as \\\\ and ' with none"
    elif "mapping values" in problem:
        reason += "; check the indentation, and put text that holds ': ' in quotes"
    elif "cannot start any token" in problem or "unexpected ':'" in problem:
        reason += "; put the value in quotes"
    elif error.context and error.context_mark:
        reason += f" ({error.context} that starts on line {error.context_mark.line + first_line})"
    return TextError(reason, mark.line + first_line, mark.column + 1)
