"""The two pipes of a local worker: its items go to its stdin, and its replies come back through a named pipe."""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path

from kubeloop.engine.facts import Replies
from kubeloop.formats.replies import Piece
from kubeloop.local.streams import Stream

_GATHER_SECONDS = 0.05  # The reconciler is woken after this delay, so that one reconcile takes in many replies.


class WorkerPipes:
    def __init__(self, items: bytes, fifo: Path, copy: Path, on_replies: Callable[[], None]) -> None:
        """`copy` is the file in which the replies outlast this process."""
        self._loop, self._on_replies, self._is_gathering = asyncio.get_running_loop(), on_replies, False
        self._pieces: list[Piece] = []
        self._size = self._written = 0
        copy.write_bytes(b"")
        fifo.unlink(missing_ok=True)
        os.mkfifo(fifo, 0o600)
        self._stream = Stream(copy, lambda: None, fifo, self._on_chunk)
        self._items = memoryview(items)
        self.stdin, feed = os.pipe()
        self._feed: int | None = feed
        os.set_blocking(feed, False)
        self._loop.add_writer(feed, self._write_items, feed)

    def _write_items(self, feed: int) -> None:
        try:
            self._written += os.write(feed, self._items[self._written :])
        except BlockingIOError:
            return
        if self._written == len(self._items):
            self._stop_feeding()

    def _stop_feeding(self) -> None:
        if self._feed is not None:
            self._loop.remove_writer(self._feed)
            os.close(self._feed)
            self._feed = None

    def _on_chunk(self, chunk: bytes) -> None:
        self._pieces.append((self._size, chunk))
        self._size += len(chunk)
        if not self._is_gathering:
            self._is_gathering = True
            self._loop.call_later(_GATHER_SECONDS, self._announce)

    def _announce(self) -> None:
        self._is_gathering = False
        self._on_replies()

    def replies(self) -> Replies:
        return Replies(tuple(self._pieces), is_current_from=0)

    def forget(self, offset: int) -> None:
        """Drops the pieces whose replies are stored."""
        self._pieces = [piece for piece in self._pieces if piece[0] + len(piece[1]) > offset]

    def close(self) -> Replies:
        """Returns the replies that are not yet stored, once the worker has exited."""
        self._stop_feeding()
        os.set_blocking(self.stdin, False)
        unread = len(os.read(self.stdin, self._written + 1))
        os.close(self.stdin)
        os.close(self._stream.for_child)
        self._stream.close()
        return Replies(tuple(self._pieces), self._size, read_nothing=unread == self._written)
