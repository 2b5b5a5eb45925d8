"""Copies a step's stdout or stderr from a pipe to a file.

A step is not given the file itself, since `echo >/dev/stdout` would open it again and truncate it.
"""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path

_PIPE_BYTES = 1 << 20  # The most that a pipe can hold.


class Stream:
    def __init__(
        self,
        file: Path,
        on_end: Callable[[], None],
        fifo: Path | None = None,
        on_chunk: Callable[[bytes], None] = lambda chunk: None,
    ) -> None:
        """With `fifo`, it reads that named pipe."""
        self._file, self._on_end, self._on_chunk = file, on_end, on_chunk
        self._pipe, self.for_child = (
            (os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), os.open(fifo, os.O_WRONLY)) if fifo else os.pipe()
        )
        self.is_open = True  # Some process can still write to the pipe.
        self.has_failed = False  # A write to the file failed, so some output is missing.
        os.set_blocking(self._pipe, False)
        asyncio.get_running_loop().add_reader(self._pipe, self._on_readable)

    def _on_readable(self) -> None:
        self._copy()
        if not self.is_open:
            self._on_end()

    def _copy(self) -> None:
        try:
            chunk = os.read(self._pipe, _PIPE_BYTES)
        except BlockingIOError:
            return
        if not chunk:
            self._release()
            return
        self._on_chunk(chunk)
        try:
            with self._file.open("ab") as file:  # The file is opened for each chunk, to save descriptors.
                file.write(chunk)
        except OSError:
            self.has_failed = True

    def catch_up(self) -> None:
        """Copies what is in the pipe now. A second read detects whether every writer has closed the pipe."""
        for _ in range(2):
            if self.is_open:
                self._copy()

    def close(self) -> None:
        self.catch_up()
        if self.is_open:
            self._release()

    def _release(self) -> None:
        self.is_open = False
        asyncio.get_running_loop().remove_reader(self._pipe)
        os.close(self._pipe)
