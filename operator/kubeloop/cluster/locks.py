"""The leader's table of locks for each namespace.

A table is in memory only. The first request in a namespace makes the leader read who already holds locks there, from
the stored states of the Workflows, and from the Jobs and pods of Workflows that have been deleted.
"""

import asyncio
import contextlib
import json
import logging
from collections.abc import Callable, Coroutine, Mapping
from functools import partial
from typing import Any

from kubeloop.api.constants import ENDED, WORKFLOW_LABEL
from kubeloop.cluster.http.api import JOBS, PODS, WORKFLOWS, Api
from kubeloop.cluster.jobs.pod_status import has_exited
from kubeloop.cluster.ownership import LOCKS, UID_LABEL, identity_of
from kubeloop.cluster.pages import read_page
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import LockReply
from kubeloop.engine.state.lock_requests import LockRequest, lock_requests
from kubeloop.engine.state.model import LockStage
from kubeloop.engine.state.values import DamagedState
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.reconcile.lock_table import LockTable, Requester
from kubeloop.reconcile.state_codec import decode_state

log = logging.getLogger("kubeloop")

_RETRY_SECONDS = 1.0
_POLL_SECONDS = 10.0  # How often to list a deleted Workflow's pods, in case the watch misses their end.
# Each waiter's status names the holders. So that a long queue does not cost a write for each waiter at each hand-over,
# only this many are told at once, and the others after a pause.
_WAITERS_TOLD_AT_ONCE = 10
_TELL_OTHERS_SECONDS = 15.0


class NamespaceLocks:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace, self._table = api, namespace, LockTable()
        self._replies: dict[str, Mapping[str, LockReply]] = {}  # By the Workflow's UID.
        self._wakers: dict[str, Callable[[], None]] = {}
        self._not_told: set[str] = set()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._deleted: dict[str, asyncio.Event] = {}  # By UID. The event is set when one of its Jobs or pods changes.
        self._is_used = self._is_loaded = False
        self._why_not_loaded = ""
        self._heard_while_loading: set[str] = set()  # The list may be older than what is known of these Workflows.

    @property
    def workflow_uids(self) -> set[str]:
        return {key for key in self._table.requesters if not key.startswith("deleted/")}

    def replies(self, uid: str) -> Mapping[str, LockReply]:
        return self._replies.get(uid, {})

    def update(self, owner: Identity, requests: list[LockRequest], wake: Callable[[], None]) -> None:
        """Takes in the requests that a Workflow has stored. `wake` is called when the replies to them change."""
        if requests and not self._is_used:
            self._is_used = True
            self._start("load", self._load)
        if self._is_used and not self._is_loaded:
            self._heard_while_loading.add(owner.uid)
        known = self._table.requesters.get(owner.uid)
        if requests or known:
            self._wakers[owner.uid] = wake
            if known is None or known.requests != requests:
                self._file(owner.uid, Requester(owner.name, requests))
                self._publish()

    def on_workflow_deleted(self, uid: str, late_create_seconds: float = 0) -> None:
        """Keeps the Workflow's locks until its pods have stopped, and for as long as a create may still arrive."""
        if self._is_used and not self._is_loaded:
            self._heard_while_loading.add(uid)
        known = self._table.requesters.get(uid)
        if known is None and (self._is_loaded or not self._is_used):
            return
        held = [request for request in known.requests if request.stage is LockStage.HELD] if known else []
        self._file(uid, Requester("", []))  # Its waiting requests end here.
        if known is not None:
            self._table.update(f"deleted/{uid}", Requester(f"the deleted Workflow {known.name}", held))
        self._follow_deleted(uid, late_create_seconds)
        self._publish()

    def on_ownerless(self, found: Object) -> None:
        """Takes in a Job or a pod whose Workflow is not being reconciled."""
        uid = found["metadata"].get("labels", {}).get(UID_LABEL, "")
        if uid in self._deleted or (self._is_used and _locks_held_by(found)):
            self._follow_deleted(uid)

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    def _file(self, uid: str, requester: Requester) -> None:
        self._table.update(uid, requester)
        # A request gets to HELD only after its grant was stored, so it holds the lock whichever leader granted it.
        self._table.granted.update(request.id for request in requester.requests if request.stage is LockStage.HELD)
        if not requester.requests:
            self._replies.pop(uid, None)
            self._wakers.pop(uid, None)

    def _publish(self) -> None:
        """Grants what can be granted, and wakes the Workflows whose replies have changed."""
        replies, told = self._table.grant() if self._is_loaded else self._replies_while_loading(), 0
        for uid in sorted(self.workflow_uids):
            old, requests = self.replies(uid), self._table.requesters[uid].requests
            new = self._replies[uid] = {each.id: replies[each.id] for each in requests if each.id in replies}
            if new == old:
                continue
            told += (only_holders_changed := _without_messages(new) == _without_messages(old))
            if only_holders_changed and told > _WAITERS_TOLD_AT_ONCE:
                self._not_told.add(uid)
                self._start("tell", self._tell_others)
            elif wake := self._wakers.get(uid):
                wake()

    def _replies_while_loading(self) -> dict[str, LockReply]:
        why = self._why_not_loaded and f": cannot read who holds it: {self._why_not_loaded}"
        return {
            request.id: LockReply(LockStage.HELD)
            if request.stage is LockStage.HELD
            else LockReply(message=f"waiting for the lock {request.name}{why}")
            for requester in self._table.requesters.values()
            for request in requester.requests
        }

    async def _tell_others(self) -> None:
        await asyncio.sleep(_TELL_OTHERS_SECONDS)
        for uid in sorted(self._not_told & self._wakers.keys()):
            self._wakers[uid]()
        self._not_told.clear()

    async def _load(self) -> None:
        while not self._is_loaded:
            try:
                await self._read_holders()
            except TransientError as error:
                log.warning("cannot read who holds the locks in %s: %s", self._namespace, error)
                self._why_not_loaded = str(error)
                self._publish()
                await asyncio.sleep(_RETRY_SECONDS)
        self._publish()

    async def _read_holders(self) -> None:
        """Lists Workflows before Jobs and pods. The other order could miss a holder that is deleted in between."""
        stored: dict[str, Requester] = {}
        async for workflow in self._api.each(WORKFLOWS.path(self._namespace)):
            metadata = workflow["metadata"]
            if "deletionTimestamp" not in metadata:
                stored[metadata["uid"]] = Requester(metadata["name"], await self._stored_requests(workflow))
        for uid, requester in (await self._running_under_locks(UID_LABEL)).items():
            if uid not in stored or uid in self._deleted:
                self._table.update(f"deleted/{uid}", requester)
                self._follow_deleted(uid)
        for uid, requester in stored.items():
            if uid not in self._heard_while_loading:
                self._file(uid, requester)
        self._is_loaded = True
        self._heard_while_loading.clear()

    async def _stored_requests(self, workflow: Object) -> list[LockRequest]:
        status = workflow.get("status", {})
        if status.get("phase") in ENDED:
            return []
        try:
            read = partial(read_page, self._api, identity_of(workflow))
            return lock_requests(await decode_state(status.get("state", ""), read))
        except DamagedState:
            # Its pods may still be running, so it keeps the locks that its status shows.
            held = [lock for lock in status.get("locks", ()) if lock["phase"] == "Held"]
            return [
                LockRequest(f"{workflow['metadata']['uid']}/{at}", lock["name"], lock.get("step", ""), LockStage.HELD)
                for at, lock in enumerate(held)
            ]

    async def _running_under_locks(self, selector: str) -> dict[str, Requester]:
        """The locks of the Jobs and pods that may still run a program, by the UID of their Workflow."""
        names: dict[str, str] = {}
        requests: dict[str, dict[str, LockRequest]] = {}
        for resource in (JOBS, PODS):  # In the other order, a Job could create a pod and be deleted, both unseen.
            async for found in self._api.each(resource.path(self._namespace), {"labelSelector": selector}):
                labels, step = found["metadata"]["labels"], f"{resource.plural[:-1]} {found['metadata']['name']}"
                for request_id, name in _locks_held_by(found).items():
                    names[labels[UID_LABEL]] = f"the deleted Workflow {labels.get(WORKFLOW_LABEL)}"
                    request = LockRequest(request_id, name, step, LockStage.HELD)
                    requests.setdefault(labels[UID_LABEL], {})[request_id] = request
        return {uid: Requester(names[uid], list(by_id.values())) for uid, by_id in requests.items()}

    def _follow_deleted(self, uid: str, after: float = 0) -> None:
        self._deleted.setdefault(uid, asyncio.Event()).set()
        self._start(uid, partial(self._release_as_pods_stop, uid, after))

    async def _release_as_pods_stop(self, uid: str, after: float) -> None:
        await asyncio.sleep(after)
        changed = self._deleted[uid]
        while True:
            changed.clear()
            try:
                running = (await self._running_under_locks(f"{UID_LABEL}={uid}")).get(uid)
            except TransientError as error:
                log.warning("cannot list the pods of a deleted Workflow that holds a lock: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._table.update(f"deleted/{uid}", running or Requester("", []))
            self._publish()
            if running is None and not changed.is_set():
                del self._deleted[uid]
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await changed.wait()

    def _start(self, key: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs the work in the background, unless work with this key is already running."""

        async def run() -> None:
            try:
                await work()
            except Exception:
                log.exception("the locks of %s are stuck", self._namespace)
            finally:
                del self._tasks[key]

        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(run())


def _locks_held_by(found: Object) -> dict[str, str]:
    """The name of each lock by request id, if this Job or pod is running a program under locks, or may yet."""
    text, status = (found["metadata"].get("annotations") or {}).get(LOCKS), found.get("status", {})
    if text is None or status.get("phase") in ("Succeeded", "Failed") or has_exited(found):
        return {}
    conditions = {each["type"] for each in status.get("conditions") or () if each["status"] == "True"}
    if not conditions.isdisjoint(("Complete", "Failed")):
        return {}
    try:
        return {str(request_id): str(name) for request_id, name in json.loads(text).items()}
    except (ValueError, AttributeError):
        return {}  # Someone else wrote this annotation.


def _without_messages(replies: Mapping[str, LockReply]) -> object:
    return {key: (reply.stage, reply.is_deadlocked, bool(reply.message)) for key, reply in replies.items()}
