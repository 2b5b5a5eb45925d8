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
from kubeloop.spec.validation.context import Sight
from kubeloop.spec.validation.packs import check_packing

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


def check_object_name(name: str, sight: Sight) -> None:
    if not is_dynamic(name) and not OBJECT_NAME.fullmatch(name):
        sight.refuse(f"{name!r} {NOT_AN_OBJECT_NAME}")


def check_loop(step: Step, written: dict[str, Any], sight: Sight) -> Sight:
    """Returns what the step's body sees."""
    is_a = {"forEach loops": step.for_each is not None, "while loops": step.while_ is not None, "loops": step.is_loop}
    for kind, fields in _ONLY_FOR.items():
        for field in fields:
            if not is_a[kind] and written.get(field) not in (None, False):
                sight.at(field).refuse(f"{field} is only valid on {kind}")
    if step.parallel_items and step.for_each is None:
        sight.at("parallelItems").refuse(PARALLEL_ITEMS_WITHOUT_LOOP)
    if isinstance(step.max_concurrent, int) and step.max_concurrent < 0:
        sight.at("maxConcurrent").refuse(NEGATIVE_LIMIT)
    if not step.is_loop:
        return sight
    body = sight.seeing("index", "iteration", "item")
    if step.for_each is None:
        body = replace(body, roots=body.roots - {"item"})
        body.at("while").condition(step.while_)
        body.at("interval").duration(step.interval)
        body.at("maxIterations").integer(step.max_iterations, least=1)
    else:
        if step.while_ is not None:
            sight.at("while").refuse("give `forEach` or `while`, not both")
        item = _check_source(step.for_each, sight.at("forEach"))
        body = body.knowing("item", item)
        _check_length(step, step.for_each, sight.at("forEach"))
        _check_batching(step, step.for_each, sight)
        if step.items_per_job is not None:
            check_packing(step, sight)
    body.seeing("result").knowing("result", comparisons.of_result(step)).at("breakWhen").condition(step.break_when)
    _check_tolerance(step, sight)
    return body


def _check_source(source: ForEach, sight: Sight) -> comparisons.Samples:
    """Returns samples of its items."""
    before = len(sight.problems)
    if sum(given is not None for given in (source.items, source.range, source.matrix, source.config_map)) != 1:
        sight.refuse("give exactly one of items, range, matrix and configMap")
    sight.at("items").value_of_type(source.items, "a list")
    if source.range:
        for bound, value in source.range.raw().items():
            sight.at("range", bound).value_of_type(value, "an integer")
        if source.range.step == 0:
            sight.at("range", "step").refuse("must not be 0")
    if isinstance(source.matrix, dict):
        if not source.matrix:
            sight.at("matrix").refuse("must not be empty: give each name a list")
        for name, axis in source.matrix.items():
            sight.at("matrix", name).value_of_type(axis if isinstance(axis, list | str) else "", "a list")
    else:
        sight.at("matrix").value_of_type(source.matrix, "a map of lists")
    if found := source.config_map:
        sight.at("configMap").value({"name": found.name, "key": found.key})
        check_config_map(found, sight.at("configMap"))
        if not (found.format or is_dynamic(found.key) or format_for(found.key)):
            sight.at("configMap", "format").refuse(f"the key's extension names no format: give {', '.join(FORMATS)}")
    item = comparisons.of_item(source, sight.known) if len(sight.problems) == before else None
    sight.seeing("item").knowing("item", item).at("where").condition(source.where)
    return item


def check_config_map(source: ConfigMapSource, sight: Sight) -> None:
    check_object_name(source.name, sight.at("name"))
    for field in sorted(source.raw().keys() - {"name", "key"}):
        if is_dynamic(source.raw()[field]):
            sight.at(field).refuse("takes no expression")
    if source.format or not is_dynamic(source.key):
        sight.attempt(lambda: check_settings(source, source.format or format_for(source.key)))


def _check_length(step: Step, source: ForEach, sight: Sight) -> None:
    count, limit = 0, MAX_ITEMS if source.where or step.parallel_items else MAX_RANGE
    match source:
        case ForEach(range=Range(start=int(start), stop=int(stop), step=int(stride))) if stride:
            count = -((start - stop) // stride)
        case ForEach(matrix=dict(axes)):
            count = math.prod(len(axis) if isinstance(axis, list) else 1 for axis in axes.values())
    if count > limit:
        sight.refuse_new_runs(too_many_items(count, limit))


def too_many_items(count: int, limit: int) -> str:
    return f"{count:,} items are more than the limit of {limit:,}: split them over loops"


def _check_batching(step: Step, source: ForEach, sight: Sight) -> None:
    if step.parallel and step.parallel_items:
        sight.at("parallelItems").refuse(
            "give `parallel` (all items form one batch) or `parallelItems` (each item's own field decides), not both"
        )
    if step.max_concurrent is not None and not (step.parallel or step.parallel_items):
        sight.at("maxConcurrent").refuse(
            "maxConcurrent only limits, and these items run singly: add `parallel: true` or `parallelItems: true`"
        )
    sight.at("maxConcurrent").value_of_type(step.max_concurrent, "an integer")
    if step.parallel_items and isinstance(source.items, list):
        flags = {at: item["parallel"] for at, item in enumerate(source.items) if has_parallel_field(item)}
        for at, flag in flags.items():
            if not isinstance(flag, bool | None) and not is_dynamic(flag):
                sight.at("forEach", "items", at, "parallel").refuse("must be true or false, without quotes")
        if source.items and not flags and not is_dynamic(source.items):
            sight.at("parallelItems").warn(NO_PARALLEL_FIELD)


def has_parallel_field(item: Any) -> bool:
    return isinstance(item, dict) and "parallel" in item


def _check_tolerance(step: Step, sight: Sight) -> None:
    if step.continue_on_error and (step.tolerate is not None or step.on_failure):
        sight.at("continueOnError").refuse(
            'on a loop it means tolerate: "100%", so it cannot stand beside `tolerate` or `onFailure`. '
            "To go on after a failed loop, nest the loop in a step that has continueOnError"
        )
    if is_dynamic(step.tolerate):
        sight.at("tolerate").value(step.tolerate)
    elif step.tolerate is not None and not is_tolerance(step.tolerate):
        sight.at("tolerate").refuse('must be a count such as 3, or a share such as "10%"')
    elif step.while_ is not None and isinstance(step.tolerate, str) and step.tolerate != "100%":
        sight.at("tolerate").refuse("a `while` has no length to take a share of: give a count")


def is_tolerance(value: Any) -> bool:
    return bool(PERCENTAGE.fullmatch(value)) if isinstance(value, str) else type(value) is int and value >= 0
