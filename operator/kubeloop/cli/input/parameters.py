"""Sets a Workflow's `params` from `-p`, `--param-file` and `--param-file-option`."""

import os
import re
from dataclasses import dataclass, field
from typing import Any

from kubeloop.api.kinds import Parameter
from kubeloop.api.lists import ListSettings
from kubeloop.errors import InputError, InvalidSpec
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.formats.lists import format_for, read_data
from kubeloop.formats.text import read_file
from kubeloop.spec.parameters import from_text
from kubeloop.spec.validation import parse

_OPTION = "--param-file-option"


@dataclass(frozen=True)
class ParameterOptions:
    values: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    file_settings: list[str] = field(default_factory=list)
    given: dict[str, Any] = field(default_factory=dict)  # Values from Python, which need no parsing.

    def words(self) -> list[str]:
        """The command-line arguments that give these options."""
        given = (("-p", self.values), ("--param-file", self.files), (_OPTION, self.file_settings))
        return [word for option, assignments in given for assignment in assignments for word in (option, assignment)]


def set_params(
    spec: dict[str, Any], declared: dict[str, Parameter], options: ParameterOptions, errors: list[str], notes: list[str]
) -> None:
    """Writes the values into `spec["params"]`, and appends any problems to `errors` and `notes`."""
    values = spec["params"] = dict(spec.get("params") or {}) | options.given
    unread = () if spec.get("template") else (name for name in options.given if not _is_read(name, spec))
    notes += (f"nothing in the Workflow reads params.{name}" for name in unread)
    settings = _settings_by_name(options, errors)
    for option, assignment in (*(("-p", p) for p in options.values), *(("--param-file", p) for p in options.files)):
        name, equals, text = assignment.partition("=")
        has_settings = option == "--param-file" and format_for(text) in (None, "csv", "lines")
        hint = f"a setting is given as {_OPTION} {name}.SETTING=VALUE"
        value_notes: list[str] = []
        try:
            if not (name and equals):
                raise InputError(f"write it as NAME={'VALUE' if option == '-p' else 'PATH'}")
            if os.fsencode(assignment).decode(errors="replace") != assignment:
                raise InputError("it is not UTF-8")
        except InputError as error:
            errors.append(f"{option} {name}: {error}")
            continue
        try:
            if option == "--param-file":
                parsed = read_data(read_file(text), text, settings.get(name))
                values[name], value_notes = parsed.value, parsed.notes
            else:
                example = declared[name].default if name in declared else values.get(name)
                example = None if name in declared and is_dynamic(example) else example
                values[name] = from_text(text, declared[name].type if name in declared else None, example, value_notes)
                value_notes = [f"-p {name}: {note.removeprefix('line 1: ')}" for note in value_notes]
        except InputError as error:
            # Define the parameter anyway. Otherwise each expression that reads it would add an error.
            values[name] = None
            errors.append(f"{option} {name}: {error}" + f" ({hint})" * (has_settings and "`" in str(error)))
            continue
        notes += (note + f" ({hint})" * (has_settings and "`" in note) for note in value_notes)
        if not spec.get("template") and not _is_read(name, spec):
            notes.append(f"{option} {name}: nothing in the Workflow reads params.{name}")


def _settings_by_name(options: ParameterOptions, errors: list[str]) -> dict[str, ListSettings]:
    written: dict[str, dict[str, Any]] = {assignment.partition("=")[0]: {} for assignment in options.files}
    for assignment in options.file_settings:
        target, equals, text = assignment.partition("=")
        name, _, setting = target.rpartition(".")
        if not (name and equals):
            errors.append(f"{_OPTION} {assignment}: write it as NAME.SETTING=VALUE, such as hosts.header=false")
        elif name not in written:
            errors.append(f"{_OPTION} {target}: there is no --param-file {name}=PATH")
        elif setting == "columns":
            written[name][setting] = [column.strip(" \"'") for column in text.strip("[]").split(",")]
        else:
            written[name][setting] = text if setting in ("delimiter", "comment") else from_text(text, None, None, [])
    settings = {}
    for name, raw in written.items():
        try:
            settings[name] = parse(ListSettings, raw)
        except InvalidSpec as error:
            errors += (f"{_OPTION} {name}.{problem.path[1]}: {problem.message}" for problem in error.problems)
    return settings


def _is_read(name: str, spec: dict[str, Any]) -> bool:
    """Whether the spec reads this parameter, either by name or by using `params` as a whole."""
    return bool(re.search(rf"\bparams(\.\??{re.escape(name)}\b|(?![.\w]))", str([*(spec | {"params": None}).values()])))
