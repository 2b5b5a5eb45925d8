"""Filters the list of a forEach and freezes it, which means storing it in pages so that it cannot change."""

from functools import partial
from typing import Any

from kubeloop.api.constants import Reason
from kubeloop.api.steps import ForEach
from kubeloop.engine import snapshots
from kubeloop.engine.context import WORK_PER_DECISION
from kubeloop.engine.errors import StepError
from kubeloop.engine.nodes.loop import listing
from kubeloop.engine.scope import Scope
from kubeloop.engine.state import item_list
from kubeloop.engine.state.model import ItemList
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import expression, type_name
from kubeloop.expressions.interpolation import expressions_in, why_null
from kubeloop.formats.lists import read_list
from kubeloop.limits import MAX_ITEMS, MAX_RANGE
from kubeloop.spec.loop_sources import source_from, source_of
from kubeloop.spec.validation.loops import NO_PARALLEL_FIELD, has_parallel_field, too_many_items

ITEMS_PER_SLICE = 20_000  # The most items that one decision copies.
_TESTS_AT_ONCE = 500


def freeze(items: ItemList, for_each: ForEach, parallel_items: bool, scope: Scope) -> None:
    """Freezes the next slice of the list. A long list takes several decisions, and the last sets `items.frozen`."""
    ctx = scope.ctx
    if not ctx.consume_budget():
        return
    if for_each.uses_storage:
        source = listing.source_of(items, for_each, scope)
    elif items.source is None:
        source = source_of(for_each, variables_in(scope), partial(snapshots.read_config_map, ctx, read=read_list))
    else:
        source = source_from(ctx.values.load(items.source))
    if (source.range or source.axes) and for_each.where is None and not parallel_items:
        # Each item can be computed from its index, so no item is stored.
        _check_length(source.count, MAX_RANGE)
        items.count, items.range = source.count, source.range
        items.axes = ctx.store(source.axes) if source.axes else None
    else:
        _check_length(source.count, MAX_ITEMS)
        candidates = [
            source.at(index) for index in range(items.scanned, min(items.scanned + ITEMS_PER_SLICE, source.count))
        ]
        if (kept := _filtered(candidates, items, for_each, scope)) is not None:
            if parallel_items:
                items.has_parallel_field |= _check_parallel_fields(kept, items.count)
            if None in kept and (cause := why_null(for_each.items, variables_in(scope))):
                scope.warn(
                    "its list has null items,", f"{cause.removeprefix(', ')}: `where: item != null` leaves them out"
                )
            item_list.append(items, kept, ctx.values, ctx.run.number)
            items.scanned, items.where_results = items.scanned + len(candidates), ""
            ctx.check_storage_budget()
        if items.scanned < source.count:
            written = [for_each.items, for_each.matrix]
            if items.source is None and not all(found.is_path for found in expressions_in(written)):
                # Store the computed list, because CEL may give the keys of a map in another order next time.
                items.source = ctx.store(source.axes or source.listed)
            if for_each.where is not None:
                scope.note(f"testing `where` on {source.count:,} items")
            ctx.consume_budget(WORK_PER_DECISION)  # Leave the next slice to the next decision.
            ctx.wake(ctx.now)
            return
    if parallel_items and items.count and not items.has_parallel_field:
        ctx.warn(scope.located(NO_PARALLEL_FIELD))
    items.frozen, items.source, items.listings = True, None, []


def _filtered(candidates: list[Any], items: ItemList, for_each: ForEach, scope: Scope) -> list[Any] | None:
    """The candidates that pass `where` and skipUpToDate, or None if the decision runs out of time first.

    The results so far are kept in the state. A slice is stored only when it is complete, so that the chunks of the list
    are the same however fast the machine is.
    """
    where, needs_work = for_each.where, listing.needs_work(items, for_each, scope)
    if where is None and needs_work is None:
        return candidates
    while (done := len(items.where_results)) < len(candidates):
        if where is None:
            matches = [True] * min(len(candidates) - done, _TESTS_AT_ONCE)
        else:
            matches = expression(where).test_some(candidates[done:], variables_in(scope), items.scanned + done)
        if needs_work is not None:
            matches = [match and needs_work(candidates[done + at]) for at, match in enumerate(matches)]
        items.where_results += "".join("01"[match] for match in matches)
        if len(items.where_results) < len(candidates) and scope.ctx.facts.is_overdue():
            return None
    return [item for item, match in zip(candidates, items.where_results, strict=True) if match == "1"]


def _check_length(count: int, limit: int) -> None:
    if count > limit:
        raise StepError(Reason.LIMIT, too_many_items(count, limit))


def _check_parallel_fields(candidates: list[Any], first: int) -> bool:
    """Validates the `parallel` field of each item, and returns whether any item has that field."""
    flags = {first + at: item["parallel"] for at, item in enumerate(candidates) if has_parallel_field(item)}
    for index, flag in flags.items():
        if not isinstance(flag, bool | None):
            raise InputError(f"`parallel` of item {index} must be true or false, and is {type_name(flag)}")
    return bool(flags)
