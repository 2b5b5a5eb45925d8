"""Decides what a CronWorkflow does next: which time gets a Workflow, which are missed, what is cancelled or deleted.

Each time runs at most once, although creating a Workflow and storing that fact are two writes. A new Workflow is first
created, then admitted by being listed in the stored state, and only then run. So after a crash it is either found by
its name and admitted, or was deleted before it ran. A second create of the same time is never admitted.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from kubeloop.api.constants import Phase
from kubeloop.api.cron import Keep
from kubeloop.limits import MAX_QUEUED_TIMES
from kubeloop.schedule import successes
from kubeloop.schedule.children import Child, Trigger
from kubeloop.schedule.state import Active, CronState, Missed, MissReason, Result
from kubeloop.schedule.times import Schedule, parse_schedule, parse_zone
from kubeloop.schedule.validation import CheckedCron

MAX_COUNTED = 1000  # Counting a long outage's times one by one would delay the other schedules.
_MISSED_KEPT = 10


@dataclass(frozen=True)
class CronIdentity:
    uid: str
    created_at: float
    generation: int


@dataclass
class CronDecision:
    """`start` is acted on at once. The other actions wait until `state` is stored."""

    state: CronState
    start: int | None = None  # The time to create a Workflow for.
    cancel: list[Child] = field(default_factory=list)
    delete: list[Child] = field(default_factory=list)
    missed: list[Missed] = field(default_factory=list)  # The times that this decision gave up.
    active: list[Child] = field(default_factory=list)
    next_time: int | None = None
    wake_at: float | None = None


def decide_schedule(
    identity: CronIdentity,
    cron: CheckedCron,
    state: CronState,
    children: Sequence[Child],
    now: float,
    catch_up_ends_at: float = 0,
) -> CronDecision:
    """`children` must include each Workflow in `state.active` that still exists. The given state is not changed.

    Before `catch_up_ends_at`, a Workflow may look active only because the operator has just started, and has yet to see
    that its pods ended long ago. So until then, `Forbid` keeps a time waiting and does not give it up.
    """
    decision = CronDecision(state := copy.deepcopy(state))
    if state.schedule not in (None, (cron.spec.schedule, cron.spec.time_zone)):
        successes.note_schedule_change(state)
    _record_results(state, cron.schedule, children, now)
    decision.active = sorted(
        (
            child
            for child in children
            if child.result is None and (child.uid in state.active or not child.needs_admission)
        ),
        key=lambda child: child.scheduled_at,
    )
    _follow_edits(decision, identity, cron, now)
    _queue_due_time(decision, cron, now)
    is_forbidden = cron.spec.concurrency_policy == "Forbid" and bool(decision.active and state.queue)
    while is_forbidden and now >= catch_up_ends_at and state.queue:
        _miss_first_queued(decision, MissReason.STILL_RUNNING)
    _start_from_queue(decision, cron, children)
    decision.delete = _surplus(state, cron.spec.keep or Keep.model_validate({}), children)
    decision.next_time = None if cron.spec.suspend else next(cron.schedule.after(state.cursor), None)
    deadlines = [time + cron.starting_deadline for time in state.queue[:1] if cron.spec.starting_deadline]
    deadlines += [catch_up_ends_at] if is_forbidden and state.queue else []
    decision.wake_at = min(filter(None, (decision.next_time, *deadlines)), default=None)
    return decision


def _record_results(state: CronState, schedule: Schedule, children: Sequence[Child], now: float) -> None:
    """Recording a result again changes nothing, so the state need not list the Workflows that it has recorded."""
    results = {child.uid: child.result for child in children}
    for uid, active in list(state.active.items()):
        if uid not in results:
            state.last_result = Result(
                active.name, active.scheduled_at, Phase.CANCELLED, now, "deleted before it ended"
            )
        if uid not in results or results[uid]:
            del state.active[uid]
    for child in children:
        if (result := child.result) is None:
            continue
        if state.last_result is None or _order(result) >= _order(state.last_result):
            state.last_result = result
        if result.phase is Phase.SUCCEEDED:
            if not _is_backfill_of_earlier_time(child, result, schedule):
                state.last_success = max(result.finished_at, state.last_success or 0)
            if child.trigger != Trigger.MANUAL:
                successes.add(state, schedule, child.scheduled_at)


def _is_backfill_of_earlier_time(child: Child, result: Result, schedule: Schedule) -> bool:
    """Such a success must not silence an alert while the latest time still fails."""
    return child.trigger == Trigger.BACKFILL and any(schedule.between(child.scheduled_at, result.finished_at))


def _order(result: Result) -> tuple[int, int]:
    return int(result.finished_at), result.scheduled_at


def _follow_edits(decision: CronDecision, identity: CronIdentity, cron: CheckedCron, now: float) -> None:
    """Moves the cursor past the times that must not start late: after a restore, a suspension or a new schedule."""
    state, written = decision.state, (cron.spec.schedule, cron.spec.time_zone)
    if state.schedule is None:
        state.cursor = int(identity.created_at)
        if identity.generation != 1:  # Only the first generation is known to have been in force since the creation.
            _skip_until(decision, cron.schedule, now, MissReason.SCHEDULE_CHANGED)
    elif state.uid != identity.uid:
        # The original may have run these times after the backup was taken.
        while state.queue:
            _miss_first_queued(decision, MissReason.RESTORED)
        _skip_until(decision, cron.schedule, identity.created_at, MissReason.RESTORED)
    elif state.schedule != written:
        old = parse_schedule(state.schedule[0], parse_zone(state.schedule[1]), identity.created_at)
        _skip_until(decision, old, now, MissReason.SUSPENDED if state.suspended else MissReason.SCHEDULE_CHANGED)
    # While it stays suspended the cursor stands still, so that nothing is written.
    if state.suspended != cron.spec.suspend:
        _skip_until(decision, cron.schedule, now, MissReason.SUSPENDED)
    state.uid, state.schedule, state.suspended = identity.uid, written, cron.spec.suspend


def _skip_until(decision: CronDecision, schedule: Schedule, until: float, reason: MissReason) -> None:
    state = decision.state
    if times := list(islice(schedule.between(state.cursor, until), MAX_COUNTED + 1)):
        last = times[-1] if len(times) <= MAX_COUNTED else schedule.last_two(state.cursor, until)[-1]
        _miss(decision, Missed(times[0], last, reason, len(times) if len(times) <= MAX_COUNTED else None))
    state.cursor = max(state.cursor, int(until))


def _queue_due_time(decision: CronDecision, cron: CheckedCron, now: float) -> None:
    """Of the times that have come since the last decision, only the latest may start."""
    state, policy = decision.state, cron.spec.concurrency_policy
    due = [] if state.suspended else cron.schedule.last_two(state.cursor, now)
    while state.queue and (now >= state.queue[0] + cron.starting_deadline or (due and policy != "Queue")):
        is_late = now >= state.queue[0] + cron.starting_deadline
        _miss_first_queued(decision, MissReason.PAST_DEADLINE if is_late else MissReason.SUPERSEDED)
    if not due:
        return
    time = due[-1]
    if now >= time + cron.starting_deadline:
        _skip_until(decision, cron.schedule, time, MissReason.PAST_DEADLINE)
        return
    _skip_until(decision, cron.schedule, time - 1, MissReason.SUPERSEDED)
    state.cursor = time
    if len(state.queue) >= MAX_QUEUED_TIMES:
        _miss(decision, Missed(time, time, MissReason.QUEUE_FULL))
    else:
        state.queue.append(time)


def _start_from_queue(decision: CronDecision, cron: CheckedCron, children: Sequence[Child]) -> None:
    state, policy = decision.state, cron.spec.concurrency_policy
    by_time = {child.scheduled_at: child for child in children if child.trigger != Trigger.MANUAL}
    while state.queue and not state.suspended:
        child = by_time.get(state.queue[0])
        if child is None or child.needs_admission:
            if decision.active and policy != "Allow":
                # The new time is no replacement for a backfill, or for a Workflow that a person has started.
                scheduled = [each for each in decision.active if each.trigger == Trigger.SCHEDULE]
                decision.cancel = scheduled if policy == "Replace" else []
                return
            if child is None:
                decision.start = state.queue[0]
                return
            state.active[child.uid] = Active(child.name, child.scheduled_at)
            decision.active.append(child)
        state.last_started = state.queue.pop(0)


def _miss_first_queued(decision: CronDecision, reason: MissReason) -> None:
    time = decision.state.queue.pop(0)
    _miss(decision, Missed(time, time, reason))


def _miss(decision: CronDecision, new: Missed) -> None:
    """Adds to the list of missed times, and joins stretches that have the same reason and no start between them."""
    state = decision.state
    decision.missed.append(new)
    old = state.missed[-1] if state.missed else None
    others = (*state.queue, state.last_started or 0)
    if (
        old
        and old.reason == new.reason
        and old.last < new.first
        and not any(old.last < at < new.first for at in others)
    ):
        state.missed[-1] = Missed(old.first, new.last, new.reason, old.count and new.count and old.count + new.count)
    else:
        state.missed = [*state.missed, new][-_MISSED_KEPT:]


def _surplus(state: CronState, keep: Keep, children: Sequence[Child]) -> list[Child]:
    """The finished Workflows that `keep` has no room for, and those that were created and will never be admitted."""
    surplus = [
        child
        for child in children
        if child.needs_admission and child.uid not in state.active and child.scheduled_at not in state.queue
        if child.scheduled_at <= state.cursor
    ]
    room = {True: keep.succeeded, False: keep.failed}
    finished = [(child.result, child) for child in children if child.result]
    for result, child in sorted(finished, key=lambda entry: _order(entry[0]), reverse=True):
        room[succeeded := result.phase is Phase.SUCCEEDED] -= 1
        if room[succeeded] < 0:
            surplus.append(child)
    return surplus
