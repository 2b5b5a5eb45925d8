"""Writes a manifest as YAML that kubectl reads back unchanged."""

import re
from typing import Any

import yaml

from kubeloop.errors import InputError
from kubeloop.formats.yaml_reader import read_value

# PyYAML leaves some of these unquoted, although kubectl reads them as a boolean or a number, as it does `n` and `1e3`.
_MAY_NOT_BE_TEXT = re.compile(r"[-+.0-9][-+.\w]*|[yYnN]")
_OTHER_LINE_BREAKS = re.compile("[\r\x85\u2028\u2029]")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def _is_read_as_text(text: str) -> bool:
    try:
        return bool(read_value(text) == text)
    except InputError:
        return False


def _represent_text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    needs_quotes = _OTHER_LINE_BREAKS.search(text) or (_MAY_NOT_BE_TEXT.fullmatch(text) and not _is_read_as_text(text))
    return dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, '"' if needs_quotes else "|" if "\n" in text else None
    )


def _represent_list(dumper: _Dumper, entries: list[Any]) -> yaml.SequenceNode:
    is_short = len(str(entries)) < 80 and not any(
        isinstance(each, dict | list) or "\n" in str(each) for each in entries
    )
    return dumper.represent_sequence("tag:yaml.org,2002:seq", entries, flow_style=is_short)


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(list, _represent_list)


def write_manifest(manifest: dict[str, Any]) -> str:
    try:
        return yaml.dump(manifest, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10_000)
    except yaml.representer.RepresenterError as error:
        raise InputError(f"only JSON values can be written, and this is none: {error.args[-1]!r:.200}") from None
