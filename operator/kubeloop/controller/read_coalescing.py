"""Has the kernel collect what arrives on a busy watch, so that the operator wakes once for many events.

Waking costs more than handling an event, and exits that are seen together share one decision and one status write. An
event that follows a quiet spell is not delayed.
"""

import asyncio
import contextlib
import socket
import sys

# So many waiting bytes wake the operator at once. A watch therefore never falls behind, however busy it is.
_WAKE_AT_BYTES = 128 * 1024


class ReadCoalescer:
    def __init__(self, transport: asyncio.BaseTransport, seconds: float) -> None:
        # Only Linux reports the bytes that already wait when the low-water mark comes down again.
        self._socket = transport.get_extra_info("socket") if sys.platform == "linux" else None
        self._seconds = seconds
        self._timer: asyncio.TimerHandle | None = None

    def hold(self) -> None:
        """Holds back what arrives in the next `seconds`, unless a hold is already in effect."""
        if self._timer is None and self._seconds:
            self._timer = asyncio.get_running_loop().call_later(self._seconds, self.release)
            self._set_low_water_mark(_WAKE_AT_BYTES)

    def release(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._set_low_water_mark(1)

    def _set_low_water_mark(self, size: int) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError, ValueError):  # uvloop raises the latter if the socket has closed.
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)
