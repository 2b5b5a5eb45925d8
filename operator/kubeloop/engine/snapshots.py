"""Templates and ConfigMaps are copied into the run, so that editing or deleting them changes nothing."""

import base64
import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from kubeloop.api.kinds import Definition, TemplateSpec
from kubeloop.api.lists import ConfigMapSource, ListSettings
from kubeloop.engine.context import Sweep
from kubeloop.engine.facts import Missing, Need, ObjectKey
from kubeloop.engine.state.model import Stored
from kubeloop.errors import InputError, InvalidSpec
from kubeloop.formats.lists import Parsed
from kubeloop.spec import external_refs
from kubeloop.spec.diff import shape_digest
from kubeloop.spec.validation import check_template, parse

TEMPLATE, CONFIG_MAP = "WorkflowTemplate", "ConfigMap"
POLL_SECONDS = 2.0


class Absent(Exception):
    """Something named does not exist yet. The message says what."""


def keys_named_by(spec: Definition) -> list[ObjectKey]:
    templates: list[ObjectKey] = [(TEMPLATE, name) for _, name, _ in external_refs.named_templates(spec)]
    sources = [*(source for _, source in external_refs.named_lists(spec)), *external_refs.params_from(spec).values()]
    return templates + [(CONFIG_MAP, source.name, source.key) for source in sources]


def pin(sweep: Sweep, keys: list[ObjectKey]) -> None:
    """Pins these and all that they name, or else nothing."""
    found: dict[ObjectKey, Any] = {}
    absent: list[Missing] = []
    warnings: list[str] = []
    while keys := [key for key in dict.fromkeys(keys) if key not in found and _label(key) not in sweep.run.pins]:
        found |= _fetch(sweep, keys)
        named = []
        for key in keys:
            if isinstance(found[key], Missing):
                absent.append(found[key])
            elif key[0] == TEMPLATE:
                named += keys_named_by(_checked(key[1], found[key], warnings))
        keys = named
    if absent:
        why = "; ".join(missing.why for missing in absent)
        raise InputError(why) if any(missing.for_good for missing in absent) else Absent(why)
    for key, content in found.items():
        _keep(sweep, key, content)
    for warning in warnings:
        sweep.warn(warning)


def refresh(sweep: Sweep) -> None:
    """For a resume: takes each template's fixes, and each ConfigMap as it is now, for the loops yet to start."""
    keys = [tuple(label.split("/", 2)) for label in sweep.run.pins]
    sweep.values.require(sweep.run.pins.values())
    for key, content in _fetch(sweep, keys).items():
        if isinstance(content, Missing):
            continue
        try:
            if key[0] == TEMPLATE:
                _checked(key[1], content, [])
                if shape_digest(content) != shape_digest(sweep.values.load(pinned(sweep, key))):
                    raise InputError(f"template {key[1]} has changed by more than a fix")
            _keep(sweep, key, content)
        except InputError as error:
            sweep.warn(f"{error}. This run keeps the version that it started with; a restart takes the new one")


def is_pinned(sweep: Sweep, key: ObjectKey) -> bool:
    return _label(key) in sweep.run.pins


def read_config_map(sweep: Sweep, source: ConfigMapSource, read: Callable[[bytes, str, ListSettings], Parsed]) -> Any:
    key = (CONFIG_MAP, source.name, source.key)
    pin(sweep, [key])
    try:
        parsed = sweep.values.parsed(pinned(sweep, key), _reader(source.model_dump_json(by_alias=True), read))
    except InputError as error:
        raise InputError(f"ConfigMap {source.name}: {error}") from None
    for note in parsed.notes:
        sweep.warn(f"ConfigMap {source.name}: {note}")
    return parsed.value


@lru_cache(maxsize=256)
def _reader(source_text: str, read: Callable[[bytes, str, ListSettings], Parsed]) -> Callable[[str], Parsed]:
    """Always the same function for one source, since parsed values are cached by their parser."""
    source = ConfigMapSource.model_validate(json.loads(source_text))
    return lambda text: read(base64.b64decode(json.loads(text)), source.key, source)


def pinned(sweep: Sweep, key: ObjectKey) -> Stored:
    return sweep.run.pins[_label(key)]


def read_template(text: str) -> TemplateSpec:
    return parse(TemplateSpec, json.loads(text))


def _label(key: ObjectKey) -> str:
    return "/".join(key)


def _fetch(sweep: Sweep, keys: list[ObjectKey]) -> dict[ObjectKey, Any]:
    if unread := [key for key in keys if key not in sweep.facts.objects]:
        raise Need(objects=unread)
    return {key: sweep.facts.objects[key] for key in keys}


def _checked(name: str, raw: Any, warnings: list[str]) -> TemplateSpec:
    try:
        checked = check_template(raw)
    except InvalidSpec as error:
        raise InputError(f"template {name} is invalid: {error}") from None
    warnings += (f"template {name}: {warning}" for warning in checked.warnings)
    return checked.spec


def _keep(sweep: Sweep, key: ObjectKey, content: Any) -> None:
    sweep.run.pins[_label(key)] = sweep.store(content if key[0] == TEMPLATE else base64.b64encode(content).decode())
