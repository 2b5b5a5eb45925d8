"""Parses a worker's log, which cluster/runner/worker.sh writes, into the pieces of its replies and its last lines."""

from collections import deque

from kubeloop.formats.display import last_lines
from kubeloop.formats.replies import Piece
from kubeloop.programs.failures import FRAME_LINE, TAIL_LINES, TAIL_WIDTH, from_base64


class WorkerLog:
    """A parser that is fed one worker's log, line by line."""

    def __init__(self, job: str) -> None:
        self._mark = job[-12:].encode()
        self._tail: deque[bytes] = deque(maxlen=TAIL_LINES)
        self._marks: set[bytes] = set()

    @property
    def is_closed(self) -> bool:
        """Whether the runner has marked the end of both stdout and stderr."""
        return {b"exited", b"closed"} <= self._marks

    def read(self, line: bytes) -> Piece | None:
        frame = FRAME_LINE.search(line) if b"kubeloop-frame " in line else None
        if frame is None or frame.start():  # A frame starts in mid-line if the program left out a newline.
            self._tail.append(line[: frame.start() if frame else None][-TAIL_WIDTH:])
        mark, _, place = frame[1].partition(b"-") if frame else (b"", b"", b"")
        if frame is None or mark != self._mark:
            return None
        if not place.isdigit():
            self._marks.add(place)
            return None
        return (int(place), data) if (data := from_base64(frame[2])) else None

    def last_lines(self) -> str:
        return last_lines(b"\n".join(self._tail).decode(errors="replace"))
