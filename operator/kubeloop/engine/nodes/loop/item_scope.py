"""Builds the Scope of one item of a loop: its address, its `iteration` variable and its previous outcome."""

from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Reason
from kubeloop.engine.resume import is_current, was_skipped_by_break
from kubeloop.engine.scope import Scope
from kubeloop.engine.state import result_log
from kubeloop.engine.state.item_list import item_at
from kubeloop.engine.state.model import LoopState, Stop
from kubeloop.engine.state.results import item_output
from kubeloop.expressions.lazy import LazyMap
from kubeloop.expressions.variable_fields import FIELDS


def item_scope(loop: LoopState, index: int, outer: Scope, stop: Stop | None, *, is_failing: bool) -> Scope:
    ctx = outer.ctx
    length = loop.items.count if loop.items else -1
    batch_start = loop.batch.start if loop.batch else index

    def read(field: str) -> Any:
        match field:
            case "index":
                return index
            case "length":
                return length
            case "item":
                return item_at(loop.items, index, ctx.values) if loop.items else None
            case "previous":
                record = result_log.get(loop.records, batch_start - 1, ctx.values) if batch_start else None
                return item_output(record, ctx.values) if is_current(record, loop) else None
        return {"number": index + 1, "first": index == 0, "last": index == length - 1, "parent": outer.iteration}[field]

    previous = outer.previous.for_item(loop, index, ctx.values)
    is_past_break = loop.break_hit or was_skipped_by_break(loop, previous)
    return replace(
        outer,
        address=outer.address.item(index, loop.list_version),
        previous=previous,
        iteration=LazyMap(FIELDS["iteration"], read),
        stop=stop,
        skip_reason=Reason.UPSTREAM_FAILED if is_failing else Reason.BREAK if is_past_break else None,
    )
