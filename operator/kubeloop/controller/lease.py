"""Leader election through a Kubernetes Lease, so that one operator acts at a time.

The API server does not refuse writes from a leader whose Lease has expired. So the operator calls `Lease.check` before
each write.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from kubeloop.cluster.http.api import LEASES, Api, ApiError, Request
from kubeloop.reconcile.backend import Object, TransientError

log = logging.getLogger("kubeloop")

_HELD_FRACTION = 0.8  # The leader stops writing after this fraction of the duration, before any standby may take over.


class Lease:
    def __init__(
        self, api: Api, namespace: str, name: str, holder: str, seconds: int, clock: Callable[[], float]
    ) -> None:
        self._api, self._namespace, self._name, self._holder = api, namespace, name, holder
        self.seconds, self._clock = seconds, clock
        self._held: Object | None = None
        self._deadline = 0.0
        # Another holder's resourceVersion of the Lease, and when this operator first saw that version.
        self._last_change: tuple[str, float] | None = None
        self.tried_at = clock()  # The last try to take or renew the Lease, for the liveness probe.
        self.reached_at: float | None = None  # The last try that met no API error, for the readiness probe.

    @property
    def is_held(self) -> bool:
        return self._clock() < self._deadline

    def check(self) -> None:
        """Raises TransientError unless this operator may write now."""
        if not self.is_held:
            raise TransientError("this operator could not renew its Lease in time, and writes nothing until it has")

    async def acquire(self) -> None:
        while not await self._try(self._take):
            await asyncio.sleep(min(1.0, self.seconds / 10))

    async def keep(self) -> None:
        """Renews the Lease, and returns once it has been taken or deleted. During an API outage, it keeps trying."""
        while self._held is not None:
            await asyncio.sleep(self.seconds / 5 if self.is_held else min(1.0, self.seconds / 10))
            await self._try(self._renew)

    async def release(self) -> None:
        """Clears the holder if that is this operator, so that a standby can take over at once."""
        self._deadline = 0.0
        for _ in range(2):  # A cancelled renewal may still be applied, which makes the first PUT conflict.
            with contextlib.suppress(ApiError):
                lease = await self._get()
                if lease is not None and lease["spec"].get("holderIdentity") == self._holder:
                    await self._send("PUT", self._name, lease | {"spec": lease["spec"] | {"holderIdentity": ""}})
                return

    async def _try(self, attempt: Callable[[], Awaitable[bool]]) -> bool:
        try:
            is_ours = await attempt()
        except ApiError as error:
            if error.code != 409:
                log.warning("Lease %s/%s: %s", self._namespace, self._name, error)
            return False
        else:
            self.reached_at = self._clock()
            return is_ours
        finally:
            self.tried_at = self._clock()

    async def _take(self) -> bool:
        """Takes the Lease if it is free or has expired, and returns whether this operator now holds it."""
        lease = await self._get()
        holder = lease["spec"].get("holderIdentity") if lease else None
        if lease is not None and holder and holder != self._holder:
            # Expiry is measured on this process's clock, because the holder's clock may differ.
            if self._last_change is None or self._last_change[0] != lease["metadata"]["resourceVersion"]:
                if self._last_change is None:
                    log.info("standing by: %s holds the Lease", holder)
                self._last_change = (lease["metadata"]["resourceVersion"], self._clock())
            if self._clock() < self._last_change[1] + lease["spec"].get("leaseDurationSeconds", self.seconds):
                return False
        transitions = lease["spec"].get("leaseTransitions", 0) + 1 if lease else 0
        await self._write(lease, {"acquireTime": _now(), "leaseTransitions": transitions})
        return True

    async def _renew(self) -> bool:
        assert self._held is not None
        try:
            await self._write(self._held, self._held["spec"])
        except ApiError as error:
            if error.code not in (404, 409):
                raise
            lease = await self._get()
            if lease is None or lease["spec"].get("holderIdentity") != self._holder:
                self._held, self._deadline = None, 0.0
                return False
            await self._write(lease, lease["spec"])
        return True

    async def _write(self, lease: Object | None, spec: Object) -> None:
        began = self._clock()
        ours = spec | {"holderIdentity": self._holder, "leaseDurationSeconds": self.seconds, "renewTime": _now()}
        if lease is None:
            self._held = await self._send("POST", "", {"metadata": {"name": self._name}, "spec": ours})
        else:
            self._held = await self._send("PUT", self._name, lease | {"spec": ours})
        self._deadline = began + self.seconds * _HELD_FRACTION

    async def _get(self) -> Object | None:
        return await self._api.get(LEASES.path(self._namespace, self._name), self.seconds / 2)

    async def _send(self, method: str, name: str, lease: Object) -> Object:
        return await self._api.call(
            Request(method, LEASES.path(self._namespace, name), {}, lease, seconds=self.seconds / 2)
        )


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
