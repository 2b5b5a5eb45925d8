"""The Backend for `--local`, which keeps one Workflow in a folder and runs its programs as child processes."""

import asyncio
import os
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from kubeloop.engine.actions import Actions
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Answer, LockReply, Missing, ObjectKey, Observation, Settings, Stage
from kubeloop.engine.snapshots import TEMPLATE
from kubeloop.engine.state.lock_requests import LockRequest
from kubeloop.engine.state.model import LockStage, Verdict
from kubeloop.engine.state.values import DamagedState
from kubeloop.limits import MIB
from kubeloop.local import locks
from kubeloop.local.commands import LocalEnvironment, missing_object_message
from kubeloop.local.folder import Folder, read_json, write_atomically, write_json
from kubeloop.local.processes import Processes
from kubeloop.reconcile.answer_objects import pending_answer
from kubeloop.reconcile.backend import Object, StateReferences, TransientError, WorkflowDeleted
from kubeloop.reconcile.object_data import key_of_config_map
from kubeloop.reconcile.reconciler import Reconciler

T = TypeVar("T")

SETTINGS = Settings(storage_budget=4096 * MIB, needs_images=False, packs=False, backs_off=False, deletes_expired=False)
_WRITE_INTERVAL = 0.25
_POLL_SECONDS = 0.1


class LocalBackend:
    looks_restored = False

    def __init__(self, folder: Folder, environment: LocalEnvironment) -> None:
        self.woken = asyncio.Event()
        self.written = asyncio.Event()
        self.workflow: Object = {}
        self._folder, self._environment = folder, environment
        self._processes = Processes(folder, environment, self.woken.set)
        self._answers: dict[str, Answer | None] = {}  # By file name. The value is None once it has a verdict.
        self._workflow_version: tuple[int, int] | None = None  # The inode and mtime of workflow.json.
        self._pages_checked_for: tuple[int, str | None] | None = (
            None  # The run and state page when pages were last checked.
        )
        self._unreferenced_pages: set[str] = set()
        self._lock_requests: list[LockRequest] = []
        self._lock_replies: Mapping[str, LockReply] = {}
        # The table may differ from `_lock_requests`: an earlier process may have left some, or an exchange has failed.
        self._locks_are_stale = True

    async def run(self) -> None:
        """Reconciles the Workflow until the task is cancelled, and then stops its programs."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGCHLD, self._processes.reap)
        polling = asyncio.create_task(self._poll())
        try:
            await Reconciler(self, SETTINGS, time.time, _WRITE_INTERVAL).run(self.woken)
        finally:
            polling.cancel()
            loop.remove_signal_handler(signal.SIGCHLD)
            await self._processes.close()

    async def _poll(self) -> None:
        """Polls the folder for the edits, Answers and released locks of other kubeloop commands."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                self._read_folder()
            except FileNotFoundError:
                return  # The folder has been deleted. The next status write raises WorkflowDeleted.
            if any(request.stage is LockStage.WAITING for request in self._lock_requests):
                try:
                    self._exchange_locks()
                except (TransientError, DamagedState):
                    self.woken.set()  # The reconciler meets the same error, and reports it.

    def _read_folder(self) -> None:
        stat = self._folder.workflow.stat()
        if (stat.st_ino, stat.st_mtime_ns) != self._workflow_version:
            self._workflow_version, self.workflow = (
                (stat.st_ino, stat.st_mtime_ns),
                read_json(self._folder.workflow) or {},
            )
            self.woken.set()
        for name in sorted(set(os.listdir(self._folder.answers)) - self._answers.keys()):
            if not name.startswith(".") and (found := read_json(self._folder.answers / name)):
                self._answers[name] = pending_answer(found, len(self._answers))
                self.woken.set()

    async def load(self) -> Object:
        await self._processes.take_over()
        self._read_folder()
        return read_json(self._folder.status) or {}

    def jobs(self) -> Mapping[str, Observation]:
        return self._processes.observations

    def answers(self) -> Sequence[Answer]:
        return [answer for answer in self._answers.values() if answer is not None]

    def locks(self) -> Mapping[str, LockReply]:
        if self._locks_are_stale:
            self._exchange_locks()
        return self._lock_replies

    def on_locks_stored(self, requests: list[LockRequest]) -> None:
        if requests != self._lock_requests:
            self._lock_requests = requests
            self._exchange_locks()

    def _exchange_locks(self) -> None:
        self._locks_are_stale = True
        try:
            replies = locks.exchange(self._folder, self._lock_requests)
        except OSError as error:
            raise TransientError(f"cannot update the table of locks: {error}") from error
        self._locks_are_stale = False
        if replies != self._lock_replies:
            self._lock_replies = replies
            self.woken.set()

    async def run_blocking(self, work: Callable[[], T]) -> T:
        return work()

    async def fetch(self, key: ObjectKey) -> Any:
        found = self._environment.objects.get((key[0], key[1]))
        if found is None:
            return Missing(missing_object_message(key[0], key[1]), is_permanent=True)
        return found["spec"] if key[0] == TEMPLATE else key_of_config_map(found, key[2], is_permanent=True)

    async def read_page(self, name: str) -> bytes | None:
        return self._folder.read_page(name)

    async def write_page(self, name: str, blob: bytes) -> None:
        try:
            write_atomically(self._folder.pages / name, blob)
        except OSError as error:
            raise TransientError(f"cannot store the run: {error}") from error

    async def write_status(self, status: Object) -> None:
        try:
            write_json(self._folder.status, status)
        except FileNotFoundError as error:
            raise WorkflowDeleted from error
        except OSError as error:
            raise TransientError(f"cannot store the run: {error}") from error
        self.written.set()

    async def reply(self, answer: Answer, verdict: Verdict) -> None:
        path = self._folder.answers / answer.name
        found = (read_json(path) or {}) | {"status": {"phase": verdict.phase, "message": verdict.message}}
        write_json(path, found)
        self._answers[answer.name] = pending_answer(found, answer.order)
        self.woken.set()

    async def act(self, actions: Actions) -> None:
        metadata = self.workflow["metadata"]
        for job in actions.stops:
            self._processes.stop(job)
        for launch in actions.launches:
            self._processes.launch(launch, Identity(metadata["name"], metadata["namespace"], metadata["uid"]))
        for job in actions.unaccounted:
            self._processes.observations[job] = Observation(Stage.LOST, "the record of its process is gone")
        if actions.launches or actions.unaccounted:
            self.woken.set()

    def on_state_stored(self, references: StateReferences) -> None:
        self._processes.mark_recorded_except(references.live_jobs)
        self._processes.forget_replies(references.taken)
        if (references.run, references.state_page) != self._pages_checked_for:
            self._pages_checked_for = (references.run, references.state_page)
            names = os.listdir(self._folder.pages)
            unreferenced = {
                name for name in names if not name.startswith(f"r{references.run}-") and name != references.state_page
            }
            # A page is deleted only the second time that it is found unreferenced, because another command may have
            # just read the previous status, which names it.
            for name in unreferenced & self._unreferenced_pages:
                (self._folder.pages / name).unlink()
            self._unreferenced_pages = unreferenced

    async def delete(self, workflow: Object) -> float:
        raise AssertionError("SETTINGS turns expiry off")

    async def collect_garbage(self) -> float | None:
        return None
