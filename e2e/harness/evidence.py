"""A folder shared with the containers: the log that probe.sh writes, and the files that hold or fail a step."""

import os
import shutil
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

PATIENCE = float(os.environ.get("E2E_PATIENCE", "60"))  # The timeout of a wait, in seconds.


class Event(NamedTuple):
    """One line of the log. `tag` names the program, and `key` is its KUBELOOP_KEY."""

    kind: str  # "start", "term" (it got SIGTERM) or "end".
    tag: str
    at: float
    attempt: int
    key: str


def now():
    """The current time on the clock that probe.sh uses for the log."""
    return float(Path("/proc/uptime").read_text().split()[0])


class Evidence:
    def __init__(self, folder):
        self.folder, self.patience = folder, PATIENCE
        for name in ("hold", "fail"):
            (folder / name).mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("probe.sh"), folder)
        (folder / "log").touch()

    def hold(self, *tags):
        """Keep these steps running until they are released."""
        for tag in tags:
            (self.folder / "hold" / tag).touch()

    def release(self, *tags):
        for tag in tags:
            (self.folder / "hold" / tag).unlink()

    def release_all(self):
        self.release(*os.listdir(self.folder / "hold"))

    def fail(self, *tags, code=7, attempts=1000):
        """Make the first attempts at these steps print "TAG went wrong" and exit with the code."""
        for tag in tags:
            (self.folder / "fail" / tag).write_text(f"{code} {attempts}\n")

    def stop_failing(self, *tags):
        for tag in tags:
            (self.folder / "fail" / tag).unlink()

    def events(self, kind=None, tag=None):
        *lines, _unfinished = (self.folder / "log").read_text().split("\n")
        fields = (line.split(" ", 4) for line in lines)
        events = (Event(what, who, float(at), int(attempt), key) for what, who, at, attempt, key in fields)
        return [event for event in events if kind in (None, event.kind) and tag in (None, event.tag)]

    def started(self):
        return [event.tag for event in self.events("start")]

    def ended(self):
        return [event.tag for event in self.events("end")]

    def signalled(self):
        return [event.tag for event in self.events("term")]

    def running(self):
        return sorted((Counter(self.started()) - Counter(self.ended())).elements())

    def time(self, kind, tag):
        (event,) = self.events(kind, tag)
        return event.at

    def peak(self):
        """The most programs that ever ran at once."""
        running = most = 0
        for event in self.events():
            running += {"start": 1, "term": 0, "end": -1}[event.kind]
            most = max(most, running)
        return most

    def ran_alone(self, tag):
        """Whether each run of this step overlapped no other program."""
        running = set()
        for event in self.events():
            if event.kind == "start":
                running.add(event.tag)
            elif event.kind == "end":
                running.discard(event.tag)
            if tag in running and len(running) > 1:
                return False
        return tag in self.started()

    @contextmanager
    def patient_for(self, seconds):
        self.patience = max(PATIENCE, seconds)
        yield
        self.patience = PATIENCE

    def until(self, check, what):
        """Poll until the check returns a true value, and return that value.

        The timeout starts again with each new line of the log, so a busy machine slows a test down without failing it.
        """
        size, deadline = -1, 0.0
        while not (found := check()):
            if (grown := (self.folder / "log").stat().st_size) != size:
                size, deadline = grown, time.monotonic() + self.patience
            if time.monotonic() > deadline:
                raise AssertionError(f"gave up waiting for {what}")
            time.sleep(0.2)
        return found
