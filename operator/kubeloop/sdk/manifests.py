"""Reads and checks manifests that are given as paths, dicts or models, exactly as the commands do."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from kubeloop.cli.input.files import Inputs, TemplateToRun, read_inputs
from kubeloop.cli.input.parameters import ParameterOptions
from kubeloop.errors import InputError
from kubeloop.formats.manifests import Document, read_manifests
from kubeloop.sdk.worker import why_not_json


class Convertible(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


Manifest = str | os.PathLike[str] | Mapping[str, Any] | Convertible


def read(
    manifests: Iterable[Manifest],
    params: Mapping[str, Any] | None = None,
    template: TemplateToRun | None = None,
    *,
    local: bool,
    to_run: bool = False,
) -> Inputs:
    sources = [source for manifest in manifests for source in _sources(manifest)]
    if not (sources or template):
        raise InputError("give a manifest, or the name of a `template`")
    try:
        return read_inputs(
            sources,
            ParameterOptions(given=json.loads(_as_json(dict(params or {}), "params"))),
            local=local,
            self_contained=local and to_run,
            template=template,
            to_run=to_run,
            on_warning=lambda text: warnings.warn(text, stacklevel=1),
        )
    except InputError as error:
        raise InputError(str(error).replace("name its file on the command line", "pass its manifest")) from None


def _sources(manifest: Manifest) -> list[Path] | list[Document]:
    if isinstance(manifest, str) and "\n" in manifest:
        return [Document("", each.body) for each in read_manifests(manifest.encode(), "the manifest")]
    if isinstance(manifest, str | os.PathLike):
        return [Path(manifest)]
    if not (isinstance(manifest, Mapping) or hasattr(manifest, "to_dict")):
        raise InputError(f"a manifest is a path, a dict or a models.Workflow, and this is a {type(manifest).__name__}")
    text = _as_json(dict(manifest) if isinstance(manifest, Mapping) else manifest.to_dict(), "manifest")
    return [Document("", each.body) for each in read_manifests(text.encode(), "the manifest")]


def _as_json(value: Any, name: str) -> str:
    if why := why_not_json(value, name):
        raise InputError(f"only JSON values can be stored, and {why}")
    return json.dumps(value)
