"""Remembers which scheduled times have succeeded, for `kubeloop backfill`, as a bounded list of stretches."""

from kubeloop.schedule.state import CronState, Stretch
from kubeloop.schedule.times import Schedule, parse_schedule, parse_zone

_STRETCHES_KEPT = 200


def has_succeeded(state: CronState, time: int) -> bool:
    return all_have_succeeded(state, time, time)


def all_have_succeeded(state: CronState, first: int, last: int) -> bool:
    return any(_includes(stretch, first) and _includes(stretch, last) for stretch in state.succeeded)


def _includes(stretch: Stretch, time: int) -> bool:
    if not stretch.first <= time <= stretch.last:
        return False
    if stretch.schedule is None:
        return True
    text, zone = stretch.schedule
    return next(parse_schedule(text, parse_zone(zone), stretch.first).after(time - 1), None) == time


def add(state: CronState, schedule: Schedule, time: int) -> None:
    """Adds the time, and joins it to the stretches that end just before it and start just after it."""
    if has_succeeded(state, time):
        return
    new, current = Stretch(time, time), [stretch for stretch in state.succeeded if stretch.schedule is None]
    before = max((stretch for stretch in current if stretch.last < time), key=lambda each: each.last, default=None)
    after = min((stretch for stretch in current if stretch.first > time), key=lambda each: each.first, default=None)
    if before and next(schedule.after(before.last), None) == time:
        new.first = before.first
        state.succeeded.remove(before)
    if after and next(schedule.after(time), None) == after.first:
        new.last = after.last
        state.succeeded.remove(after)
    state.succeeded = sorted([*state.succeeded, new], key=lambda stretch: stretch.last)
    if len(state.succeeded) > _STRETCHES_KEPT:
        state.forgotten_until = max(state.succeeded.pop(0).last, state.forgotten_until or 0)


def note_schedule_change(state: CronState) -> None:
    """Keeps the old schedule with its stretches, since the new one may have other times between their ends."""
    for stretch in state.succeeded:
        if stretch.first != stretch.last:
            stretch.schedule = stretch.schedule or state.schedule
