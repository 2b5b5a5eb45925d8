"""Takes the changes of Workflows, Jobs and Pods out of kopf's watch streams, before kopf handles them.

A Job and its Pod change about a dozen times. For each event kopf builds a task, three loggers and a handler's state,
which took a third of the operator's processor time. kopf still lists, connects and reconnects. It is sent a bookmark
now and then in place of the changes, so that it knows where to resume. After a broken watch, the changes since that
bookmark arrive again, which is harmless.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import aiohttp
import msgspec

from kubeloop.controller.read_coalescing import ReadCoalescer
from kubeloop.reconcile.backend import Object

_BOOKMARK_SECONDS = 5.0


@dataclass(frozen=True)
class Tap:
    receive: Callable[[Object], None]  # It gets each added or modified object.
    needs_managed_fields: bool = False  # They take longer to decode than all the rest of a Job or a Pod.
    coalesce_seconds: float = 0  # After an event, those that follow within this time are read together.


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
        transport = response.connection and response.connection.transport
        if transport and response.ok and "watch" in request.url.query and (tap := taps.get(request.url.name)):
            _filter_on_arrival(response.content, _EventFilter(tap), ReadCoalescer(transport, tap.coalesce_seconds))
        return response

    return middleware


class _EventFilter:
    """Passes the changes in one watch's body to the receiver, and returns the lines that kopf must see."""

    def __init__(self, tap: Tap) -> None:
        self._receive = tap.receive
        self._decode = msgspec.json.decode if tap.needs_managed_fields else _decode_without_managed_fields
        self._unended_line: list[bytes] = []
        self._unreported_version, self._report_at = "", 0.0

    def feed(self, data: bytes) -> bytes:
        if b"\n" not in data:
            self._unended_line.append(data)
            return b""
        *lines, rest = data.split(b"\n")
        lines[0] = b"".join((*self._unended_line, lines[0]))
        self._unended_line = [rest]
        for_kopf = b"".join([line + b"\n" for line in lines if line and not self._take(line)])
        return for_kopf + self.bookmark() if time.monotonic() >= self._report_at else for_kopf

    def bookmark(self) -> bytes:
        """The line that tells kopf of the newest change, unless it already knows a later version."""
        version, self._unreported_version = self._unreported_version, ""
        if not version:
            return b""
        self._report_at = time.monotonic() + _BOOKMARK_SECONDS
        return msgspec.json.encode({"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": version}}}) + b"\n"

    def _take(self, line: bytes) -> bool:
        self._unreported_version = ""
        try:
            event = self._decode(line)
            # kopf must see deletions, or it would keep its record of each listed object for ever.
            if event["type"] not in ("ADDED", "MODIFIED"):
                return False
            self._receive(event["object"])
            self._unreported_version = event["object"]["metadata"]["resourceVersion"]
        except Exception:
            return False  # An error here would end the watch. kopf logs a handler's error, and goes on.
        return True


def _filter_on_arrival(body: aiohttp.StreamReader, events: _EventFilter, coalescer: ReadCoalescer) -> None:
    """Filters the body as aiohttp's parser feeds it, since waking kopf's reader costs more than handling an event.

    aiohttp has no hook for this, so the object's class is replaced. If the parser ever feeds it in another way, kopf's
    handlers get every event, which is only slower.
    """

    class FilteredReader(aiohttp.StreamReader):
        __slots__ = ()

        def feed_data(self, data: bytes, size: int = 0) -> bool:
            if data.endswith(b"\n"):  # An event arrives in several pieces, which must not be held back from each other.
                coalescer.hold()
            return super().feed_data(for_kopf) if (for_kopf := events.feed(data)) else False

        def feed_eof(self) -> None:
            coalescer.release()  # The connection may now carry another request.
            super().feed_data(events.bookmark())
            super().feed_eof()

    if not body.is_eof() and body.exception() is None:
        body.__class__ = FilteredReader
        body.feed_data(body.read_nowait())
