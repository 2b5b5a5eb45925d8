"""Shows on stderr how far a followed run is, why it waits, and how to get back to it."""

import sys
import time
from types import TracebackType
from typing import Self

from kubeloop.cli.output.progress import Rates
from kubeloop.cli.output.terminal import rough_duration
from kubeloop.formats.display import printable
from kubeloop.sdk.errors import Error
from kubeloop.sdk.values import Progress

_BAR_WIDTH = 24
_QUIET_SECONDS = 5.0  # A busy run always has some item that waits, so the reason is shown only when none has ended.


class Reporter:
    def __init__(self, name: str, expression: str, *, shows_progress: bool) -> None:
        """`expression` is Python that gets the run again."""
        self._name, self._expression, self._shows_progress = name, expression, shows_progress
        self._has_bar = shows_progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._rates, self._drawn, self._is_done = Rates(), 0, False
        self._message, self._warnings = "", set[str]()
        self._ended, self._moved_at = 0, time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        if self._drawn:
            self._write("\n")
        if not (self._is_done or isinstance(error, Error | TimeoutError)):
            self._write(f"Detached: {self._name} goes on.\n  To attach: {self._expression}\n")
            self._write(f"  To cancel: {self._expression}.cancel()\n")

    def clear(self, progress: Progress) -> None:
        """Removes the bar, so that the caller can print results, and prints any news."""
        self._is_done = progress.done
        if self._drawn:
            self._write(f"\r{' ' * self._drawn}\r")
            self._drawn = 0
        news = [f"warning: {warning}" for warning in progress.warnings if warning not in self._warnings]
        # Of a failed item's traceback, the first line is enough here.
        message = progress.message.partition("\n")[0]
        if (ended := progress.succeeded + progress.failed) != self._ended:
            self._ended, self._moved_at = ended, time.monotonic()
        message = message if time.monotonic() >= self._moved_at + _QUIET_SECONDS else ""
        news += [message] if message not in ("", self._message) and not progress.done else []
        self._warnings.update(progress.warnings)
        self._message = message or self._message
        for line in news if self._shows_progress else ():
            self._write(f"{self._name}: {printable(line)}\n")

    def draw(self, progress: Progress) -> None:
        if not self._has_bar:
            return
        ended, total = progress.succeeded + progress.failed, progress.total
        filled = _BAR_WIDTH * ended // total if total else 0
        words = [f"{ended:,}/{total:,}" if total else progress.phase]
        words += [f"{progress.failed:,} failed"] if progress.failed else []
        if not progress.done and (rate := self._rates.of("", ended, time.monotonic())):
            words.append(f"{rough_duration((total - ended) / rate)} left")
        line = f"{self._name[:20]} [{'#' * filled:.<{_BAR_WIDTH}}] {', '.join(words)}"
        self._write(line)
        self._drawn = len(line)

    def _write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)
