"""The reconcile loop of one CronWorkflow: it reads, calls `decide_schedule()`, stores and acts."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from kubeloop.api.constants import Reason, token_annotation
from kubeloop.cluster.backend import fetch_object
from kubeloop.cluster.http.api import CRON_WORKFLOWS, JSON_PATCH, MERGE_PATCH, WORKFLOWS, Api, ApiError, version_of
from kubeloop.cluster.http.api_errors import is_rejection
from kubeloop.cluster.ownership import identity_of
from kubeloop.controller.events import WorkflowEvent
from kubeloop.controller.logs import current_workflow
from kubeloop.engine.facts import Facts, FetchRequired, ObjectKey, Settings
from kubeloop.engine.preflight import check_references
from kubeloop.engine.state.values import DamagedState
from kubeloop.engine.times import read_time, show_time
from kubeloop.errors import InputError
from kubeloop.expressions import sandbox
from kubeloop.reconcile.backend import Object, StateConflict, TransientError
from kubeloop.schedule.children import Child, Trigger, build_workflow, child_from, cron_uid_of
from kubeloop.schedule.decide import CronDecision, CronIdentity, decide_schedule
from kubeloop.schedule.state import CronState, Missed, MissReason, decode_cron_state
from kubeloop.schedule.status import Stall, build_cron_status, describe_missed, show_missed, stalled_status
from kubeloop.schedule.validation import WORKFLOW_PATH, CheckedCron, check_cron_workflow, workflow_spec_of

log = logging.getLogger("kubeloop")

CANNOT_CREATE = "CannotCreate"

_RECHECK_SECONDS = 10.0  # How often to try again while a template is missing or invalid, or a create is refused.
_LONGEST_BACKOFF = 5.0
_LONGEST_SLEEP = 60.0  # Timers follow the monotonic clock, which stands still while a machine sleeps.

RunBlocking = Callable[[Callable[[], Any]], Awaitable[Any]]


class Children:
    """The Workflows of one CronWorkflow, from watch events, lists and replies, which may arrive in any order."""

    def __init__(self) -> None:
        self.by_uid: dict[str, Child] = {}
        self.deleted: set[str] = set()  # These stay in `by_uid` until a decision has read how they ended.

    def on_event(self, workflow: Object, *, gone: bool = False) -> bool:
        """Returns whether a decision could now be different."""
        child, old = child_from(workflow), self.by_uid.get(workflow["metadata"]["uid"])
        if child.uid in self.deleted or (old and not gone and int(child.version) <= int(old.version)):
            return False
        self.by_uid[child.uid] = child
        if gone:
            self.deleted.add(child.uid)
        return gone or old is None or child.result is not None or replace(old, version=child.version) != child

    def current(self) -> list[Child]:
        return [child for child in self.by_uid.values() if child.result or child.uid not in self.deleted]


@dataclass
class _Checked:
    """What validation has found in one generation of the spec."""

    generation: int
    at: float
    cron: CheckedCron | None = None
    problem: str = ""
    warnings: list[str] = field(default_factory=list)
    may_change: bool = False  # An edit of another object could clear the problem or a warning.


class CronReconciler:
    def __init__(
        self,
        api: Api,
        cron: Object,
        children: Children,
        settings: Settings,
        clock: Callable[[], float],
        run_blocking: RunBlocking,
        catch_up_ends_at: float,
    ) -> None:
        self._api, self.children, self._settings, self._clock = api, children, settings, clock
        self.cron, self.owner, self.woken, self._run_blocking = cron, identity_of(cron), asyncio.Event(), run_blocking
        self.on_event: Callable[[WorkflowEvent], None] = lambda event: None
        self.on_stored: Callable[[], None] = lambda: None
        self.stored = CronState()  # The state as it was last loaded or stored.
        self.recorded: dict[str, Child] = {}  # The Workflows as the stored state has seen them.
        self._path = CRON_WORKFLOWS.path(self.owner.namespace, self.owner.name)
        self._state: CronState | None = None
        self._our_states: set[str] = set()  # The stored state, and any whose write got no reply.
        self._unreported: list[Missed] = []
        self._checked: _Checked | None = None
        self._failures = 0
        self._catch_up_ends_at = catch_up_ends_at

    def on_new_version(self, cron: Object) -> None:
        if version_of(cron) > version_of(self.cron):
            old, self.cron = self.cron, cron
            if cron["metadata"]["generation"] != old["metadata"]["generation"] or self._is_superseded():
                self.woken.set()

    def _is_superseded(self) -> bool:
        return self.cron.get("status", {}).get("state", "") not in self._our_states

    async def run(self) -> None:
        current_workflow.set(f"{self.owner.namespace}/cronworkflow/{self.owner.name}")
        while "deletionTimestamp" not in self.cron["metadata"]:
            self.woken.clear()
            try:
                wake_at, self._failures = await self._reconcile(), 0
            except StateConflict:
                continue
            except Exception as error:
                is_expected = isinstance(error, TransientError)
                log.warning("trying again: %s", error if is_expected else "internal error", exc_info=not is_expected)
                self._failures += 1
                wake_at = self._clock() + min(0.1 * 2.0 ** min(self._failures, 10), _LONGEST_BACKOFF)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if wake_at is None else min(wake_at - self._clock(), _LONGEST_SLEEP)):
                    await self.woken.wait()

    async def _reconcile(self) -> float | None:
        """Reconciles once, and returns when the next reconcile is due."""
        checked = await self._check()
        recheck_at = checked.at + _RECHECK_SECONDS if checked.may_change else None
        if self.cron["metadata"]["generation"] != checked.generation:
            return self._clock()
        cron, previous = self.cron, self.cron.get("status", {})
        try:
            if self._state is None or self._is_superseded():
                self._load(previous.get("state", ""))
        except DamagedState as damage:
            advice = "Upgrade kubeloop, or delete the CronWorkflow and create it again"
            await self._stall(Stall(Reason.DAMAGED_STATE, f"cannot go on: {damage}. {advice}"), cron)
            return None
        if checked.cron is None:
            await self._stall(Stall(Reason.INVALID_SPEC, checked.problem), cron)
            return recheck_at

        children, stall = self.children.current(), None
        decision = self._decide(cron, checked.cron, children)
        if decision.start is not None:
            if (stall := await self._create(cron, decision.start)) is None:
                return self._clock()
            recheck_at = self._clock() + _RECHECK_SECONDS
        await self._write(
            build_cron_status(decision, checked.generation, stall, checked.warnings, previous, self._clock()), cron
        )
        self._after_store(decision, children)
        await self._cancel_and_delete(decision)
        return min(filter(None, (decision.wake_at, recheck_at)), default=None)

    def _load(self, text: str) -> None:
        self._state, self._our_states = None, {text}
        self._state = self.stored = decode_cron_state(text)
        self._unreported, self.recorded = [], {}
        self.on_stored()

    def _decide(self, cron: Object, checked: CheckedCron, children: list[Child]) -> CronDecision:
        assert self._state is not None
        metadata = cron["metadata"]
        identity = CronIdentity(metadata["uid"], read_time(metadata["creationTimestamp"]), metadata["generation"])
        decision = decide_schedule(identity, checked, self._state, children, self._clock(), self._catch_up_ends_at)
        self._state = decision.state
        self._unreported += decision.missed
        return decision

    async def _check(self) -> _Checked:
        """Validates the spec, and checks it against its templates, so that a mistake shows before the first time."""
        cron, old, now = self.cron, self._checked, self._clock()
        generation, created_at = cron["metadata"]["generation"], read_time(cron["metadata"]["creationTimestamp"])
        if old and old.generation == generation and not (old.may_change and now >= old.at + _RECHECK_SECONDS):
            return old
        checked, objects = _Checked(generation, now), dict[ObjectKey, Any]()
        try:
            valid = await self._run_blocking(partial(check_cron_workflow, cron["spec"], created_at, sandbox))
            references = partial(
                check_references,
                workflow_spec_of(cron["spec"]),
                WORKFLOW_PATH,
                Facts(objects=objects),
                self._settings,
                sandbox,
            )
            while True:
                try:
                    absent = await self._run_blocking(references)
                    break
                except FetchRequired as required:
                    for key in required.objects:
                        objects[key] = await fetch_object(self._api, self.owner.namespace, key)
        except InputError as error:
            checked.problem, checked.may_change = str(error), bool(objects)
        else:
            checked.cron, checked.warnings, checked.may_change = valid, list(map(str, valid.warnings)), bool(absent)
            checked.warnings += [f"{absent}: each Workflow will wait until it does"] if absent else []
        self._checked = checked
        return checked

    async def _create(self, cron: Object, time: int) -> Stall | None:
        """Creates the time's Workflow, or finds the one that an earlier try created. Returns why not, if refused."""
        manifest = build_workflow(cron, time, Trigger.SCHEDULE)
        name, namespace = manifest["metadata"]["name"], self.owner.namespace
        try:
            workflow = await self._api.write("POST", WORKFLOWS.path(namespace), manifest, fieldValidation="Strict")
        except ApiError as error:
            if is_rejection(error) or (self._failures > 1 and error.reason != "AlreadyExists"):
                return Stall(CANNOT_CREATE, f"cannot create the Workflow {name}: {error}")
            if error.reason != "AlreadyExists" or not (
                workflow := await self._api.get(WORKFLOWS.path(namespace, name)) or {}
            ):
                raise
        child = child_from(workflow)
        if (cron_uid_of(workflow), child.scheduled_at) != (self.owner.uid, time) or child.trigger == Trigger.MANUAL:
            return Stall(CANNOT_CREATE, f"the name {name} is taken by another Workflow: delete that one")
        if child.uid in self.children.deleted:
            raise TransientError(f"the Workflow {name} was deleted before it could start")
        self.children.on_event(workflow)
        return None

    async def _stall(self, stall: Stall, cron: Object) -> None:
        await self._write(
            stalled_status(stall, cron["metadata"]["generation"], cron.get("status", {}), self._clock()), cron
        )

    async def _write(self, status: Object, cron: Object) -> None:
        """Writes the status, unless the CronWorkflow has changed since this version."""
        old, text = cron.get("status", {}), status.get("state", "")
        if status == old and self._our_states == {text}:
            return
        self._our_states.add(text)
        patch = [
            {"op": "replace", "path": "/metadata/resourceVersion", "value": cron["metadata"]["resourceVersion"]},
            {"op": "add", "path": "/status", "value": status},
        ]
        try:
            written = await self._api.write("PATCH", f"{self._path}/status", patch, JSON_PATCH)
        except ApiError as error:
            found = await self._api.get(self._path) if error.code == 409 else None
            if found is None or found["metadata"]["uid"] != self.owner.uid or version_of(found) <= version_of(cron):
                raise
            self.on_new_version(found)
            raise StateConflict from error
        self._our_states = {text}
        self.on_new_version(written)
        stalled = next(condition for condition in status["conditions"] if condition["type"] == "Stalled")
        if stalled["status"] == "True" and status["message"] != old.get("message"):
            self.on_event(WorkflowEvent(stalled["reason"], status["message"], is_warning=True))

    def _after_store(self, decision: CronDecision, children: list[Child]) -> None:
        for uid in decision.state.active.keys() - self.stored.active.keys():
            started = decision.state.active[uid]
            self.on_event(WorkflowEvent("Created", f"Created {started.name}, for {show_time(started.scheduled_at)}"))
        for missed in self._unreported:
            is_intended = missed.reason is MissReason.SUSPENDED
            self.on_event(WorkflowEvent("Missed", describe_missed(show_missed(missed)), is_warning=not is_intended))
        self.stored, self.recorded, self._unreported = decision.state, {child.uid: child for child in children}, []
        for uid in self.children.deleted & self.children.by_uid.keys():
            if (child := self.children.by_uid[uid]).result is None or self.recorded.get(uid) is child:
                del self.children.by_uid[uid]
                if uid in self.recorded:
                    self.woken.set()  # It has taken up room under `keep`.
        self.on_stored()

    async def _cancel_and_delete(self, decision: CronDecision) -> None:
        namespace = self.owner.namespace
        for child in (child for child in decision.cancel if child.cancel_token):
            patch = {"metadata": {"uid": child.uid, "annotations": {token_annotation("cancel"): child.cancel_token}}}
            path = WORKFLOWS.path(namespace, child.name)
            self.children.on_event(await self._api.write("PATCH", path, patch, MERGE_PATCH))
        for child in decision.delete:
            metadata = {"uid": child.uid, "resourceVersion": child.version}
            path = WORKFLOWS.path(namespace, child.name)
            if child.uid not in self.children.by_uid or await self._api.delete_if_unchanged(path, metadata):
                self.children.deleted.add(child.uid)
                self.children.by_uid.pop(child.uid, None)
            if self._clock() >= (decision.wake_at or math.inf):
                return  # A long clean-up must not delay the next start.
