"""An append-only file of JSON lines that records each local launch and how it ended.

The journal does for a local run what Jobs do on a cluster: after a crash, it is the proof that a program ran.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Entry:
    """What the journal says about one launch. The field names are the keys in the file."""

    job: str
    run: int
    address: str
    path: str
    pid: int | None = None
    exit_code: int | None = None
    stopped: bool = False
    cut: bool = False  # A process that the program left behind was killed while it could still write output.
    disk_full: bool = False
    is_worker: bool = False
    recorded: bool = False  # The result is in the stored state.


def read_journal(path: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            changes = json.loads(line)
        except ValueError:
            continue  # A crash cut this line short. If it held the exit code, the program runs again.
        if "address" in changes:
            entries[changes["job"]] = Entry(**changes)
        elif entry := entries.get(changes["job"]):
            vars(entry).update(changes)
    return entries


class Journal:
    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        os.write(self._file, b"\n")  # This ends any line that a crash cut short.

    def begin(self, entry: Entry) -> None:
        self.note(entry, run=entry.run, address=entry.address, path=entry.path)

    def note(self, entry: Entry, **changes: Any) -> None:
        """Applies the changes to the entry, and appends them to the file."""
        vars(entry).update(changes)
        os.write(self._file, json.dumps({"job": entry.job, **changes}).encode() + b"\n")

    def clear(self) -> None:
        os.ftruncate(self._file, 0)

    def close(self) -> None:
        os.close(self._file)
