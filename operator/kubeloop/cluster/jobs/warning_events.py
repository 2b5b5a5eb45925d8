"""Reads the Warning Events of one namespace, for all of its Workflows together.

The API server goes through every Event of the namespace for each list, however few match. A list for each pending Job
would starve the cluster just when it is slow to start pods.
"""

import asyncio
from collections.abc import Callable

from kubeloop.cluster.http.api import EVENTS, Api
from kubeloop.reconcile.backend import Object

# Event reasons to ignore. FailedScheduling also shows in the Pod's status, WaitForFirstConsumer only waits for the
# scheduler, and the DNS warnings delay nothing.
_NOT_THE_CAUSE = ("FailedScheduling", "WaitForFirstConsumer", "MissingClusterDNS", "DNSConfigForming")
_REUSE_SECONDS = 2.0


class WarningEvents:
    def __init__(self, api: Api, namespace: str, clock: Callable[[], float]) -> None:
        self._api, self._namespace, self._clock = api, namespace, clock
        self._listing = asyncio.Lock()
        self._messages: dict[str, str] = {}  # By the name of the object that the Event is about.
        self._reuse_until = 0.0

    async def newest(self, name: str) -> str | None:
        """The message of the newest warning about the object with this name."""
        async with self._listing:
            if self._clock() >= self._reuse_until:
                events = await read_events(self._api, self._namespace, "type=Warning")
                self._messages = {event["involvedObject"].get("name"): event.get("message", "") for event in events}
                self._reuse_until = self._clock() + _REUSE_SECONDS
        return self._messages.get(name)


async def read_events(api: Api, namespace: str, selector: str) -> list[Object]:
    """The matching Events that may say why something waits or has ended, oldest first."""
    query = {"fieldSelector": ",".join((selector, *(f"reason!={reason}" for reason in _NOT_THE_CAUSE)))}
    events = [event async for event in api.each(EVENTS.path(namespace), query)]
    return sorted(events, key=lambda event: event.get("lastTimestamp") or event.get("eventTime") or "")
