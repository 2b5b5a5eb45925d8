"""Decides what is reused, and what runs again, when a run is resumed or a step is retried.

To resume, the engine evaluates the whole tree again from the start. Each node is handed a `Previous`, which holds the
outcome that the same node had last time. A parent asks `Previous.reusable()` before it starts a child. If that gives
an outcome, the parent takes it as the child's result, and the child does not run.

A resume is asked for by the retry annotation, by the retry-step annotation, or by a fix (an edit of a failed run that
leaves its structure the same). It has nothing to do with the command `kubeloop resume`, which undoes `suspend`.

    Last time, the step or item...           On a resume it...
    ---------------------------------------  -------------------------------------------------------------------------
    succeeded, or was skipped by `when`      is reused.
    failed, was cancelled, or never started  runs. The steps and items inside it that succeeded are reused.
    needs a step that now runs again         runs again in full, even if it succeeded.
    is named by retry-step                   runs again in full.
    failed, with `continueOnError`           is reused as failed, if it is not a loop.
    succeeded with tolerated failed items    runs those items again on the retry annotation, and is reused otherwise.
    succeeded, and its `finally` failed      is reused. Only the `finally` steps that failed run.
    is a `finally`                           runs again in full if its owner does.
    is an `afterBatch`                       runs again in full if any item of its batch does.
    is a wait that was answered              keeps its answer. A wait that was rejected asks again.

A step's own `retry` field also hands each attempt the outcome of the attempt before, but reuses no success. The whole
action runs again, and only the answers to its waits and its idempotency keys carry over.

This module owns the fields marked "resume" in state/model.py:

    Outcome.successes                      How often this program has succeeded. It is part of KUBELOOP_KEY, so the
                                           key stays the same until the work succeeds, and changes if it then reruns.
    Outcome.has_tolerated_failures         An item somewhere inside this node failed.
    Outcome.failed_finally                 The node succeeded, and then the `finally` of this owner failed.
    Outcome.tolerated_failures_in_finally  The only failed items are in the `finally` of this owner.
    Outcome.carried_outcome                The node did not get to run this time, so this keeps the outcome from the
                                           time before. A later resume can still reuse the work recorded in it.
    Outcome.invalidated                    The work in `carried_outcome` must be done again.
    GroupState.reused_steps                The steps that were reused, so that their dependents may be reused too.
    FinallyState.inner_is_reused           The owner was reused, so its `finally` steps may be reused too.
    LoopState.reusable_since_rerun         Successes recorded in this rerun of the loop, or a later one, may be reused.
    LoopState.previous_cursor              How many items the earlier reruns reached.
    LoopState.break_hit_previously         breakWhen was true, so the loop still ends at `previous_cursor`.
    LoopState.uncounted_iterations         Iterations that no longer count against maxIterations.
    LoopState.items_with_tolerated_failures, LoopState.after_batch_has_tolerated_failures
                                           These give the loop's own `has_tolerated_failures` when it ends.
    RunState.previous_outcome              How the run had ended before this resume.
    RunState.retry_tolerated               This resume also reruns tolerated items.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.state import index_set, result_log
from kubeloop.engine.state.model import (
    AnswerRecord,
    Batch,
    FinallyState,
    GroupState,
    LoopState,
    Outcome,
    Record,
    RunState,
)
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.state.view import NodeView
from kubeloop.errors import InputError
from kubeloop.expressions.cel import suggest


class Previous(msgspec.Struct, frozen=True):
    """A node's outcome from the last time that it ran, and whether the successes in it may be reused."""

    outcome: Outcome | None = None
    reuse_successes: bool = False
    retry_tolerated: bool = False

    def reusable(self, *, continue_on_error: bool = False) -> Outcome | None:
        """The previous outcome, if the node need not run again."""
        outcome = self.outcome
        if outcome is None or not self.reuse_successes or (outcome.has_tolerated_failures and self.retry_tolerated):
            return None
        return outcome if outcome.unblocks_dependents(continue_on_error) else None

    @property
    def successes(self) -> int:
        return self.outcome.successes if self.outcome else 0

    def answer(self, run: RunState) -> AnswerRecord | None:
        """The answer that still holds for a wait. A rejection holds only until the run is resumed."""
        answer = self.outcome.answer if self.outcome else None
        return None if answer is not None and answer.rejected and answer.resume_count < run.resume_count else answer

    def count_successes(self, outcome: Outcome) -> Outcome:
        """Adds a program's new outcome to the count of its successes."""
        outcome.successes = self.successes + (outcome.phase is Phase.SUCCEEDED)
        return outcome

    def carry(self, outcome: Outcome) -> Outcome:
        """Keeps the previous outcome inside the new one, for a node that ended without doing its work."""
        outcome.carried_outcome = self.outcome
        outcome.invalidated = self.outcome is not None and not self.reuse_successes
        return outcome

    # Each of the next methods gives the Previous for one kind of child.

    def for_step(self, name: str, upstream: frozenset[str], group: GroupState, *, continue_on_error: bool) -> Previous:
        child = self.outcome.group.children.get(name) if self.outcome and self.outcome.group else None
        reuse = self.reuse_successes and upstream.issubset(group.reused_steps)
        return self._for_child(child if isinstance(child, Outcome) else None, reuse, continue_on_error)

    def for_next_attempt(self, last_attempt: Outcome) -> Previous:
        return self._for_child(last_attempt, reuse=False)

    def for_item(self, loop: LoopState, index: int, values: ValueStore) -> Previous:
        record = result_log.get(loop.records, index, values) if loop.rerun_count else None
        return self._for_child(record.outcome if record else None, _is_since_last_full_rerun(record, loop))

    def for_after_batch(self, loop: LoopState, batch: Batch, values: ValueStore) -> Previous:
        record = result_log.get(loop.after_records, batch.start, values) if loop.rerun_count else None
        return self._for_child(
            record.outcome if record else None, not batch.ran_this_time and _is_since_last_full_rerun(record, loop)
        )

    def for_finally(self, owner: str, state: FinallyState) -> Previous:
        return self._for_child(self.finally_outcome(owner), state.inner_is_reused)

    def for_finally_owner(self, owner: str) -> Previous:
        """The previous outcome as it was before the result of this owner's `finally` was merged into it."""
        outcome = self.outcome
        if outcome is not None and outcome.tolerated_failures_in_finally == owner:
            outcome = replace(outcome, has_tolerated_failures=False, tolerated_failures_in_finally="")
        if outcome is not None and outcome.failed_finally == owner:
            outcome = replace(outcome, phase=Phase.SUCCEEDED, reason="", error="", exit_code=None, failed_finally="")
        return replace(self, outcome=outcome)

    def finally_outcome(self, owner: str) -> Outcome | None:
        return self.outcome.finally_outcomes.get(owner) if self.outcome else None

    def _for_child(self, outcome: Outcome | None, reuse: bool, continue_on_error: bool = False) -> Previous:
        # If the child did not get to run last time, look through to the last time that it did.
        while outcome and outcome.carried_outcome and not (reuse and outcome.unblocks_dependents(continue_on_error)):
            reuse = reuse and not outcome.invalidated
            outcome = replace(outcome.carried_outcome, answer=outcome.answer or outcome.carried_outcome.answer)
        return Previous(outcome, reuse, self.retry_tolerated)


# The run.


def can_retry(run: RunState) -> bool:
    """Whether the run has ended, and the retry annotation would find something to run again."""
    return isinstance(run.root, Outcome) and (run.root.phase is not Phase.SUCCEEDED or run.root.has_tolerated_failures)


def begin(run: RunState, ended: Outcome, *, retry_tolerated: bool) -> None:
    """Empties the run's tree, so that the next evaluation starts from the top with `ended` as the previous outcome."""
    run.previous_outcome, run.retry_tolerated, run.root = ended, retry_tolerated, None
    run.resume_count += 1


def end(run: RunState) -> None:
    run.previous_outcome = None


def previous_of(run: RunState) -> Previous:
    """The Previous for the root of the tree."""
    outcome = run.previous_outcome
    return Previous(retry_tolerated=run.retry_tolerated)._for_child(outcome, reuse=outcome is not None)


def invalidate_step(ended: Outcome, path: str) -> Outcome:
    """Changes the outcome of a run so that a resume runs this step again, and with it every step that needs it."""

    def invalidated(outer: Outcome, names: list[str], outer_path: str) -> Outcome:
        if not names:
            # The step now looks as if it had never started. This outcome is never shown, so its reason is arbitrary.
            return Outcome(Phase.SKIPPED, Reason.UPSTREAM_FAILED, attempts=0, carried_outcome=outer, invalidated=True)
        if outer.loop is not None:
            raise InputError(
                f"{path} is within the loop {outer_path}, whose items are kept or run again whole: name the loop"
            )
        if outer.group is None and outer.phase is not Phase.SUCCEEDED and outer.exit_code is None:
            return outer  # Nothing inside this step has run.
        children = outer.group.children if outer.group else {}
        if outer.group is None or not isinstance(child := children.get(names[0]), Outcome):
            advice = suggest(names[0], children) or ": a step within another goes by its path, such as outer.inner"
            raise InputError(f"there is no step {path}{advice}")
        inner = {names[0]: invalidated(child, names[1:], f"{outer_path}.{names[0]}".lstrip("."))}
        group = replace(outer.group, children=children | inner)
        # Each enclosing step must look unfinished, or it would be reused whole.
        return replace(outer, phase=Phase.CANCELLED, reason=Reason.CANCELLED, failed_finally="", group=group)

    return invalidated(ended, path.split("."), "")


# Lists of steps.


def reuse_step(group: GroupState, name: str, previous: Previous, *, continue_on_error: bool) -> bool:
    """Gives the step its previous outcome if that is reusable, and returns whether it was."""
    if (outcome := previous.reusable(continue_on_error=continue_on_error)) is not None:
        group.children[name] = outcome
        group.reused_steps.append(name)
    return outcome is not None


def reused_successes(view: NodeView) -> Iterator[str]:
    """The paths of the succeeded steps that this resume has reused so far, below a running node."""
    for name, child in view.children():
        if child.outcome is None:
            yield from (f"{name}.{path}" for path in reused_successes(child))
        elif child.phase is Phase.SUCCEEDED and view.group is not None and name in view.group.reused_steps:
            yield name


def record_group_end(outcome: Outcome, steps: Iterable[Outcome]) -> None:
    outcome.has_tolerated_failures = any(step.has_tolerated_failures for step in steps)


# Finally.


def begin_finally(previous: Previous) -> FinallyState:
    reused = previous.reusable()
    return FinallyState(reused, inner_is_reused=reused is not None)


def record_finally_end(outcome: Outcome, owner: str, of_finally: Outcome) -> None:
    """Notes what the `finally` is about to add to its owner's outcome, so that `for_finally_owner` can undo it."""
    if of_finally.has_tolerated_failures and not outcome.has_tolerated_failures:
        outcome.has_tolerated_failures, outcome.tolerated_failures_in_finally = True, owner
    if outcome.phase is Phase.SUCCEEDED and of_finally.phase is not Phase.SUCCEEDED:
        outcome.failed_finally = owner
    if (carried := outcome.carried_outcome) is not None:
        # The next resume reads the carried outcome, and must find the idempotency keys of these steps there.
        outcome.carried_outcome = replace(carried, finally_outcomes=carried.finally_outcomes | {owner: of_finally})


# Loops. A loop that runs again goes on appending to the same result log, and each record says which rerun wrote it.


def continue_loop(loop: LoopState, previous: Previous) -> bool:
    """If the loop's earlier successes may be reused, takes over its frozen list and result log, and returns True."""
    if not (previous.reuse_successes and previous.outcome is not None and previous.outcome.loop is not None):
        return False
    old = copy.deepcopy(previous.outcome.loop)
    _take_over_records(loop, old)
    loop.items, loop.checkpoints, loop.succeeded, loop.max_failures = (
        old.items,
        old.checkpoints,
        old.succeeded,
        old.max_failures,
    )
    loop.reusable_since_rerun = old.reusable_since_rerun
    loop.items_with_tolerated_failures = old.items_with_tolerated_failures
    loop.previous_cursor = items_reached(old)
    loop.break_hit_previously = old.break_hit or old.break_hit_previously
    # A `while` that failed on maxIterations gets a fresh allowance.
    ran_out = previous.outcome.reason == Reason.MAX_ITERATIONS
    loop.uncounted_iterations = items_reached(old) if ran_out else old.uncounted_iterations
    return True


def begin_without_reuse(loop: LoopState, previous: Previous) -> None:
    """Prepares a loop, whose list is frozen, to run every item. Items of an unchanged list keep their answers."""
    old = previous.outcome.loop if previous.outcome else None
    if old is None:
        return
    if old.items == loop.items:
        _take_over_records(loop, copy.deepcopy(old))
    else:
        # These are different items, so they get new idempotency keys and none of the old answers.
        loop.rerun_count = loop.list_version = old.rerun_count + 1
    loop.reusable_since_rerun = loop.rerun_count


def _take_over_records(loop: LoopState, old: LoopState) -> None:
    loop.records, loop.after_records = old.records, old.after_records
    loop.rerun_count, loop.list_version = old.rerun_count + 1, old.list_version


def _is_since_last_full_rerun(record: Record | None, loop: LoopState) -> bool:
    return record is not None and record.rerun_count >= loop.reusable_since_rerun


def is_current(record: Record | None, loop: LoopState) -> bool:
    """Whether the record is the item's result now. A failure from before a resume is not: that item will run again."""
    if record is None:
        return False
    is_reused = _is_since_last_full_rerun(record, loop) and record.outcome.phase is Phase.SUCCEEDED
    return is_reused or record.rerun_count == loop.rerun_count


def items_reached(loop: LoopState) -> int:
    """How many items have been admitted, by this rerun of the loop or by an earlier one."""
    return max(loop.cursor, loop.previous_cursor)


def was_reached_before(loop: LoopState, index: int) -> bool:
    return index < loop.previous_cursor


def is_at_previous_break(loop: LoopState) -> bool:
    """Whether the loop has come back to the item at which breakWhen ended it last time."""
    return loop.break_hit_previously and loop.cursor >= loop.previous_cursor


def was_skipped_by_break(loop: LoopState, previous: Previous) -> bool:
    """Whether the item was admitted last time, and was still waiting for its lock when breakWhen ended the loop."""
    return loop.break_hit_previously and previous.outcome is not None and previous.outcome.reason == Reason.BREAK


def counted_iterations(loop: LoopState) -> int:
    """The iterations of a `while` that count against maxIterations."""
    return loop.cursor - loop.uncounted_iterations


def record_item_start(loop: LoopState, index: int, previous: Previous) -> None:
    """An item that succeeded runs again only for the tolerated failures inside it. Until it ends it is no success."""
    if previous.reuse_successes and previous.outcome is not None and previous.outcome.phase is Phase.SUCCEEDED:
        index_set.remove(loop.succeeded, index)
        loop.items_with_tolerated_failures -= 1


def record_item_success(loop: LoopState, outcome: Outcome) -> None:
    loop.items_with_tolerated_failures += outcome.has_tolerated_failures


def record_after_batch_end(loop: LoopState, outcome: Outcome) -> None:
    loop.after_batch_has_tolerated_failures |= outcome.has_tolerated_failures


def describe_failures_inside(loop: LoopState) -> str:
    """Says where the loop has tolerated failures that its own count of failed items leaves out, or is empty."""
    count = loop.items_with_tolerated_failures
    places = [f"{count} of its items"] * bool(count) + ["afterBatch"] * loop.after_batch_has_tolerated_failures
    return f"a loop inside {' and '.join(places)} has failed items, tolerated" if places else ""


def record_loop_end(outcome: Outcome, loop: LoopState) -> None:
    inside = loop.items_with_tolerated_failures or loop.after_batch_has_tolerated_failures
    outcome.has_tolerated_failures = bool(loop.failed.count or inside)
