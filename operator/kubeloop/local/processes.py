"""Runs programs as child processes, and reports on them as Observations.

Each program gets its own session, so that a signal reaches every process that it has started.
"""

import asyncio
import contextlib
import os
import resource
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kubeloop.api.constants import Reason
from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Observation, Replies, Stage
from kubeloop.engine.launches import ITEMS_FILE
from kubeloop.errors import InputError
from kubeloop.formats.display import last_lines
from kubeloop.limits import MAX_OUTPUT_BYTES
from kubeloop.local.commands import Command, LocalEnvironment
from kubeloop.local.folder import Folder, is_locked, try_lock
from kubeloop.local.journal import Entry, Journal, read_journal
from kubeloop.local.outputs import OutputFiles, with_private_folder
from kubeloop.local.streams import Stream
from kubeloop.local.transfers import with_data_folder, with_transfers
from kubeloop.local.workers import WorkerPipes
from kubeloop.programs.failures import LEFTOVER_SECONDS, OUTPUT_CUT_WARNING, output_too_large, runner_error
from kubeloop.programs.transfers import with_transfer_status

GRACE_SECONDS = 30.0
_TAIL_BYTES = 4096
_DESCRIPTORS = 4096
_RUNNING = Observation(Stage.RUNNING)


@dataclass
class _Child:
    process: subprocess.Popen[bytes]
    log: Stream
    stdout: Stream | None  # None unless stdout is the step's output.
    worker: WorkerPipes | None
    then: list[tuple[Launch, Command]]  # What starts next if this succeeds: the program, or its uploads.
    has_exited: bool = False


class Processes:
    def __init__(self, folder: Folder, environment: LocalEnvironment, wake: Callable[[], None]) -> None:
        self._folder, self._environment, self._wake = folder, environment, wake
        self._journal = Journal(folder.journal)
        self._run = 0
        self._children: dict[str, _Child] = {}
        self._outputs = OutputFiles()
        self._waiting: dict[str, tuple[Launch, Identity]] = {}  # Launches that wait for an output file to be free.
        self.entries: dict[str, Entry] = {}  # The launches whose result is not yet recorded.
        self.observations: dict[str, Observation] = {}

    async def take_over(self) -> None:
        """Reads the journal that an earlier kubeloop process left, and stops any of its programs that still run."""
        _prepare_this_process()
        entries = read_journal(self._folder.journal)
        self._run = max((entry.run for entry in entries.values()), default=0)
        self.entries = {job: entry for job, entry in entries.items() if not entry.recorded}
        # A running program holds a lock on its log. Testing that lock avoids a signal to a PID that has been reused.
        unfinished = [entry for entry in self.entries.values() if entry.exit_code is None]
        for number in (signal.SIGTERM, signal.SIGKILL):
            deadline = time.monotonic() + GRACE_SECONDS
            for entry in unfinished:
                if is_locked(self._file(entry.job, "log")):
                    _signal(entry, number)
            while time.monotonic() < deadline and any(is_locked(self._file(entry.job, "log")) for entry in unfinished):
                await asyncio.sleep(0.05)
        self.observations = {job: self._final_observation(entry) for job, entry in self.entries.items()}

    def launch(self, launch: Launch, owner: Identity) -> None:
        if launch.run != self._run:
            self._run = launch.run
            self._journal.clear()
            shutil.rmtree(self._folder.jobs)
            self._folder.jobs.mkdir()
        launch = with_data_folder(launch, self._folder.jobs.absolute() / launch.job / "data")
        if (busy := self._outputs.busy_path(self._environment.output_paths(launch))) is not None:
            self._waiting[launch.job] = launch, owner
            message = (
                f"waiting for its turn at {busy}, which another item writes too. Under /out each has its own files"
            )
            self.observations[launch.job] = Observation(Stage.PENDING, message)
            self._wake()
            return
        entry = self.entries[launch.job] = Entry(launch.job, launch.run, launch.address, launch.path)
        try:
            launch, private_folder = with_private_folder(launch)
            if paths := self._environment.output_paths(launch):
                workspace = self._environment.workspace if launch.workspace else None
                self._outputs.claim(launch.job, paths, private_folder, workspace)
            command = self._environment.command_for(launch, owner, self._folder.jobs / launch.job)
            commands = with_transfers(launch, command, self._environment.workspace, self._file(launch.job, "error"))
            self._journal.begin(entry)
            if launch.is_worker:
                self._journal.note(entry, is_worker=True)
        except (InputError, OSError, ValueError) as error:
            self._fail_to_start(launch.job, error)
        else:
            self._start(*commands)

    def _start(self, first: tuple[Launch, Command], *then: tuple[Launch, Command]) -> None:
        job = first[0].job
        try:
            child = self._children[job] = self._spawn(*first, [*then])
        except (OSError, ValueError) as error:
            self._fail_to_start(job, error)
            return
        self._journal.note(self.entries[job], pid=child.process.pid)
        self.observations[job] = _RUNNING
        self._on_replies(job)
        if first[0].transfers and not child.worker:
            self._show_transfer_wait(job, child)

    def _fail_to_start(self, job: str, error: Exception) -> None:
        self._outputs.collect(job)
        why = f"{error.strerror}: {error.filename}" if isinstance(error, OSError) and error.filename else error
        self.observations[job] = Observation(Stage.ENDED, f"cannot start: {why}", Reason.CANNOT_START)

    def _show_transfer_wait(self, job: str, child: _Child) -> None:
        """Says in status that a transfer is slow or is being tried again, for as long as this child runs."""
        if self._children.get(job) is not child:
            return
        observation = with_transfer_status(_RUNNING, _tail(self._file(job, "log")).rstrip().rpartition("\n")[2])
        if observation != self.observations[job]:
            self.observations[job] = observation
            self._wake()
        asyncio.get_running_loop().call_later(1, self._show_transfer_wait, job, child)

    def _on_replies(self, job: str) -> None:
        if (child := self._children.get(job)) and child.worker:
            self.observations[job] = replace(_RUNNING, replies=child.worker.replies())
            self._wake()

    def forget_replies(self, taken: Mapping[str, tuple[int, int]]) -> None:
        for job, (offset, _) in taken.items():
            if (child := self._children.get(job)) and child.worker:
                child.worker.forget(offset)

    def _spawn(self, launch: Launch, command: Command, then: list[tuple[Launch, Command]]) -> _Child:
        with contextlib.ExitStack() as always, contextlib.ExitStack() as on_failure:

            def stream(kind: str) -> Stream:
                made = Stream(self._file(launch.job, kind), partial(self._on_end_of_stream, launch.job))
                always.callback(os.close, made.for_child)
                on_failure.callback(made.close)
                return made

            lock = always.enter_context(self._file(launch.job, "log").open("ab", buffering=0))
            try_lock(lock)
            if launch.keeps_output:
                self._file(launch.job, "out").write_bytes(b"")
            log, stdout = stream("log"), stream("out") if launch.keeps_output else None
            worker = None
            if launch.is_worker:
                paths = Path(command.variables["KUBELOOP_REPLIES"]), self._file(launch.job, "replies")
                worker = WorkerPipes(launch.files[ITEMS_FILE], *paths, partial(self._on_replies, launch.job))
                on_failure.callback(worker.close)
            process = subprocess.Popen(
                command.arguments,
                env=command.variables,
                cwd=command.folder,
                stdin=worker.stdin if worker else subprocess.DEVNULL,
                stdout=(stdout or log).for_child,
                stderr=log.for_child,
                pass_fds=[lock.fileno()],  # The program holds the lock even if it redirects its streams.
                start_new_session=True,
            )
            on_failure.pop_all()
        return _Child(process, log, stdout, worker, then)

    def reap(self) -> None:
        """Handles each child that has exited. It is called on SIGCHLD."""
        for job, child in list(self._children.items()):
            if child.has_exited or child.process.poll() is None:
                continue
            child.has_exited = True
            if child.stdout is not None:
                child.stdout.catch_up()
            if child.stdout is not None and child.stdout.is_open:
                # Another process may still be writing to stdout, as after `exec > >(tee log)`.
                asyncio.get_running_loop().call_later(LEFTOVER_SECONDS, self._finish, job)
            elif (job in self._outputs or child.worker or child.then) and child.process.returncode == 0:
                self._await_writers(job, time.monotonic() + LEFTOVER_SECONDS)
            else:
                self._finish(job)

    def _await_writers(self, job: str, deadline: float) -> None:
        """Waits until the deadline for processes that the program left behind, which may still be writing files."""
        if (has_leftovers := _signal(self.entries[job], 0)) and time.monotonic() < deadline:
            asyncio.get_running_loop().call_later(0.05, self._await_writers, job, deadline)
        else:
            self._finish(job, is_cut=has_leftovers)

    def _on_end_of_stream(self, job: str) -> None:
        child = self._children.get(job)
        if child is not None and child.has_exited and child.stdout and not child.stdout.is_open:
            self._finish(job)

    def _finish(self, job: str, *, is_cut: bool = False) -> None:
        """Collects an exited program's result, and starts any launches that were waiting for its output files."""
        if (child := self._children.pop(job, None)) is None:
            return
        entry, code, stdout = self.entries[job], child.process.returncode, child.stdout
        if stdout is not None:
            stdout.catch_up()
        changes: dict[str, object] = {"cut": True} if is_cut or (stdout is not None and stdout.is_open) else {}
        _signal(entry, signal.SIGKILL)  # As in a container, leftover processes end with the program.
        for stream in filter(None, (child.log, stdout)):
            stream.close()
        is_kept = not (stdout and stdout.has_failed)
        if code == 0 and child.then and is_kept and not entry.stopped:
            self._journal.note(entry, **changes)
            self._start(*child.then)
            self._wake()
            return
        if (files := self._outputs.collect(job)) is not None and code == 0:
            try:
                self._file(job, "files").write_bytes(files)
            except OSError:
                is_kept = False
        changes |= {} if is_kept else {"disk_full": True}
        self._journal.note(entry, exit_code=code if code >= 0 else 128 - code, **changes)
        self.observations[job] = self._final_observation(entry, child.worker.close() if child.worker else None)
        self._wake()
        for waiting in list(self._waiting):
            if self._outputs.busy_path(self._environment.output_paths(self._waiting[waiting][0])) is None:
                self.launch(*self._waiting.pop(waiting))

    def stop(self, job: str) -> None:
        if self._waiting.pop(job, None):
            self.observations[job] = Observation(Stage.LOST, "it was stopped before it started")
            self._wake()
        elif job in self._children and not (entry := self.entries[job]).stopped:
            self._journal.note(entry, stopped=True)
            _signal(entry, signal.SIGTERM)
            asyncio.get_running_loop().call_later(GRACE_SECONDS, self._kill, job)

    def _kill(self, job: str) -> None:
        if job in self._children:
            _signal(self.entries[job], signal.SIGKILL)

    async def close(self) -> None:
        """Stops every program. The next kubeloop process starts them again, as it would after a lost pod."""
        try:
            for job in [*self._waiting, *self._children]:
                self.stop(job)
            while self._children:
                await asyncio.sleep(0.02)
                self.reap()
        finally:
            for job in self._children:
                self._kill(job)
            self._journal.close()

    def mark_recorded_except(self, live: set[str]) -> None:
        """Marks each ended launch as recorded unless the stored state names it, and deletes its scratch files."""
        for job in self.observations.keys() - live - self._children.keys() - self._waiting.keys():
            del self.observations[job]
            if entry := self.entries.pop(job, None):
                self._journal.note(entry, recorded=True)
            if (scratch := self._folder.jobs / job).exists():
                shutil.rmtree(scratch, ignore_errors=True)
            for kind in ("files", "replies", "error"):
                self._file(job, kind).unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                if not (log := self._file(job, "log")).stat().st_size:
                    log.unlink()

    def _final_observation(self, entry: Entry, replies: Replies | None = None) -> Observation:
        if entry.is_worker and replies is None and (copy := self._file(entry.job, "replies")).exists():
            replies = Replies(((0, copy.read_bytes()),), copy.stat().st_size)
        return replace(self._result_of(entry), replies=replies)

    def _result_of(self, entry: Entry) -> Observation:
        out = self._file(entry.job, "out")
        if entry.exit_code == 0 and not (entry.stopped or entry.is_worker):
            if entry.disk_full:
                return runner_error("full", 0)
            if (files := self._file(entry.job, "files")).exists():
                return Observation(
                    Stage.ENDED, exit_code=0, stdout=files.read_bytes(), warning=OUTPUT_CUT_WARNING * entry.cut
                )
            try:
                size = out.stat().st_size
            except FileNotFoundError:
                return Observation(Stage.ENDED, exit_code=0)
            if size > MAX_OUTPUT_BYTES:
                return output_too_large(size)
            return Observation(
                Stage.ENDED, exit_code=0, stdout=out.read_bytes(), warning=OUTPUT_CUT_WARNING * entry.cut
            )
        if entry.exit_code and not entry.stopped and (why := _tail(self._file(entry.job, "error"))):
            return runner_error(f"transfer {why}", 125)
        tail = last_lines(f"{_tail(out)}\n{_tail(self._file(entry.job, 'log'))}")
        ended = Observation(Stage.ENDED, exit_code=entry.exit_code, last_lines=tail)
        if entry.stopped or entry.exit_code is None:
            return replace(ended, stage=Stage.LOST, message="kubeloop was stopped while it ran", exit_code=None)
        return ended

    def _file(self, job: str, kind: str) -> Path:
        return self._folder.jobs / f"{job}.{kind}"


def _prepare_this_process() -> None:
    # A shell starts a background command with these signals ignored, and the programs would inherit that. A handler,
    # unlike SIG_IGN, is not inherited.
    for number in (signal.SIGINT, signal.SIGQUIT):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    # Each step takes two pipes, and macOS allows 256 descriptors by default.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < _DESCRIPTORS:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(_DESCRIPTORS, hard) if hard > 0 else _DESCRIPTORS, hard))


def _signal(entry: Entry, number: int) -> bool:
    """Signals the program's process group, and returns whether any process received the signal."""
    if entry.pid is not None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(entry.pid, number)
            return True
    return False


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
            return file.read().decode(errors="replace")
    except FileNotFoundError:
        return ""
