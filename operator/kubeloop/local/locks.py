"""Shares locks between `--local` processes, through a LockTable in a file of the namespace's folder.

There is no operator to outlive a process. So a Workflow loses its locks once its process and its programs have ended,
and asks for them again when it is next run.
"""

import fcntl
from pathlib import Path

import msgspec

from kubeloop.engine.facts import LockReply
from kubeloop.engine.state.lock_requests import LockRequest
from kubeloop.engine.state.model import LockStage
from kubeloop.engine.state.values import DamagedState
from kubeloop.local.folder import Folder, is_locked, write_atomically
from kubeloop.local.journal import read_journal
from kubeloop.reconcile.lock_table import LockTable, Requester


def exchange(folder: Folder, requests: list[LockRequest]) -> dict[str, LockReply]:
    """Files the Workflow's requests in the table, and returns the replies to them."""
    namespace, name = folder.path.parent, folder.path.name
    path = namespace / ".locks.json"  # No Workflow's name starts with a dot.
    if not (requests or path.exists()):
        return {}
    with (namespace / ".locks.lock").open("ab") as guard:
        fcntl.flock(guard, fcntl.LOCK_EX)
        table = _read(path)
        before = msgspec.json.encode(table, order="deterministic")
        for other in table.requesters.keys() - {name}:
            if not _is_running(Folder(namespace / other)):
                table.remove(other)
        table.update(name, Requester(name, [each for each in requests if not _is_lost(each, table)]))
        replies = table.grant()
        if (after := msgspec.json.encode(table, order="deterministic")) != before:
            write_atomically(path, after)
    return {request.id: replies[request.id] for request in requests if request.id in replies}


def _read(path: Path) -> LockTable:
    try:
        return msgspec.json.decode(path.read_bytes(), type=LockTable)
    except FileNotFoundError:
        return LockTable()
    except msgspec.MsgspecError:
        raise DamagedState(f"{path} is damaged, and can be deleted while no local run is in progress") from None


def _is_lost(request: LockRequest, table: LockTable) -> bool:
    """Whether the request rests on a grant that an earlier process had, and that has been released since."""
    own = () if request.stage is LockStage.WAITING else (request.id,)
    return not table.granted.issuperset((*request.enclosing, *own))


def _is_running(folder: Folder) -> bool:
    """Whether a kubeloop process runs the Workflow, or one that was killed has left a program running."""
    if is_locked(folder.run_lock):
        return True
    unfinished = (entry for entry in read_journal(folder.journal).values() if entry.exit_code is None)
    return any(is_locked(folder.jobs / f"{entry.job}.log") for entry in unfinished)
