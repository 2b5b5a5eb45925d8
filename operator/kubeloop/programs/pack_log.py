"""Parses a pack's log, which cluster/runner/pack.sh writes, into each item's lines and the reports between them."""

import hashlib
import re
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from kubeloop.api.constants import Reason
from kubeloop.engine.facts import Observation, PackReport, Stage
from kubeloop.formats.display import last_lines
from kubeloop.limits import MAX_OUTPUT_BYTES
from kubeloop.programs.failures import (
    FRAME_LINE,
    OUTPUT_CUT_WARNING,
    TAIL_LINES,
    TAIL_WIDTH,
    from_base64,
    output_lost,
    output_too_large,
    runner_error,
)

_BEGIN = re.compile(rb"begin ([0-9]{1,18}) [0-9]+")
_OUTPUT = re.compile(rb"output ([0-9]+) ([0-9]+)")
_END = re.compile(
    rb"end (?P<index>[0-9]{1,18}) (?P<attempt>[0-9]{1,18}) (?P<code>[0-9]{1,3}|timeout) (?P<failures>[0-9]{1,18}) "
    rb"(?P<then>again|next)(?P<cut> cut)?(?: \[(?P<small>.*)]| line \[(?P<line>.*)]| error (?P<error>.*))?"
)
_DONE = re.compile(rb"done ([0-9]{1,18}) ([0-9]{1,18})")
_FILE_HEADINGS = 1024  # The bytes that the headings may add when output files are joined into one result.


def mark_of(job: str) -> str:
    """The prefix of the runner's own log lines. It is specific to the Job, so no item prints it by accident."""
    return f"kubeloop-{job[-12:]}"


def _small_output(end: re.Match[bytes]) -> bytes | None:
    """An output on the report's own line: either one plain line without its newline, or anything else in base64."""
    if end["line"] is not None:
        return end["line"] + b"\n"
    return None if end["small"] is None else from_base64(end["small"])


class PackLog:
    """A parser that is fed one pack's log, line by line."""

    def __init__(self, job: str) -> None:
        self._mark = f"{mark_of(job)} ".encode()
        self.index: int | None = None  # The index of the item that is running.
        self.is_closed = False  # The runner has said that no more reports follow.
        self._tail: deque[bytes] = deque(maxlen=TAIL_LINES)
        self._stderr: list[bytes] = []  # A failed item's last stderr lines, set aside when its stdout begins.
        # A block is an output that is too large for its report's line: lines of base64, and then a checksum.
        self._output_block: list[bytes] | None = None
        self._block_size = 0
        self._block_key: tuple[bytes, ...] = ()  # The index and attempt that the block belongs to.

    def read(self, line: bytes) -> tuple[bytes | None, PackReport | None]:
        """Returns the text that the item wrote on this line, and any report that the line completes."""
        if b"kubeloop-frame " in line and (frame := FRAME_LINE.search(line)):
            # The runner writes the whole pack's result to stderr, so it may land among the last item's lines.
            if not frame.start():
                return None, None
            line = line[: frame.start()]
        text, marked, words = line.removesuffix(b"\r").partition(self._mark) if self._mark in line else (line, b"", b"")
        shown = None
        if self._output_block is not None:
            self._block_size += len(text)
            if text and self._block_size < 2 * MAX_OUTPUT_BYTES:
                self._output_block.append(text.strip())
        elif text or not marked:  # An item's last line may lack a newline, so a mark can follow its text.
            self._tail.append((shown := text)[-TAIL_WIDTH:])
        return shown, self._read_runner_line(words) if marked else None

    def last_lines(self) -> str:
        """The last lines that the running item has written."""
        return last_lines(b"\n".join((*self._tail, *self._stderr)).decode(errors="replace"))

    def _read_runner_line(self, words: bytes) -> PackReport | None:
        if output := _OUTPUT.fullmatch(words):
            self._output_block, self._block_size, self._block_key = [], 0, output.group(1, 2)
        elif begin := _BEGIN.fullmatch(words):
            self.index, self._output_block = int(begin[1]), None
            self._start_tail()
        elif words == b"stdout":
            self._start_tail(stderr=self._tail)
        elif end := _END.fullmatch(words):
            # Lines are missing, so the block is another attempt's.
            if self._block_key != end.group("index", "attempt"):
                self._output_block = None
            observation, self._output_block = self._observation_of(end["code"], _small_output(end), end["error"]), None
            self._start_tail()
            observation = replace(observation, warning=OUTPUT_CUT_WARNING) if end["cut"] else observation
            return PackReport(
                int(end["index"]), int(end["attempt"]), int(end["failures"]), observation, end["then"] == b"again"
            )
        elif done := _DONE.fullmatch(words):
            return PackReport(int(done[1]), 0, int(done[2]))
        elif words == b"closed":
            self.is_closed = True
        return None

    def _start_tail(self, stderr: Iterable[bytes] = ()) -> None:
        self._stderr = list(stderr)
        self._tail.clear()

    def _observation_of(self, code: bytes, small: bytes | None, error: bytes | None) -> Observation:
        """How an attempt ended. `small` is an output that was short enough to be on the report's own line."""
        if error is not None and code != b"timeout":
            return runner_error(error.decode(errors="replace"), int(code))
        if code != b"0":
            tail = self.last_lines()
            if code == b"timeout":
                return Observation(Stage.ENDED, reason=Reason.TIMEOUT, last_lines=tail)
            return Observation(Stage.ENDED, exit_code=int(code), last_lines=tail)
        if self._output_block is None:
            return Observation(Stage.ENDED, exit_code=0, stdout=small)
        if self._block_size >= 2 * MAX_OUTPUT_BYTES:
            return output_too_large(self._block_size * 3 // 4)
        stdout = from_base64(b"".join(self._output_block[:-1])) or b""
        if not self._output_block or not self._output_block[-1].startswith(hashlib.sha256(stdout).hexdigest().encode()):
            return output_lost("the kubelet rotated its log, or something else wrote into it")
        if len(stdout) > MAX_OUTPUT_BYTES + _FILE_HEADINGS:
            return output_too_large(len(stdout))
        return Observation(Stage.ENDED, exit_code=0, stdout=stdout)
