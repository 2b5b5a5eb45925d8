"""The `backfill` command, which runs the past times of a schedule that have no success.

It creates the Workflows itself, a few at a time. The CronWorkflow records each success, so the same command goes on
after an interruption.
"""

import asyncio
import time
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice
from zoneinfo import ZoneInfo

from kubeloop.api.constants import Phase
from kubeloop.api.cron import Keep
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import FAILED, SUCCEEDED, counted, say, warn
from kubeloop.client import control, schedules
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError
from kubeloop.limits import MAX_BACKFILL_TIMES
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.schedule.children import Child, Trigger, build_workflow, workflow_name
from kubeloop.schedule.state import CronState
from kubeloop.schedule.successes import has_succeeded
from kubeloop.schedule.times import Schedule
from kubeloop.spec.diff import structure_hash

_POLL_SECONDS = 0.5
_QUIET_SECONDS = 10.0  # How long nothing may happen before the command says what it waits for.


@dataclass(frozen=True)
class BackfillOptions:
    start: str
    end: str | None
    max_concurrent: int
    includes_succeeded: bool
    dry_run: bool


async def backfill(connection: ConnectionOptions, name: str, options: BackfillOptions) -> int:
    if connection.local:
        raise InputError("backfill needs a cluster, where the CronWorkflow records which times have succeeded")
    async with connection.client() as client:
        cron = await schedules.cron_workflow_named(client, schedules.cron_name_in(name) or name)
        checked, state = schedules.checked(cron), schedules.state_of(cron)
        schedule, keep = checked.schedule, checked.spec.keep or Keep.model_validate({})
        if not state.uid:
            raise TransientError(schedules.why_unattended(cron) or cron["status"].get("message", ""))
        times = _times_in_range(schedule, state, options)
        todo = [each for each in times if options.includes_succeeded or not has_succeeded(state, each)]
        say(f"{counted(len(times), 'scheduled time')}: {len(times) - len(todo):,} done, {len(todo):,} to run")
        if len(todo) > min(keep.succeeded, keep.failed):
            warn(
                f"`keep` leaves only the last {keep.succeeded} Workflows that succeed and {keep.failed} that fail. "
                "To read the logs and results of more, raise it first",
                "note",
            )
        if options.dry_run:
            for each in todo:
                say(f"  {schedule.show(each)}  {workflow_name(cron['metadata']['name'], each)}")
            return SUCCEEDED
        try:
            failed = await _Backfill(client, cron, schedule, options).run(todo)
        except asyncio.CancelledError:
            say("\nStopped. The Workflows that have started go on, and the same command starts the rest.")
            raise
    say(
        f"{len(todo) - failed:,} succeeded"
        + (f", {failed:,} did not. The same command retries those" if failed else "")
    )
    return FAILED if failed else SUCCEEDED


def _times_in_range(schedule: Schedule, state: CronState, options: BackfillOptions) -> list[int]:
    start, now = _read_moment("--from", options.start, schedule.zone), time.time()
    end = now if options.end is None else _read_moment("--to", options.end, schedule.zone)
    if start < 0:
        raise InputError(f"--from, {options.start}, is before 1970")
    if start > min(end, now):
        raise InputError(f"--from, {options.start}, is {'after --to' if start > end else 'in the future'}")
    if state.forgotten_until is not None and start <= state.forgotten_until and not options.includes_succeeded:
        raise InputError(
            f"which times up to {show_time(state.forgotten_until)} succeeded is no longer recorded: "
            "give a later --from, or add --all to run every time in the range"
        )
    times = list(islice(schedule.between(start - 1, min(end, now)), MAX_BACKFILL_TIMES + 1))
    if len(times) > MAX_BACKFILL_TIMES:
        raise InputError(f"the range has more than {MAX_BACKFILL_TIMES:,} scheduled times: split it")
    # The operator starts these itself.
    upcoming = {*state.queue, *(each for each in times if each > state.cursor and not state.suspended)}
    if left_out := upcoming.intersection(times):
        warn(f"{counted(len(left_out), 'time')} left out, which the schedule has yet to start", "note")
    return [each for each in times if each not in upcoming]


def _read_moment(option: str, text: str, zone: ZoneInfo) -> float:
    """Reads a date or a time, in the schedule's zone unless it names another. In --to, a date means the day's end."""
    try:
        moment = datetime.fromisoformat(text)
        if option == "--to" and len(text) <= len("2027-01-14"):
            moment += timedelta(days=1, seconds=-1)
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{option}: {text!r} is not a date or a time: write it like 2027-01-14 or 2027-01-14T03:00"
        ) from None


class _Backfill:
    def __init__(self, client: WorkflowClient, cron: Object, schedule: Schedule, options: BackfillOptions) -> None:
        self._client, self._cron, self._schedule, self._options = client, cron, schedule, options
        self._name = cron["metadata"]["name"]
        self._running: set[int] = set()
        self._failed = 0

    async def run(self, times: list[int]) -> int:
        """Returns how many did not succeed."""
        todo, changed_at, said = deque(times), time.monotonic(), ""
        while todo or self._running:
            before = len(todo), len(self._running)
            try:
                awaited = await self._advance(todo)
            except TransientError as error:
                if getattr(error, "code", 0) in (400, 401, 403, 422):
                    raise
                awaited = f"{error}. Trying again"
            if (len(todo), len(self._running)) != before:
                changed_at = time.monotonic()
            elif awaited != said and time.monotonic() > changed_at + _QUIET_SECONDS:
                say(said := awaited)
            await asyncio.sleep(_POLL_SECONDS if todo or self._running else 0)
        return self._failed

    async def _advance(self, todo: deque[int]) -> str:
        """Reports the Workflows that have ended, and starts others. Returns what it waits for."""
        owned = await schedules.workflows_of(self._client, self._cron)
        # This is read second, because `keep` deletes a Workflow only after its success has been recorded here.
        cron = await schedules.cron_workflow_named(self._client, self._name)
        by_time = {child.scheduled_at: (child, found) for child, found in owned if child.trigger != Trigger.MANUAL}
        state = schedules.state_of(cron)
        for each in sorted(self._running):
            self._report_if_ended(each, by_time.get(each), state)
        active = [(child, found) for child, found in owned if child.result is None]
        if cron["spec"].get("concurrencyPolicy", "Allow") == "Allow":
            active = [(child, found) for child, found in active if child.scheduled_at in self._running]
        busy = {child.scheduled_at for child, _ in active} | self._running
        while todo and (len(busy) < self._options.max_concurrent or todo[0] in busy):
            existing = by_time.get(todo[0])
            result = existing[0].result if existing else None
            is_done = has_succeeded(state, todo[0]) or (result is not None and result.phase is Phase.SUCCEEDED)
            if is_done and not self._options.includes_succeeded:
                say(f"{self._label(todo.popleft())}: has succeeded meanwhile")
                continue
            await self._start(todo[0], existing)
            self._running.add(todo[0])
            busy.add(todo.popleft())
        for child, found in active:
            why = await self._client.why_unattended(found) or found.get("status", {}).get("message")
            if child.scheduled_at not in self._running:
                why = "it counts against --max-concurrent. To go on sooner, raise that or suspend the schedule"
            return f"waiting for {child.name}" + (f": {why}" if why else "")
        return ""

    def _report_if_ended(self, at: int, existing: tuple[Child, Object] | None, state: CronState) -> None:
        if existing is None:
            phase, message = (
                (Phase.SUCCEEDED, "") if has_succeeded(state, at) else ("deleted, with no success on record", "")
            )
        elif control.is_finished_or_stalled(existing[1]):
            phase, message = existing[1]["status"]["phase"], existing[1]["status"].get("message", "")
        else:
            return
        self._running.remove(at)
        self._failed += phase != Phase.SUCCEEDED
        say(f"{self._label(at)}: {phase}" + (f": {message}" if message else ""))

    async def _start(self, at: int, existing: tuple[Child, Object] | None) -> None:
        """Creates the time's Workflow. One that has failed is retried, so that it keeps what had succeeded."""
        manifest, action = build_workflow(self._cron, at, Trigger.BACKFILL), "started"
        if existing is None:
            if await self._client.get(manifest["metadata"]["name"]):
                raise InputError(f"the name {manifest['metadata']['name']} is taken by another Workflow: delete it")
        elif (result := existing[0].result) is None:
            say(f"{self._label(at)}: already running")
            return
        else:
            is_fix = structure_hash(existing[1]["spec"]) == structure_hash(manifest["spec"])
            verb, action = (
                ("retry", "retried") if is_fix and result.phase is not Phase.SUCCEEDED else ("restart", "restarted")
            )
            manifest["metadata"]["annotations"] |= control.new_token(verb)
        await self._client.apply(manifest)
        say(f"{self._label(at)}: {action}")

    def _label(self, at: int) -> str:
        return f"{self._schedule.show(at)}  {workflow_name(self._name, at)}"
