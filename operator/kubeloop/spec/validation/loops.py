"""Checks the fields that make a step a loop."""

import math
import re
from dataclasses import replace
from typing import Any

from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.steps import NEGATIVE_LIMIT, PARALLEL_ITEMS_WITHOUT_LOOP, ForEach, Range, Step
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.formats.lists import FORMATS, check_settings, format_for
from kubeloop.limits import MAX_ITEMS, MAX_RANGE
from kubeloop.spec.validation import comparisons
from kubeloop.spec.validation.context import ValidationContext
from kubeloop.spec.validation.packs import check_packing
from kubeloop.spec.validation.storage import check_result_is_uploaded_last, check_storage_source

PERCENTAGE = re.compile(r"(100|[0-9]{1,2}(\.[0-9]{1,6})?)%")
OBJECT_NAME = re.compile(r"(?=.{1,253}\Z)[a-z0-9]([-a-z0-9.]*[a-z0-9])?")
NOT_AN_OBJECT_NAME = "is not the name of a Kubernetes object: use lower-case letters, digits, `-` and `.`"
NO_PARALLEL_FIELD = (
    "no item has a `parallel` field, so all run one at a time. To run all together, use `parallel: true`"
)

_ONLY_FOR = {
    "forEach loops": ("parallel", "maxConcurrent", "itemsPerJob"),
    "while loops": ("interval", "maxIterations"),
    "loops": ("tolerate", "afterBatch", "breakWhen"),
}


def check_object_name(name: str, ctx: ValidationContext) -> None:
    if not is_dynamic(name) and not OBJECT_NAME.fullmatch(name):
        ctx.refuse(f"{name!r} {NOT_AN_OBJECT_NAME}")


def check_loop(step: Step, written: dict[str, Any], ctx: ValidationContext) -> ValidationContext:
    """Returns the context for the step's body, in which the loop's variables can be read."""
    is_a = {"forEach loops": step.for_each is not None, "while loops": step.while_ is not None, "loops": step.is_loop}
    for kind, fields in _ONLY_FOR.items():
        for field in fields:
            if not is_a[kind] and written.get(field) not in (None, False):
                ctx.at(field).refuse(f"{field} is only valid on {kind}")
    if step.parallel_items and step.for_each is None:
        ctx.at("parallelItems").refuse(PARALLEL_ITEMS_WITHOUT_LOOP)
    if isinstance(step.max_concurrent, int) and step.max_concurrent < 0:
        ctx.at("maxConcurrent").refuse(NEGATIVE_LIMIT)
    if step.is_worker and step.for_each is None:
        ctx.at("run", "worker").refuse("needs `forEach` on the same step, whose items the worker reads")
    if not step.is_loop:
        return ctx
    body = ctx.with_roots("index", "iteration", "item")
    if step.for_each is None:
        body = replace(body, roots=body.roots - {"item"})
        body.at("while").check_condition(step.while_)
        body.at("interval").check_duration(step.interval)
        body.at("maxIterations").check_integer(step.max_iterations, least=1)
    else:
        if step.while_ is not None:
            ctx.at("while").refuse("give `forEach` or `while`, not both")
        item = _check_source(step.for_each, ctx.at("forEach"))
        body = body.with_samples("item", item)
        _check_length(step, step.for_each, ctx.at("forEach"))
        if step.run is not None:
            check_result_is_uploaded_last(step.for_each, step.run, ctx.at("forEach"))
        _check_batching(step, step.for_each, ctx)
        if step.items_per_job is not None or step.is_worker:
            check_packing(step, ctx)
    body.with_roots("result").with_samples("result", comparisons.samples_of_result(step)).at(
        "breakWhen"
    ).check_condition(step.break_when)
    _check_tolerance(step, ctx)
    return body


def _check_source(source: ForEach, ctx: ValidationContext) -> comparisons.Samples:
    """Returns samples of the source's items."""
    before = len(ctx.problems)
    if len(source.raw().keys() & {"items", "range", "matrix", "configMap", "file", "objects"}) != 1:
        ctx.refuse("give exactly one of items, range, matrix, configMap, file and objects")
    check_storage_source(source, ctx)
    ctx.at("items").check_value_of_type(source.items, "a list")
    if source.range:
        for bound, value in source.range.raw().items():
            ctx.at("range", bound).check_value_of_type(value, "an integer")
        if source.range.step == 0:
            ctx.at("range", "step").refuse("must not be 0")
    if isinstance(source.matrix, dict):
        if not source.matrix:
            ctx.at("matrix").refuse("must not be empty: give each name a list")
        for name, axis in source.matrix.items():
            ctx.at("matrix", name).check_value_of_type(axis if isinstance(axis, list | str) else "", "a list")
    else:
        ctx.at("matrix").check_value_of_type(source.matrix, "a map of lists")
    if config_map := source.config_map:
        ctx.at("configMap").check_value({"name": config_map.name, "key": config_map.key})
        check_config_map(config_map, ctx.at("configMap"))
        if not (config_map.format or is_dynamic(config_map.key) or format_for(config_map.key)):
            ctx.at("configMap", "format").refuse(f"the key's extension names no format: give {', '.join(FORMATS)}")
    item = comparisons.samples_of_item(source, ctx.all_samples) if len(ctx.problems) == before else None
    ctx.with_roots("item").with_samples("item", item).at("where").check_condition(source.where)
    return item


def check_config_map(source: ConfigMapSource, ctx: ValidationContext) -> None:
    check_object_name(source.name, ctx.at("name"))
    for field in sorted(source.raw().keys() - {"name", "key"}):
        if is_dynamic(source.raw()[field]):
            ctx.at(field).refuse("takes no expression")
    if source.format or not is_dynamic(source.key):
        ctx.try_check(lambda: check_settings(source, source.format or format_for(source.key)))


def _check_length(step: Step, source: ForEach, ctx: ValidationContext) -> None:
    count, limit = 0, MAX_ITEMS if source.where or step.parallel_items else MAX_RANGE
    match source:
        case ForEach(range=Range(start=int(start), stop=int(stop), step=int(stride))) if stride:
            count = -((start - stop) // stride)
        case ForEach(matrix=dict(axes)):
            count = math.prod(len(axis) if isinstance(axis, list) else 1 for axis in axes.values())
    if count > limit:
        ctx.refuse_new_runs(too_many_items(count, limit))


def too_many_items(count: int, limit: int) -> str:
    return f"{count:,} items are more than the limit of {limit:,}: split them over loops"


def _check_batching(step: Step, source: ForEach, ctx: ValidationContext) -> None:
    if step.parallel and step.parallel_items:
        ctx.at("parallelItems").refuse(
            "give `parallel` (all items form one batch) or `parallelItems` (each item's own field decides), not both"
        )
    if step.max_concurrent is not None and not (step.parallel or step.parallel_items):
        ctx.at("maxConcurrent").refuse(
            "maxConcurrent only limits, and these items run singly: add `parallel: true` or `parallelItems: true`"
        )
    ctx.at("maxConcurrent").check_value_of_type(step.max_concurrent, "an integer")
    if step.parallel_items and isinstance(source.items, list):
        flags = {at: item["parallel"] for at, item in enumerate(source.items) if has_parallel_field(item)}
        for at, flag in flags.items():
            if not isinstance(flag, bool | None) and not is_dynamic(flag):
                ctx.at("forEach", "items", at, "parallel").refuse("must be true or false, without quotes")
        if source.items and not flags and not is_dynamic(source.items):
            ctx.at("parallelItems").warn(NO_PARALLEL_FIELD)


def has_parallel_field(item: Any) -> bool:
    return isinstance(item, dict) and "parallel" in item


def _check_tolerance(step: Step, ctx: ValidationContext) -> None:
    if step.continue_on_error and (step.tolerate is not None or step.on_failure):
        ctx.at("continueOnError").refuse(
            'on a loop it means tolerate: "100%", so it cannot stand beside `tolerate` or `onFailure`. '
            "To go on after a failed loop, nest the loop in a step that has continueOnError"
        )
    if is_dynamic(step.tolerate):
        ctx.at("tolerate").check_value(step.tolerate)
    elif step.tolerate is not None and not is_tolerance(step.tolerate):
        ctx.at("tolerate").refuse('must be a count such as 3, or a share such as "10%"')
    elif step.while_ is not None and isinstance(step.tolerate, str) and step.tolerate != "100%":
        ctx.at("tolerate").refuse("a `while` has no length to take a share of: give a count")


def is_tolerance(value: Any) -> bool:
    return bool(PERCENTAGE.fullmatch(value)) if isinstance(value, str) else type(value) is int and value >= 0
