"""Each launch and each end, appended as it happens. It is to a local run what Jobs are to one on a cluster."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Entry:
    job: str
    run: int
    address: str
    path: str
    pid: int | None = None
    exit_code: int | None = None
    stopped: bool = False
    cut: bool = False  # A process that it left behind was killed while it held stdout.
    disk_full: bool = False
    recorded: bool = False


def read_journal(path: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            changes = json.loads(line)
        except ValueError:
            continue  # cut short by a crash, so what it was to record had no effect yet
        if "address" in changes:
            entries[changes["job"]] = Entry(**changes)
        elif entry := entries.get(changes["job"]):
            vars(entry).update(changes)
    return entries


class Journal:
    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        os.write(self._file, b"\n")  # ends a line that a crash cut short

    def begin(self, entry: Entry) -> None:
        self.note(entry, run=entry.run, address=entry.address, path=entry.path)

    def note(self, entry: Entry, **changes: Any) -> None:
        vars(entry).update(changes)
        os.write(self._file, json.dumps({"job": entry.job, **changes}).encode() + b"\n")

    def clear(self) -> None:
        os.ftruncate(self._file, 0)

    def close(self) -> None:
        os.close(self._file)
