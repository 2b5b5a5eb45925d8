"""Describes each step's progress in words, and prints it as plain lines for a pipe or a CI log."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from kubeloop.api.constants import Phase
from kubeloop.cli.output.terminal import counted, indented, rough_duration, say
from kubeloop.client.reader import RunReader
from kubeloop.engine.state.model import LoopState
from kubeloop.engine.state.results import length_of
from kubeloop.engine.state.view import NodeView
from kubeloop.reconcile.backend import Object

_RATE_WINDOW_SECONDS = 60.0
_LINE_SECONDS = 2.0


class Display(Protocol):
    """Shows a run while it is followed. LineDisplay and TreeDisplay implement it."""

    def show(self, workflow: Object, reader: RunReader) -> None: ...

    def print_message(self, text: str) -> None:
        """Prints text that stays on the screen when the display is next updated."""

    def paused(self) -> AbstractContextManager[None]:
        """Frees the terminal for a prompt."""

    def close(self) -> None: ...


def finished_count(loop: LoopState) -> int:
    return loop.succeeded.count + loop.failed.count


class Rates:
    """Measures each loop's items per second, over about the last minute."""

    def __init__(self) -> None:
        self._samples: dict[str, deque[tuple[float, int]]] = {}

    def of(self, path: str, done: int, now: float) -> float:
        """Records that `done` items of the loop have finished by `now`, and returns the loop's rate."""
        samples = self._samples.setdefault(path, deque())
        if samples and done < samples[-1][1]:
            samples.clear()
        if not samples or done != samples[-1][1]:
            samples.append((now, done))
        while len(samples) > 2 and samples[1][0] < now - _RATE_WINDOW_SECONDS:
            samples.popleft()
        return (done - samples[0][1]) / (now - samples[0][0]) if now > samples[0][0] else 0.0


def progress_text(path: str, view: NodeView, rates: Rates) -> str:
    """A step's progress, such as "40/100, 2 failed, 8 running, 3.0/s, 20s left"."""
    loop, ended = view.loop, view.outcome
    words = []
    if loop is not None and loop.items is None:
        words.append(counted(length_of(loop), "pass"))
    elif loop is not None and loop.items is not None and loop.items.frozen:
        words.append(f"{finished_count(loop):,}/{loop.items.count:,}")
        words += [f"{len(loop.live):,} running"] if loop.live else []
        if ended is None and (rate := rates.of(path, finished_count(loop), time.monotonic())):
            words.append(f"{rate:,.1f}/s" if rate >= 1 else f"{rate * 60:.1f}/min")
            words.append(f"{rough_duration((loop.items.count - finished_count(loop)) / rate)} left")
    if loop is not None and loop.failed.count:
        words.insert(1, f"{loop.failed.count:,} failed")
    if view.attempt > 1:
        words.append(f"attempt {view.attempt}")
    if ended is not None and ended.reason:
        words.append(f"exit code {ended.exit_code}" if ended.exit_code and loop is None else str(ended.reason))
    return ", ".join(words)


class LineDisplay:
    """Prints a line when a step's phase changes, and at intervals while a loop makes progress."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        self._printed: dict[str, tuple[Phase, int, float]] = {}
        self._message, self._run = "", 1

    def show(self, workflow: Object, reader: RunReader) -> None:
        now, run = time.monotonic(), workflow["status"].get("run", 1)
        if run != self._run:
            self._run, self._printed = run, {}
            say(f"{workflow['metadata']['name']}: run {run}")
        for path, view in reader.steps().items():
            done, words = finished_count(view.loop) if view.loop else 0, progress_text(path, view, self._rates)
            phase, printed_done, printed_at = self._printed.get(path, (Phase.PENDING, 0, now))
            if view.phase != phase or (done != printed_done and now - printed_at >= _LINE_SECONDS):
                self._printed[path] = (view.phase, done, now)
                say(f"{path}: {view.phase}" + (f" ({words})" if words else ""))
        status = workflow["status"]
        if status.get("message", "") != self._message and "finishedAt" not in status:
            self._message = status.get("message", "")
            if self._message:
                say(indented(self._message, 0))

    def print_message(self, text: str) -> None:
        say(text)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        yield

    def close(self) -> None:
        pass
