"""The folder that holds one local Workflow. Its layout is part of the stored format.

workflow.json  The metadata and spec. Any command may edit them, while it holds edit.lock.
status.json    The status. Only the process that holds run.lock writes it.
objects.json   For a Workflow that was submitted from Python, the other objects that came with it.
journal        The launches of the latest run, and how they ended.
jobs/          The logs and files of those launches.
pages/         One file for each page.
answers/       One file for each Answer.
"""

import contextlib
import fcntl
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from kubeloop.engine.state.values import DamagedState
from kubeloop.reconcile.backend import Object
from kubeloop.reconcile.state_codec import refuse_newer


def state_root() -> Path:
    """The directory that holds all local Workflows, as NAMESPACE/NAME."""
    if chosen := os.environ.get("KUBELOOP_STATE_DIR"):
        return Path(chosen).absolute()
    default = "~/Library/Application Support" if sys.platform == "darwin" else "~/.local/state"
    return Path(os.environ.get("XDG_STATE_HOME") or default).expanduser() / "kubeloop"


def write_atomically(path: Path, content: bytes) -> None:
    """Replaces the file so that a reader sees either the old content or the new, even after a crash."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    with temporary.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(path)


def write_json(path: Path, value: Object) -> None:
    write_atomically(path, json.dumps(value).encode())


def read_json(path: Path) -> Object | None:
    try:
        value: Object = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        raise DamagedState(f"{path} is damaged") from None
    return value


def try_lock(file: IO[bytes] | int, how: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(file, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not try_lock(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.workflow, self.status = path / "workflow.json", path / "status.json"
        self.pages, self.answers, self.jobs = path / "pages", path / "answers", path / "jobs"
        self.journal, self.run_lock = path / "journal", path / "run.lock"
        self.objects = path / "objects.json"

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)  # Params and outputs may be secret.
        for folder in (self.pages, self.answers, self.jobs):
            folder.mkdir(exist_ok=True)

    def read(self) -> Object | None:
        """The Workflow with its status, as the API server would return it."""
        workflow = read_json(self.workflow)
        return workflow and workflow | {"status": read_json(self.status) or {"observedGeneration": -1}}

    def read_page(self, name: str) -> bytes | None:
        try:
            return (self.pages / Path(name).name).read_bytes()
        except FileNotFoundError:
            return None

    @contextlib.contextmanager
    def editing(self) -> Iterator[None]:
        """Creates the folder and holds its edit lock. Raises NewerFormat if a newer kubeloop wrote the state."""
        refuse_newer((read_json(self.status) or {}).get("state", ""))
        self.create()
        with (self.path / "edit.lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
