"""Repeats, on the objects in the files, checks that the API server or the operator would make later."""

import base64
import binascii
from collections.abc import Iterator, Mapping
from typing import Any

from kubeloop.api.constants import API_VERSION, GROUP
from kubeloop.api.kinds import Definition
from kubeloop.errors import InputError, Problem
from kubeloop.expressions.cel import suggest
from kubeloop.formats.lists import read_list, read_parameter
from kubeloop.reconcile.object_data import content_of
from kubeloop.spec import external_refs
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME

Objects = Mapping[tuple[str, str], dict[str, Any]]

_KINDS = ("Workflow", "CronWorkflow", "WorkflowTemplate", "Answer")
_HOW_TO_PORT = "docs/migrating.md has the field to use for each of Argo's"
_TOP_FIELDS = ("apiVersion", "kind", "metadata", "spec", "status")


def manifest_problems(body: dict[str, Any], earlier: Objects) -> Iterator[Problem]:
    """The problems outside an object's spec. `earlier` holds the objects read so far, to find duplicates."""
    version, kind, metadata = body.get("apiVersion"), body.get("kind"), body.get("metadata")
    if not (isinstance(version, str) and isinstance(kind, str) and isinstance(metadata, dict)):
        yield Problem((), "a manifest needs apiVersion, kind and metadata")
        return
    if version.startswith("argoproj.io/") and kind in _KINDS:
        yield Problem(("apiVersion",), f"this is an Argo {kind}, which kubeloop does not run: {_HOW_TO_PORT}")
        return
    name = metadata.get("name")
    if name is None and kind == "Workflow" and isinstance(metadata.get("generateName"), str):
        name = f"{metadata['generateName']}x"
    if not isinstance(name, str):
        yield Problem(("metadata", "name"), "is required, and must be a string")
        return
    if (kind, name) in earlier:
        yield Problem(("metadata", "name"), f"the files already hold a {kind} named {name}")
    if version.startswith(GROUP) or kind in _KINDS:
        if version != API_VERSION:
            yield Problem(("apiVersion",), f"must be {API_VERSION}")
        if kind not in _KINDS:
            yield Problem(("kind",), f"must be one of {', '.join(_KINDS)}{suggest(kind, _KINDS)}")
        if not OBJECT_NAME.fullmatch(name):
            yield Problem(("metadata", "name"), f"{name!r} {NOT_AN_OBJECT_NAME}")
        yield from (
            Problem((field,), "unknown field: does it belong under spec?") for field in body.keys() - set(_TOP_FIELDS)
        )
    for field in ("labels", "annotations"):
        yield from _text_problems(metadata, field, ("metadata",))
    if kind in ("ConfigMap", "Secret"):
        for field in ("data", "binaryData", "stringData"):
            yield from _text_problems(body, field, (), encoded=field == ("data" if kind == "Secret" else "binaryData"))


def _text_problems(
    holder: dict[str, Any], field: str, path: tuple[str, ...], encoded: bool = False
) -> Iterator[Problem]:
    """Checks that a field is a map of strings, and with `encoded`, that they are base64."""
    values = holder.get(field) or {}
    if not isinstance(values, dict):
        yield Problem((*path, field), "must be a map of strings")
        return
    for key, value in values.items():
        if not isinstance(value, str):
            yield Problem((*path, field, key), "must be a string: put it in quotes")
        elif encoded:
            try:
                base64.b64decode("".join(value.splitlines()), validate=True)
            except (binascii.Error, ValueError):
                yield Problem((*path, field, key), "must be base64")


def config_map_problems(spec: Definition, objects: Objects, self_contained: bool) -> Iterator[tuple[Problem, bool]]:
    """The problems with the ConfigMaps that loops and `paramsFrom` read. True marks an error, False a warning."""
    params = [
        (("spec", "paramsFrom", name, "configMap"), each) for name, each in external_refs.params_from(spec).items()
    ]
    for path, source in (*external_refs.named_lists(spec), *params):
        read = read_parameter if path[1] == "paramsFrom" else read_list
        found = objects.get(("ConfigMap", source.name))
        if found is None:
            if self_contained:
                why = f"ConfigMap {source.name} is in none of the files: name its file on the command line too"
                yield Problem((*path, "name"), why), True
        elif source.key not in (content := content_of(found)):
            yield (
                Problem((*path, "key"), f"ConfigMap {source.name} has no such key{suggest(source.key, content)}"),
                True,
            )
        else:
            try:
                notes = read(content[source.key], source.key, source).notes
            except InputError as error:
                yield Problem(path, str(error)), True
            else:
                yield from ((Problem(path, note), False) for note in notes)
