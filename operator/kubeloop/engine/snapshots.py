"""Copies templates and ConfigMap keys into the run, so that editing or deleting them does not affect the run."""

import base64
import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from kubeloop.api.kinds import Definition, TemplateSpec
from kubeloop.api.lists import ConfigMapSource, ListSettings
from kubeloop.engine.context import EvalContext
from kubeloop.engine.facts import FetchRequired, Missing, ObjectKey
from kubeloop.engine.state.model import ValueRef
from kubeloop.errors import InputError, InvalidSpec
from kubeloop.formats.lists import Parsed
from kubeloop.spec import external_refs
from kubeloop.spec.diff import structure_hash
from kubeloop.spec.validation import check_template, parse

TEMPLATE, CONFIG_MAP = "WorkflowTemplate", "ConfigMap"
POLL_SECONDS = 2.0  # How often to look again for an object that does not exist.


class ObjectNotFound(Exception):
    """A template or a ConfigMap key that the spec names does not exist yet. The message says which."""


def keys_named_by(spec: Definition) -> list[ObjectKey]:
    templates: list[ObjectKey] = [(TEMPLATE, name) for _, name, _ in external_refs.named_templates(spec)]
    sources = [*(source for _, source in external_refs.named_lists(spec)), *external_refs.params_from(spec).values()]
    return templates + [(CONFIG_MAP, source.name, source.key) for source in sources]


def take(ctx: EvalContext, keys: list[ObjectKey]) -> None:
    """Takes a snapshot of these objects, and of every object that they name. If one is missing, it takes none."""
    found: dict[ObjectKey, Any] = {}
    absent: list[Missing] = []
    warnings: list[str] = []
    while keys := [key for key in dict.fromkeys(keys) if key not in found and _label(key) not in ctx.run.snapshots]:
        found |= _fetch(ctx, keys)
        named = []
        for key in keys:
            if isinstance(found[key], Missing):
                absent.append(found[key])
            elif key[0] == TEMPLATE:
                named += keys_named_by(_checked(ctx, key[1], found[key], warnings))
        keys = named
    if absent:
        why = "; ".join(missing.why for missing in absent)
        raise InputError(why) if any(missing.is_permanent for missing in absent) else ObjectNotFound(why)
    for key, content in found.items():
        _store_snapshot(ctx, key, content)
    for warning in warnings:
        ctx.warn(warning)


def refresh(ctx: EvalContext) -> None:
    """Updates the snapshots for a resume that an annotation asked for. A resume by a fix keeps them as they are.

    A template is updated only if its change is a fix. A ConfigMap key is always updated, which affects the loops that
    have yet to start or that run again in full. A deleted object keeps its snapshot.
    """
    keys = [tuple(label.split("/", 2)) for label in ctx.run.snapshots]
    ctx.values.require(ctx.run.snapshots.values())
    for key, content in _fetch(ctx, keys).items():
        if isinstance(content, Missing):
            continue
        try:
            if key[0] == TEMPLATE:
                _checked(ctx, key[1], content, [])
                if structure_hash(content) != structure_hash(ctx.values.load(get(ctx, key))):
                    raise InputError(f"template {key[1]} has changed by more than a fix")
            _store_snapshot(ctx, key, content)
        except InputError as error:
            ctx.warn(f"{error}. This run keeps the version that it started with; a restart takes the new one")


def has_snapshot(ctx: EvalContext, key: ObjectKey) -> bool:
    return _label(key) in ctx.run.snapshots


def read_config_map(
    ctx: EvalContext, source: ConfigMapSource, read: Callable[[bytes, str, ListSettings], Parsed]
) -> Any:
    """Parses the snapshot of a ConfigMap key with `read`. It takes the snapshot first if the run has none."""
    key = (CONFIG_MAP, source.name, source.key)
    take(ctx, [key])
    try:
        parsed = ctx.values.parsed(get(ctx, key), _reader(source.model_dump_json(by_alias=True), read))
    except InputError as error:
        raise InputError(f"ConfigMap {source.name}: {error}") from None
    for note in parsed.notes:
        ctx.warn(f"ConfigMap {source.name}: {note}")
    return parsed.value


@lru_cache(maxsize=256)
def _reader(source_text: str, read: Callable[[bytes, str, ListSettings], Parsed]) -> Callable[[str], Parsed]:
    """Returns the same function for the same source, because ValueStore caches a parsed value by its parser."""
    source = ConfigMapSource.model_validate(json.loads(source_text))
    return lambda text: read(base64.b64decode(json.loads(text)), source.key, source)


def get(ctx: EvalContext, key: ObjectKey) -> ValueRef:
    return ctx.run.snapshots[_label(key)]


def read_template(text: str) -> TemplateSpec:
    return parse(TemplateSpec, json.loads(text))


def _label(key: ObjectKey) -> str:
    return "/".join(key)


def _fetch(ctx: EvalContext, keys: list[ObjectKey]) -> dict[ObjectKey, Any]:
    if unread := [key for key in keys if key not in ctx.facts.objects]:
        raise FetchRequired(objects=unread)
    return {key: ctx.facts.objects[key] for key in keys}


def _checked(ctx: EvalContext, name: str, raw: Any, warnings: list[str]) -> TemplateSpec:
    try:
        checked = check_template(raw, ctx.evaluator)
    except InvalidSpec as error:
        raise InputError(f"template {name} is invalid: {error}") from None
    warnings += (f"template {name}: {warning}" for warning in checked.warnings)
    return checked.spec


def _store_snapshot(ctx: EvalContext, key: ObjectKey, content: Any) -> None:
    ctx.run.snapshots[_label(key)] = ctx.store(content if key[0] == TEMPLATE else base64.b64encode(content).decode())
