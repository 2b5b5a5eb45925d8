"""Takes the changes of Jobs and Pods out of kopf's watch streams, before kopf handles them.

A Job and its Pod change about a dozen times. For each event kopf builds a task, three loggers and a handler's state,
which took a third of the operator's processor time. kopf still lists, connects and reconnects. It is sent a bookmark in
place of the changes, so that it knows where to resume.
"""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import aiohttp
import msgspec

from kubeloop.reconcile.backend import Object

Receiver = Callable[[Object], None]


def tap_watches(receivers: Mapping[str, Receiver]) -> aiohttp.ClientMiddlewareType:
    """A middleware for kopf's session. `receivers` gets each added or modified object, by its resource's plural."""

    async def tap(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        response = await send(request)
        if response.ok and "watch" in request.url.query and (receive := receivers.get(request.url.name)):
            response.content = _TappedStream(response.content, receive)  # type: ignore[assignment]
        return response

    return tap


class _TappedStream:
    """The body of a watch. Read in any other way than kopf's, it is unchanged, and kopf's handlers get every event."""

    def __init__(self, stream: aiohttp.StreamReader, receive: Receiver) -> None:
        self._stream, self._receive = stream, receive

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    async def iter_chunked(self, size: int) -> AsyncIterator[bytes]:
        rest = b""
        while chunk := await self._stream.read(size):
            *lines, rest = (rest + chunk).split(b"\n")
            yield b"".join(self._left_for_kopf(line) + b"\n" for line in lines if line)

    def _left_for_kopf(self, line: bytes) -> bytes:
        event = msgspec.json.decode(line)
        # kopf must see deletions, or it would keep its record of each listed object for ever.
        if event["type"] not in ("ADDED", "MODIFIED"):
            return line
        try:
            self._receive(event["object"])
        except Exception:
            return line  # An error here would end the watch. kopf logs a handler's error, and goes on.
        version = event["object"]["metadata"]["resourceVersion"]
        return msgspec.json.encode({"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": version}}})
