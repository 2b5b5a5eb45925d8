"""Lists that all the Workflows of one namespace share.

For each list, the API server goes through every such object in the namespace, however few match. A list for each
Workflow would starve it just when hundreds of them wait for their pods.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from kubeloop.cluster.http.api import EVENTS, Api, Resource
from kubeloop.cluster.ownership import UID_LABEL
from kubeloop.reconcile.backend import Object, TransientError

_VALUES_IN_A_SELECTOR = 100  # This keeps a URL under the 8 KiB that proxies commonly allow.
_REUSE_WARNINGS_SECONDS = 2.0
# Event reasons to ignore. FailedScheduling also shows in the Pod's status, WaitForFirstConsumer only waits for the
# scheduler, and the DNS warnings delay nothing.
_NOT_THE_CAUSE = ("FailedScheduling", "WaitForFirstConsumer", "MissingClusterDNS", "DNSConfigForming")

_Kind = tuple[Resource, str, bool]  # Requests can share a list if they agree in resource, label and `brief`.


@dataclass
class _MergedList:
    receivers: dict[str, list[Callable[[Object], None]]] = field(default_factory=dict)  # By the label's value.
    has_ended: bool = False
    error: TransientError | None = None


class SharedLists:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace = api, namespace
        self._next: dict[_Kind, _MergedList] = {}  # The lists that have not begun, and that a caller may join.
        self._in_flight: dict[_Kind, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._listing_warnings = asyncio.Lock()
        self._warnings: dict[str, str] | None = None

    async def by_label(
        self, resource: Resource, label: str, value: str, receive: Callable[[Object], None], *, brief: bool = False
    ) -> None:
        """Calls `receive` with each of kubeloop's objects that has this label, from a list that begins after this call.

        The calls that arrive while one list is in flight share the next.
        """
        kind = resource, label, brief
        merged = self._next.get(kind)
        if merged is None or len(merged.receivers) >= _VALUES_IN_A_SELECTOR:
            merged = self._next[kind] = _MergedList()
        merged.receivers.setdefault(value, []).append(receive)
        async with self._in_flight[kind]:
            if not merged.has_ended:  # If the caller that began the list is cancelled, the next begins it again.
                await self._list(kind, merged)
        if merged.error is not None:
            raise merged.error

    async def _list(self, kind: _Kind, merged: _MergedList) -> None:
        if self._next.get(kind) is merged:
            del self._next[kind]
        resource, label, brief = kind
        query = {"labelSelector": f"{UID_LABEL},{label} in ({','.join(merged.receivers)})"}
        try:
            async for found in self._api.each(resource.path(self._namespace), query, brief=brief):
                for receive in merged.receivers[found["metadata"]["labels"][label]]:
                    receive(found)
        except TransientError as error:
            merged.error = error
        merged.has_ended = True

    async def warnings(self) -> dict[str, str]:
        """The message of the newest Warning Event about each object, by the object's name. It may be 2 s old."""
        async with self._listing_warnings:
            if self._warnings is None:
                events = await _read_events(self._api, self._namespace, "type=Warning")
                self._warnings = {event["involvedObject"].get("name"): event.get("message", "") for event in events}
                asyncio.get_running_loop().call_later(_REUSE_WARNINGS_SECONDS, self._forget_warnings)
            return self._warnings

    def _forget_warnings(self) -> None:
        self._warnings = None


async def _read_events(api: Api, namespace: str, selector: str) -> list[Object]:
    """The matching Events that may say why something waits or has ended, oldest first."""
    query = {"fieldSelector": ",".join((selector, *(f"reason!={reason}" for reason in _NOT_THE_CAUSE)))}
    events = [event async for event in api.each(EVENTS.path(namespace), query)]
    return sorted(events, key=lambda event: event.get("lastTimestamp") or event.get("eventTime") or "")


async def newest_event(api: Api, namespace: str, selector: str) -> str | None:
    events = await _read_events(api, namespace, selector)
    return str(events[-1].get("message", "")) if events else None
