"""The reconcile loop of one Workflow: read, decide, store and act.

No Job starts or stops, no lock changes hands, and no Answer gets its verdict, until the state that asks for it is
stored. Routine changes are delayed, so that several share one status write.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from kubeloop.api.constants import ENDED, SCHEDULED_AT_ANNOTATION, TOKENS, Phase, Reason, token_annotation
from kubeloop.engine.actions import LostPod
from kubeloop.engine.decide import Decision, decide
from kubeloop.engine.desired import Desired, Identity, Spec
from kubeloop.engine.facts import Facts, FetchRequired, Missing, ObjectKey, Settings
from kubeloop.engine.snapshots import POLL_SECONDS
from kubeloop.engine.state.lock_requests import LockRequest, lock_requests
from kubeloop.engine.state.model import State
from kubeloop.engine.state.values import DamagedState, ValueStore
from kubeloop.engine.status.build import Headline, build_status, conditions, headline
from kubeloop.expressions import sandbox
from kubeloop.reconcile.backend import Backend, Object, StateConflict, StateReferences, TransientError, WorkflowDeleted
from kubeloop.reconcile.state_codec import NewerFormat, decode_state, encode_state, state_page, supply_pages
from kubeloop.spec.gitops import managing_tool

log = logging.getLogger("kubeloop")

_LONGEST_BACKOFF = 5.0
# After this long, a decision admits no more work, which limits how long costly expressions delay a cancel or
# other Workflows. Work that has been admitted is not interrupted.
_DECISION_SECONDS = 0.5
_STALLED_RETRY = 30.0


class Reconciler:
    def __init__(self, backend: Backend, settings: Settings, clock: Callable[[], float], write_interval: float) -> None:
        self.backend, self.settings, self.clock, self.write_interval = backend, settings, clock, write_interval
        self.status: Object = {}  # The status as it was last stored.
        self.on_status: Callable[[Object, Object, bool], None] = lambda old, new, is_blocked: None
        self.on_lost_pod: Callable[[LostPod], None] = lambda lost: None
        self.on_reconcile: Callable[[float], None] = lambda seconds: None
        self.reconcile_began_at: float | None = None  # On the monotonic clock. None between reconciles.
        self._spec: Spec | None = None
        self._objects: dict[ObjectKey, Any] = {}
        self._objects_read_at = 0.0
        self._failures = 0
        self._reset()

    def _reset(self) -> None:
        """Drops the state that is in memory, so that the next reconcile loads it again."""
        self._state: State | None = None
        self._loaded_state = ""  # `status.state` as it was loaded.
        self._values = ValueStore()
        self._stored_from: object = None  # The state, headline, generation and expiry of the last status write.
        # A newer status whose write was not confirmed, and may have been applied.
        self._unconfirmed_status: Object | None = None
        self._stored_stops: set[str] = set()  # The Jobs that the stored state already asks to stop or to read.
        self._stored_locks: list[LockRequest] = []
        self._changed_at: float | None = None  # When the oldest unwritten change was made.
        self._next_write_at = 0.0

    async def run(self, woken: asyncio.Event) -> None:
        """Reconciles whenever `woken` is set or a reconcile is due, until the Workflow is deleted."""
        with contextlib.suppress(WorkflowDeleted):
            while True:
                woken.clear()
                self.reconcile_began_at = time.monotonic()
                try:
                    wake_at = await self.reconcile()
                finally:
                    self.on_reconcile(time.monotonic() - self.reconcile_began_at)
                    self.reconcile_began_at = None
                if wake_at is not None and wake_at <= self.clock():
                    await asyncio.sleep(0)
                    continue
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(None if wake_at is None else wake_at - self.clock()):
                        await woken.wait()

    async def reconcile(self) -> float | None:
        """Reconciles once, and returns when the next reconcile is due. It handles every error but WorkflowDeleted."""
        try:
            wake_at = await self._reconcile_once()
        except StateConflict:
            self._reset()
            return self.clock()
        except WorkflowDeleted:
            raise
        except DamagedState as damage:
            advice = "upgrade kubeloop" if isinstance(damage, NewerFormat) else "restore it, or delete the Workflow"
            await self._report_problem(
                f"cannot go on: {damage}. The run is left as it is: {advice}", Reason.DAMAGED_STATE
            )
            return self.clock() + _STALLED_RETRY
        except Exception as error:
            expected = isinstance(error, TransientError)
            message = str(error) if expected else f"internal error ({type(error).__name__}): see the operator's log"
            log.log(logging.WARNING if expected else logging.ERROR, message, exc_info=not expected)
            self._failures += 1
            if self._failures > 2:
                await self._report_problem(f"trying again: {message}")
            return self.clock() + min(0.1 * 2.0 ** min(self._failures, 10), _LONGEST_BACKOFF)
        self._failures = 0
        return wake_at

    async def _reconcile_once(self) -> float | None:
        if self._state is None:
            self.status = await self.backend.load()
            self._unconfirmed_status = None  # That write was based on an older status, so it can no longer be applied.
            self._loaded_state = self.status.get("state", "")
            self._state = await decode_state(self._loaded_state, self.backend.read_page)
            self._note_stored_locks(self._state)
        workflow = self.backend.workflow
        desired = await self._desired(workflow)
        decision = await self._decide(desired, self._state)
        self._state, actions = decision.state, decision.actions
        for lost in decision.lost_pods:
            self.on_lost_pod(lost)
        if actions.launches and self.status.get("state") == self._loaded_state:
            # A former leader's write may still be on its way, and may give up the very Job that is about to be created.
            decision.state.fencing_token += 1

        write_at = self._write_due_at(decision, desired.spec)
        has_effects = (
            actions.launches
            or decision.verdicts
            or {*actions.stops, *actions.unaccounted} - self._stored_stops
            or lock_requests(decision.state) != self._stored_locks
        )
        if write_at is not None and (has_effects or write_at <= self.clock()):
            await self._write(decision, desired.spec)
            write_at = None
        await self.backend.act(actions)
        if write_at is None:
            # No write is pending, so every result is stored. Only now may the Jobs that have ended be deleted.
            run, page = decision.state.run, state_page(self.status.get("state", ""))
            keep = desired.spec.keep_jobs
            self.backend.on_state_stored(
                StateReferences(run.number if run else 0, actions.live, page, keep, actions.taken)
            )
        for answer, verdict in decision.verdicts.items():
            await self.backend.reply(answer, verdict)
        if actions.launches:
            write_at = self._next_routine_write()  # That a Job now exists is a routine change.
        if not actions.live:
            self._values.trim_cache(keep_bytes=0)
        if (expires_at := actions.expiry.at) is not None and expires_at <= self.clock():
            expires_at = self.clock() + await self.backend.delete(workflow)
        cleanup_in = await self.backend.collect_garbage()
        times = (actions.wake_at, write_at, expires_at, None if cleanup_in is None else self.clock() + cleanup_in)
        return min((at for at in times if at is not None), default=None)

    def _note_stored_locks(self, state: State) -> None:
        self._stored_locks = lock_requests(state)
        self.backend.on_locks_stored(self._stored_locks)

    async def _desired(self, workflow: Object) -> Desired:
        metadata = workflow["metadata"]
        if self._spec is None or self._spec.generation != metadata["generation"]:
            self._spec = await self.backend.run_blocking(
                lambda: Spec(workflow["spec"], metadata["generation"], sandbox)
            )
        annotations = metadata.get("annotations") or {}
        tokens = {verb: annotations.get(token_annotation(verb), "") for verb in TOKENS}
        identity = Identity(metadata["name"], metadata["namespace"], metadata["uid"])
        scheduled_at = annotations.get(SCHEDULED_AT_ANNOTATION, "")
        return Desired(identity, self._spec, tokens, scheduled_at, managing_tool(metadata))

    async def _decide(self, desired: Desired, state: State) -> Decision:
        """Calls `decide()`, and again after each fetch that it requires, until it returns a Decision."""
        backend = self.backend
        if self.clock() - self._objects_read_at > POLL_SECONDS / 2:
            self._objects = {}
        while True:
            # Read the clock before the facts, so that they include every Answer that arrived before `now`.
            now = self.clock()
            is_overdue = partial(self._is_overdue, now)
            facts = Facts(
                backend.jobs(), backend.answers(), self._objects, backend.looks_restored, is_overdue, backend.locks()
            )
            try:
                decision = await backend.run_blocking(
                    partial(decide, desired, state, facts, self._values, self.settings, sandbox, now)
                )
            except FetchRequired as required:
                await supply_pages(required.pages, self._values, backend.read_page)
                for key in required.objects:
                    self._objects[key], self._objects_read_at = await backend.fetch(key), self.clock()
            else:
                self._objects = {key: found for key, found in self._objects.items() if isinstance(found, Missing)}
                return decision

    def _is_overdue(self, began_at: float) -> bool:
        return self.clock() > began_at + _DECISION_SECONDS

    def _write_due_at(self, decision: Decision, spec: Spec) -> float | None:
        """When to write status, or None if nothing has changed. A new phase or generation is written at once."""
        head = headline(decision.state, decision.actions, spec)
        if (decision.state, head, spec.generation, decision.actions.expiry) == self._stored_from:
            self._changed_at = None
            return None
        is_urgent = head.phase != self.status.get("phase") or spec.generation != self.status.get("observedGeneration")
        if is_urgent or self._stored_from is None or head.phase in ENDED:
            return self.clock()
        return self._next_routine_write()

    def _next_routine_write(self) -> float:
        self._changed_at = self._changed_at or self.clock()
        return max(self._changed_at + self.write_interval / 10, self._next_write_at)

    async def _write(self, decision: Decision, spec: Spec) -> None:
        """Stores any new pages, and then the status that names them."""
        state, values = decision.state, self._values
        for name, blob in list(values.unsaved.items()):
            await self.backend.write_page(name, blob)
            del values.unsaved[name]
            values.saved.add(name)
            if state.run is not None:
                state.run.stored_bytes += len(blob)
        status = build_status(state, decision.actions, spec, self.status, self.clock())
        previous = self.status.get("state", "")
        if self._stored_from is None and previous and await decode_state(previous, self.backend.read_page) == state:
            status["state"] = previous
        else:
            status["state"], pages = encode_state(state, previous)
            for name, blob in pages.items():
                await self.backend.write_page(name, blob)
        head = headline(state, decision.actions, spec)
        if status != self.status or self._unconfirmed_status:
            await self._send(status, head.is_blocked)
        self.status, self._stored_from = status, (state, head, spec.generation, decision.actions.expiry)
        self._note_stored_locks(state)
        self._stored_stops = {*decision.actions.stops, *decision.actions.unaccounted}
        self._changed_at, self._next_write_at = None, self.clock() + self.write_interval

    async def _send(self, status: Object, is_blocked: bool) -> None:
        self._unconfirmed_status, self._stored_from = status, None
        await self.backend.write_status(status)
        old, self._unconfirmed_status, self.status = self.status, None, status
        self.on_status(old, status, is_blocked)

    async def _report_problem(self, message: str, stalled: str = "") -> None:
        """Says in status why the run makes no progress, and leaves the stored state as it is.

        `stalled` is the reason for a Stalled condition, if there is to be one.
        """
        if not self.status or self.status.get("message") == message:
            return
        status = (self._unconfirmed_status or self.status) | {"message": message}
        if stalled:
            generation = self.backend.workflow["metadata"]["generation"]
            head = Headline(Phase.PENDING, message, stalled)
            status |= {"phase": head.phase.value, "observedGeneration": generation}
            status["conditions"] = conditions(head, None, generation, self.status, self.clock())
        try:
            await self._send(status, is_blocked=True)
        except StateConflict:
            self._reset()
        except TransientError:
            return
