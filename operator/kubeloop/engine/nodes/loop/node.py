"""The node for `forEach` and `while`. It admits items in index order, one batch at a time, up to maxConcurrent.

Each iteration of a `while` is treated as a sequential item. LoopNode holds what the spec says, and a _LoopEvaluation
does the work of one evaluation on the loop's state.
"""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.steps import Step
from kubeloop.engine import resume, snapshots
from kubeloop.engine.errors import StepError
from kubeloop.engine.nodes.call import wait_for_object
from kubeloop.engine.nodes.group import SIBLING_FAILED
from kubeloop.engine.nodes.loop import listing, pack_size, start
from kubeloop.engine.nodes.loop.executor import ItemExecutor
from kubeloop.engine.nodes.loop.item_scope import item_scope
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state import index_set, result_log
from kubeloop.engine.state.item_list import item_at
from kubeloop.engine.state.model import (
    Batch,
    Checkpoint,
    LiveState,
    LoopState,
    Outcome,
    PackState,
    Record,
    add_checkpoint,
    summary_of,
)
from kubeloop.engine.state.results import result_of, results_of
from kubeloop.engine.times import show_time
from kubeloop.engine.variables import seconds_in, variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import expression
from kubeloop.expressions.interpolation import render_integer
from kubeloop.expressions.lazy import LazyMap
from kubeloop.expressions.variable_fields import FIELDS
from kubeloop.limits import MAX_ITEMS_AWAITING_LOCKS, MAX_LIVE_ITEMS
from kubeloop.spec.loop_sources import is_marked_parallel

DEFAULT_MAX_ITERATIONS = 100


@dataclass(frozen=True)
class LoopNode:
    step: Step
    place: str | None  # The loop's key in Controls.limits, which holds edits of maxConcurrent. None in a template.
    single_executor: ItemExecutor
    pack_executor: ItemExecutor | None
    after_batch: Node | None

    def advance(self, state: LoopState | None, scope: Scope) -> LoopState | Outcome:
        try:
            state = state or start.begin(self.step, scope)
            if state.items is not None and not state.items.frozen:
                if self.step.for_each is not None and self.step.for_each.uses_storage:
                    listed = listing.advance(state.items, self.step, scope)
                    if listed is None or listed.phase is not Phase.SUCCEEDED:
                        return listed or state
                if scope.stop:
                    return scope.cancelled()
                if not start.prepare(state, self.step, scope):
                    return state
        except snapshots.ObjectNotFound as not_found:
            assert state is not None
            return wait_for_object(not_found, scope) or state
        except InputError as error:
            return scope.failed(error)
        return _LoopEvaluation(self, state, scope).advance()


class _LoopEvaluation:
    """One evaluation of a loop whose list is frozen. It is also the LoopWindow that the executor is given."""

    def __init__(self, node: LoopNode, state: LoopState, scope: Scope) -> None:
        self.node, self.step, self.state, self.scope, self.ctx = node, node.step, state, scope, scope.ctx
        self.on_failure = node.step.on_failure or "cancel"
        uses_packs = scope.ctx.settings.packs or node.step.is_worker
        self.executor = node.pack_executor if node.pack_executor and uses_packs else node.single_executor
        self.pack_size = self.step.items_per_job if isinstance(self.step.items_per_job, int) else state.pack_size
        self.gathered: list[int] = []  # The items that have been admitted for the next pack, and not yet started.
        self.earlier_lock_waiters = scope.ctx.lock_waiters  # These are outside this loop.
        # `started_at` is when the item that is being advanced started.
        self.now = self.started_at = round(scope.ctx.now, 2)

    def advance(self) -> LoopState | Outcome:
        state = self.state
        # Advance the items in flight before admitting any, so that a failure among them holds back the rest.
        for index, item_state in list(state.live.items()):
            self._advance_item(index, item_state)
        while self._make_progress():
            pass
        if state.batch is None and self._is_over():
            return self._outcome()
        if state.failure is not None:
            self.ctx.actions.failures.append(state.failure.error)
        return state

    def _make_progress(self) -> bool:
        """Admits an item, starts a pack or closes a batch. Returns False if none of these is possible now."""
        state, batch = self.state, self.state.batch
        if batch is not None and batch.closing:
            return self._after_batch(batch)
        try:
            if not self._is_over() and (batch is None or (batch.number is not None and self._is_parallel())):
                return self._admit() or self._start_gathered()
        except InputError as error:
            self._fail(self.scope.failure(error), aborted=True)
            return True
        if self._start_gathered():
            return True
        if batch is None or state.live:
            return False
        batch.closing = True
        return True

    def _is_over(self) -> bool:
        """Whether no more items will start."""
        state = self.state
        if state.exhausted or (state.items is not None and state.cursor >= state.items.count):
            return True
        break_hit = state.break_hit or resume.is_at_previous_break(state)
        return self.is_failing() or break_hit or self.scope.stop is not None

    def is_failing(self) -> bool:
        """Whether a failure holds back the items that are left."""
        return self.state.failure is not None and (self.state.aborted or self.on_failure != "finish")

    def _is_parallel(self) -> bool:
        """Whether the next item may run together with its neighbours."""
        if self.step.parallel_items and self.state.items is not None:
            return is_marked_parallel(item_at(self.state.items, self.state.cursor, self.ctx.values))
        return self.step.parallel

    def _admit(self) -> bool:
        """Reuses or admits the next item, or finds that a `while` has ended. Returns False if the loop must wait."""
        state, ctx, index = self.state, self.ctx, self.state.cursor
        scope = self.scope_for(index)
        reused = scope.previous.reusable()
        joins_pack = bool(self.gathered) and not reused
        if not (reused or joins_pack):
            if not self._has_room():
                return False
            if (
                state.items is None
                and not resume.was_reached_before(state, index)
                and not self._iteration_is_due(scope)
            ):
                return state.exhausted
            ctx.check_storage_budget()
        if not (joins_pack or ctx.consume_budget()):
            return False
        if state.batch is None:
            parallel = self._is_parallel()
            state.batch = Batch(index, state.batches if parallel else None)
            state.batches += parallel
        state.cursor, state.next_iteration_at = index + 1, None
        if reused:
            state.batch.succeeded += 1
            return True
        resume.record_item_start(state, index, scope.previous)
        state.batch.ran_this_time = True
        if not self.gathered and self.step.sizes_its_packs and self.executor is not self.node.single_executor:
            self.pack_size = self._next_pack_size(index)
        self.gathered.append(index)
        if self.executor is self.node.single_executor or len(self.gathered) == self.pack_size:
            self._start_gathered()
        return True

    def _next_pack_size(self, index: int) -> int:
        state = self.state
        assert state.items is not None
        in_flight = sum(index_set.size_of(pack.todo) for pack in state.live.values() if isinstance(pack, PackState))
        slots = min(self._max_concurrent() or MAX_LIVE_ITEMS, self.ctx.max_jobs)
        # After a resume, many of the later items may have succeeded already.
        waiting = min(state.items.count - index, state.items.count - state.succeeded.count - in_flight)
        return pack_size.next_size(state.pace, max(waiting, 1), in_flight, slots)

    def _start_gathered(self) -> bool:
        gathered, self.gathered = self.gathered, []
        if gathered:
            self.ctx.run.live_items += 1
            self._advance_item(gathered[0], self.executor.begin(gathered, self))
        return bool(gathered)

    def _has_room(self) -> bool:
        """Whether the limits allow one more item or pack to start."""
        state, ctx = self.state, self.ctx
        limit = self._max_concurrent()
        if self.pack_size and self.executor is self.node.single_executor and state.items:
            # This backend uses no packs, so run as many items at once as there would have been packs.
            limit = min(limit or MAX_LIVE_ITEMS, -(-state.items.count // self.pack_size))
        if self.scope.suspended or 0 < limit <= len(state.live):
            return False
        if ctx.lock_waiters - self.earlier_lock_waiters >= MAX_ITEMS_AWAITING_LOCKS:
            return False
        # A loop may always have one item in flight. Otherwise outer items could fill the run's limits, and then wait
        # for ever for their inner loops.
        if state.live and (ctx.free_slots <= 0 or ctx.run.waits_for_slot):
            self.scope.note(f"more items wait for a Job slot: maxJobs is {ctx.max_jobs}")
            return False
        if state.live and ctx.run.live_items >= MAX_LIVE_ITEMS:
            self.scope.note(f"more items wait their turn: a run has at most {MAX_LIVE_ITEMS} in flight")
            return False
        return True

    def _max_concurrent(self) -> int:
        """The current limit, including any edit in mid-run. 0 means no limit."""
        original = self.step.max_concurrent or 0
        written = self.ctx.controls.limits.get(self.node.place or "", original)
        if written != self.state.limit[0]:
            try:
                limit = self._render_max_concurrent(written)
            except InputError as error:
                if written == original:
                    raise
                # The edit may read params or steps that only the next run will have.
                self.ctx.warn(self.scope.located(f"the edit of maxConcurrent is ignored in this run: {error}"))
                limit = self.state.limit[1] or self._render_max_concurrent(original)
            self.state.limit = (written, limit)
        return self.state.limit[1]

    def _render_max_concurrent(self, written: int | str) -> int:
        return min(render_integer(written, variables_in(self.scope), "maxConcurrent", least=0), MAX_LIVE_ITEMS)

    def _iteration_is_due(self, scope: Scope) -> bool:
        """Whether the next iteration of a `while` may start: its condition was true, and its `interval` has passed."""
        state, step, ctx = self.state, self.step, self.ctx
        if state.next_iteration_at is None:
            assert step.while_ is not None
            if not expression(step.while_).test(variables_in(scope)):
                state.exhausted = True
                return False
            limit = render_integer(
                step.max_iterations or DEFAULT_MAX_ITERATIONS, variables_in(scope), "maxIterations", least=1
            )
            if resume.counted_iterations(state) >= limit:
                advice = "raise maxIterations, or end the loop in its condition"
                raise StepError(Reason.MAX_ITERATIONS, f"`{step.while_}` is still true after {limit} passes: {advice}")
            if step.interval is None or state.cursor == 0:
                return True
            state.next_iteration_at = ctx.now + seconds_in(scope, step.interval)
        if not ctx.is_due(state.next_iteration_at):
            self.scope.note(f"pass {state.cursor + 1} starts at {show_time(state.next_iteration_at)}")
            return False
        return True

    def scope_for(self, index: int) -> Scope:
        state = self.state
        cancelling = state.failure is not None and (state.aborted or self.on_failure == "cancel")
        stop = self.scope.stop or (SIBLING_FAILED if cancelling else None)
        return item_scope(state, index, self.scope, stop, is_failing=self.is_failing())

    def spare_failures(self) -> int | None:
        max_failures = None if self.on_failure == "finish" else self.state.max_failures
        return None if max_failures is None else max(0, max_failures - self.state.failed.count)

    def _advance_item(self, index: int, item_state: LiveState | None) -> None:
        """Advances one item or pack. A pack moves in `state.live` to the index of the item that it has reached."""
        self.started_at = self.state.start_times.setdefault(index, self.now)
        reached = self.executor.advance(index, item_state, self)
        if reached is None or reached[0] != index:
            self.state.live.pop(index, None)
            del self.state.start_times[index]
        if reached is None:
            self.ctx.run.live_items -= 1
        else:
            self.state.live[reached[0]] = reached[1]
            self.state.start_times.setdefault(reached[0], self.now)

    def record(self, index: int, outcome: Outcome, scope: Scope) -> None:
        """Adds an item's outcome to the result log and the counts, and applies `tolerate` and `breakWhen`."""
        state, ctx, batch = self.state, self.ctx, self.state.batch
        assert batch is not None
        batch_position = None if batch.number is None else (batch.number, batch.start)
        times = (self.started_at, self.now)
        record = Record(outcome, state.rerun_count, batch_position, times)
        self.started_at = self.now  # The next item of a pack starts when this one ends.
        result_log.add(state.records, index, record, ctx.values, ctx.run.number)
        if outcome.phase is Phase.SUCCEEDED:
            index_set.add(state.succeeded, index)
            batch.succeeded += 1
            resume.record_item_success(state, outcome)
        elif outcome.phase is Phase.FAILED:
            index_set.add(state.failed, index)
            batch.failed += 1
            if state.max_failures is not None and state.failed.count > state.max_failures:
                self._fail(outcome)
        elif outcome.phase is Phase.SKIPPED:
            return
        else:
            state.cancelled += 1
            state.interrupted = True
            return
        if self.step.break_when is not None and not (state.break_hit or self.is_failing()):
            result_scope = replace(
                scope, extras={**scope.extras, "result": result_of(state, index, outcome, times, ctx.values)}
            )
            try:
                state.break_hit = expression(self.step.break_when).test(variables_in(result_scope))
            except InputError as error:
                self._fail(scope.failure(error), aborted=True)
            if state.break_hit and ctx.lock_waiters:
                ctx.reevaluate()

    def abort(self, cause: Outcome) -> None:
        self._fail(cause, aborted=True)

    def _fail(self, cause: Outcome, *, aborted: bool = False) -> None:
        """Marks the loop as failing. It keeps the first cause. `aborted` is for a failure that is not an item's."""
        state = self.state
        if state.failure is None or (aborted and not state.aborted):
            state.failure, state.aborted = state.failure or summary_of(cause), aborted
            self.ctx.reevaluate()

    def _after_batch(self, batch: Batch) -> bool:
        """Advances the batch's afterBatch steps. Once they have ended, adds a checkpoint and returns True."""
        state, ctx = self.state, self.ctx
        if self.node.after_batch is not None:
            scope = self._after_batch_scope(batch)
            result = scope.previous.reusable() or self.node.after_batch.advance(batch.after, scope)
            if not isinstance(result, Outcome):
                batch.after = result
                return False
            result_log.add(
                state.after_records, batch.start, Record(result, state.rerun_count), ctx.values, ctx.run.number
            )
            state.interrupted |= result.phase is Phase.CANCELLED
            resume.record_after_batch_end(state, result)
            if result.phase is Phase.FAILED:
                self._fail(result, aborted=True)
        if batch.ran_this_time:
            span = (batch.start, state.cursor)
            checkpoint = Checkpoint(ctx.now, batch.succeeded, batch.failed, batch.number, span)
            add_checkpoint(state.checkpoints, checkpoint, is_rerun=resume.was_reached_before(state, batch.start))
        state.batch = None
        return True

    def _after_batch_scope(self, batch: Batch) -> Scope:
        state, values = self.state, self.ctx.values

        def read(field: str) -> Any:
            return (
                batch.number if field == "index" else results_of(state, batch.start, state.cursor, values, ended=True)
            )

        address = self.scope.address.after_batch(batch.start, state.cursor - 1, state.list_version)
        scope = self.scope.hook_scope(address, self.scope.previous.for_after_batch(state, batch, values))
        return replace(scope, extras={**scope.extras, "batch": LazyMap(FIELDS["batch"], read)})

    def _outcome(self) -> Outcome:
        state, ctx = self.state, self.ctx
        state.break_hit |= resume.is_at_previous_break(state)
        complete = state.exhausted or state.break_hit or (state.items is not None and state.cursor >= state.items.count)
        if state.failure is not None:
            outcome = summary_of(state.failure)
            if state.failed.count == 1 and self.step.tolerate and state.max_failures == 0:
                outcome.error += f" (tolerate: {self.step.tolerate} comes to no whole item)"
            elif state.failed.count > 1 and not (state.aborted and state.failed.count <= (state.max_failures or 0)):
                allowed = f", and {state.max_failures} may" if state.max_failures else ""
                outcome.error += f" ({state.failed.count} items failed{allowed})"
        elif state.interrupted or not complete:
            outcome = Outcome(Phase.CANCELLED, self.scope.cancelled().reason)
        else:
            outcome = Outcome(Phase.SUCCEEDED)
        for records in (state.records, state.after_records):
            result_log.close(records, ctx.values, ctx.run.number)
        state.failure = None
        outcome.loop = state
        resume.record_loop_end(outcome, state)
        return outcome
