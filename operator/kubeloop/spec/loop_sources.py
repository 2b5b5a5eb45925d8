"""Turns the source of a forEach into its items, before they are filtered or stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.steps import ForEach
from kubeloop.errors import InputError
from kubeloop.expressions.cel import type_name
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import as_list, render, render_integer, render_list, render_text, why_null
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME

ReadConfigMap = Callable[[ConfigMapSource], Any]


@dataclass(frozen=True)
class Source:
    """The items of a forEach. `at(index)` gives one item."""

    count: int
    at: Callable[[int], Any]
    # At most one of these is set. A range (start, step) or the axes of a matrix give the items without listing them.
    range: tuple[int, int] | None = None
    axes: dict[str, list[Any]] | None = None
    listed: list[Any] | None = None


def source_of(for_each: ForEach, variables: Variables, read_config_map: ReadConfigMap) -> Source:
    if for_each.uses_storage:
        raise InputError("only a Job can read object storage")
    if bounds := for_each.range:
        start, stop, step = (
            render_integer(getattr(bounds, f), variables, f"range.{f}") for f in ("start", "stop", "step")
        )
        if step == 0:
            raise InputError("range.step must not be 0")
        if max(abs(start), abs(stop), abs(step)) >= 2**63:
            raise InputError("the bounds of a range must fit 64 bits")
        return Source(max(0, -((start - stop) // step)), lambda index: start + index * step, range=(start, step))
    if for_each.matrix is not None:
        axes = render(for_each.matrix, variables)
        if not isinstance(axes, dict) or not axes:
            kind = "empty" if axes == {} else type_name(axes) + why_null(for_each.matrix, variables)
            raise InputError(f"matrix must be a map of lists, and is {kind}")
        for name, axis in axes.items():
            as_list(axis, f"matrix.{name}", for_each.matrix, variables)
        return source_from(axes)
    if config_map := for_each.config_map:
        name, key = render_text(config_map.name, variables), render_text(config_map.key, variables)
        if not OBJECT_NAME.fullmatch(name):
            raise InputError(f"{name!r} {NOT_AN_OBJECT_NAME}")
        return source_from(
            as_list(read_config_map(config_map.model_copy(update={"name": name, "key": key})), key, key, variables)
        )
    return source_from(render_list(for_each.items, variables, "items"))


def source_from(value: list[Any] | dict[str, list[Any]]) -> Source:
    """The Source for a list, or for the axes of a matrix."""
    if isinstance(value, list):
        return Source(len(value), value.__getitem__, listed=value)
    return Source(math.prod(map(len, value.values())), partial(combination, value), axes=value)


def combination(axes: dict[str, list[Any]], index: int) -> dict[str, Any]:
    """The item of a matrix at `index`. The keys are in alphabetical order, and the last varies fastest."""
    item = {}
    for name in sorted(axes, reverse=True):
        index, position = divmod(index, len(axes[name]))
        item[name] = axes[name][position]
    return dict(reversed(item.items()))


def is_marked_parallel(item: Any) -> bool:
    """Whether the item has `parallel: true`, which `parallelItems` reads."""
    return isinstance(item, dict) and item.get("parallel") is True
