"""Takes the changes of Workflows, Jobs and Pods out of kopf's watch streams, before kopf handles them.

A Job and its Pod change about a dozen times. For each event kopf builds a task, three loggers and a handler's state,
which took a third of the operator's processor time. kopf still lists, connects and reconnects. It is sent a bookmark
now and then in place of the changes, so that it knows where to resume. After a broken watch, the changes since that
bookmark arrive again, which is harmless.
"""

import time
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import aiohttp
import msgspec

from kubeloop.reconcile.backend import Object

_BOOKMARK_SECONDS = 5.0


@dataclass(frozen=True)
class Tap:
    receive: Callable[[Object], None]  # It gets each added or modified object.
    needs_managed_fields: bool = False  # They take longer to decode than all the rest of a Job or a Pod.


class _Metadata(TypedDict, total=False):
    """The fields of ObjectMeta, without `managedFields`."""

    name: Any
    generateName: Any
    namespace: Any
    uid: Any
    resourceVersion: Any
    generation: Any
    creationTimestamp: Any
    deletionTimestamp: Any
    deletionGracePeriodSeconds: Any
    labels: Any
    annotations: Any
    ownerReferences: Any
    finalizers: Any


class _Object(TypedDict, total=False):
    apiVersion: Any
    kind: Any
    metadata: _Metadata
    spec: Any
    status: Any


class _Event(TypedDict):
    type: str
    object: _Object


_decode_without_managed_fields: Callable[[bytes], Any] = msgspec.json.Decoder(_Event).decode


def tap_watches(taps: Mapping[str, Tap]) -> aiohttp.ClientMiddlewareType:
    """A middleware for kopf's session. The keys of `taps` are the plurals of resources."""

    async def middleware(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        response = await send(request)
        if response.ok and "watch" in request.url.query and (tap := taps.get(request.url.name)):
            response.content = _TappedStream(response.content, tap)  # type: ignore[assignment]
        return response

    return middleware


class _TappedStream:
    """The body of a watch. Read in any other way than kopf's, it is unchanged, and kopf's handlers get every event."""

    def __init__(self, stream: aiohttp.StreamReader, tap: Tap) -> None:
        self._stream, self._receive = stream, tap.receive
        self._decode = msgspec.json.decode if tap.needs_managed_fields else _decode_without_managed_fields

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    async def iter_chunked(self, size: int) -> AsyncIterator[bytes]:
        rest, unreported, report_at = b"", "", 0.0
        while chunk := await self._stream.read(size):
            *lines, rest = (rest + chunk).split(b"\n")
            for line in filter(None, lines):
                if not (unreported := self._take(line)):
                    yield line + b"\n"
            if unreported and time.monotonic() >= report_at:
                yield _bookmark(unreported)
                unreported, report_at = "", time.monotonic() + _BOOKMARK_SECONDS
        if unreported:
            yield _bookmark(unreported)

    def _take(self, line: bytes) -> str:
        """Passes a change to the receiver, and returns its resourceVersion. Returns nothing if kopf must see it."""
        event = self._decode(line)
        # kopf must see deletions, or it would keep its record of each listed object for ever.
        if event["type"] not in ("ADDED", "MODIFIED"):
            return ""
        try:
            self._receive(event["object"])
        except Exception:
            return ""  # An error here would end the watch. kopf logs a handler's error, and goes on.
        return str(event["object"]["metadata"]["resourceVersion"])


def _bookmark(version: str) -> bytes:
    return msgspec.json.encode({"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": version}}}) + b"\n"
