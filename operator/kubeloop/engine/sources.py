"""Freezes the list of a forEach."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from kubeloop.api.names import Reason
from kubeloop.api.steps import ForEach
from kubeloop.engine import items as stored_items
from kubeloop.engine import pins
from kubeloop.engine.names import names_in
from kubeloop.engine.scope import Scope
from kubeloop.engine.state import Items
from kubeloop.engine.sweep import WORK_PER_PASS, StepError, Sweep
from kubeloop.language.errors import InputError
from kubeloop.language.expressions import expression, type_name
from kubeloop.language.limits import MAX_ITEMS, MAX_RANGE
from kubeloop.language.lists import Parsed, read_list
from kubeloop.language.sources import source_of
from kubeloop.language.validation.loops import NO_PARALLEL_FIELD, has_parallel_field

# Above what one CEL `map` can give, whose order may differ in another process: such a list freezes in one pass.
SLICE = 20_000


def freeze(items: Items, for_each: ForEach, by_flag: bool, scope: Scope) -> None:
    """Goes on freezing. A long list takes several passes, and is done when `items.frozen` is set."""
    sweep = scope.sweep
    if not sweep.spend():
        return
    source = source_of(for_each, names_in(scope), partial(_from_config_map, sweep))
    if (source.range or source.axes) and for_each.where is None and not by_flag:
        _check_length(source.count, MAX_RANGE)
        items.count, items.range = source.count, source.range
        items.axes = sweep.store(source.axes) if source.axes else None
    else:
        _check_length(source.count, MAX_ITEMS)
        some = [source.at(index) for index in range(items.scanned, min(items.scanned + SLICE, source.count))]
        first, items.scanned = items.scanned, items.scanned + len(some)
        if for_each.where is not None:
            some = expression(for_each.where).select(some, names_in(scope), first)
        if by_flag:
            items.flagged |= _check_flags(some, items.count)
        stored_items.append(items, some, sweep.values, sweep.run.number)
        sweep.check_budget()
        if items.scanned < source.count:
            sweep.spend(WORK_PER_PASS)
            sweep.wake(sweep.now)
            return
    if by_flag and items.count and not items.flagged:
        sweep.warn(scope.located(NO_PARALLEL_FIELD))
    items.frozen = True


def _from_config_map(sweep: Sweep, name: str, key: str, list_format: str | None) -> Any:
    pins.pin(sweep, [(pins.CONFIG_MAP, name, key)])
    try:
        parsed = sweep.values.parsed(pins.pinned(sweep, (pins.CONFIG_MAP, name, key)), _list_reader(key, list_format))
    except InputError as error:
        raise InputError(f"ConfigMap {name}: {error}") from None
    for note in parsed.notes:
        sweep.warn(f"ConfigMap {name}: {note}")
    return parsed.value


@lru_cache(maxsize=256)
def _list_reader(key: str, list_format: str | None) -> Callable[[str], Parsed]:
    return lambda text: read_list(pins.read_bytes(text), key, list_format)


def _check_length(count: int, limit: int) -> None:
    if count > limit:
        raise StepError(Reason.LIMIT, f"{count:,} items are more than the limit of {limit:,}: split them over loops")


def _check_flags(some: list[Any], first: int) -> bool:
    flags = {first + at: item["parallel"] for at, item in enumerate(some) if has_parallel_field(item)}
    for index, flag in flags.items():
        if not isinstance(flag, bool | None):
            raise InputError(f"`parallel` of item {index} must be true or false, and is {type_name(flag)}")
    return bool(flags)
