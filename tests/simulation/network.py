"""The network between one operator and the API server, where requests fail and watches lag."""

import asyncio
import contextlib
from collections import deque

from kubeloop.cluster.http.api import ApiError, error_from
from kubeloop.cluster.ownership import UID_LABEL
from tests.simulation.clock import Violation
from tests.simulation.server import refused

_REFUSALS = ((429, "TooManyRequests"), (500, "InternalError"), (503, "ServiceUnavailable"), (409, "Conflict"))


class Connection:
    """A Transport that injects delays, errors, lost replies, crashes and freezes."""

    def __init__(self, world, operator):
        self._world, self._operator, self._process = world, operator, operator.process
        self._loop, self._random, self._fault_rates = world.loop, world.random, world.fault_rates
        self.down_until = 0.0

    async def send(self, request):
        world, fault_rates, chance = self._world, self._fault_rates, self._random.random
        reply, writes, is_late = self._loop.create_future(), request.method != "GET", False
        if not self._process.alive:
            raise asyncio.CancelledError
        if writes and "/leases" not in request.path and world.leader != self._operator.name:
            self._loop.abort(Violation(f"leaders: {self._operator.name} writes while {world.leader!r} has the Lease"))
        if writes and chance() < fault_rates.freeze:
            is_late = True
            self._operator.freeze()
            await asyncio.sleep(0)
        request_delay, reply_delay = (
            self._random.uniform(0, 1.5) if chance() < fault_rates.slow else chance() / 50 for _ in range(2)
        )
        if writes and chance() < fault_rates.crash:
            self._loop.later((request_delay + reply_delay) * chance() * 1.5, self._operator.crash)

        if self._loop.now < max(self.down_until, world.down_until):
            self._loop.later(reply_delay, _resolve, reply, None)
        elif chance() < fault_rates.refusal:
            world.count("refused request")
            code, reason = self._random.choice(_REFUSALS[:-1] if request.method in ("GET", "DELETE") else _REFUSALS)
            self._loop.later(reply_delay, _resolve, reply, refused(code, reason, f"injected {code}"))
        elif chance() < fault_rates.lost_reply:
            # The write may be applied even after its sender has been told that it failed.
            world.count("lost reply")
            self._loop.later(request_delay, self._land, request, reply, None, is_late)
            self._loop.later(
                reply_delay, _resolve, reply, self._random.choice((None, refused(504, "Timeout", "injected 504")))
            )
        else:
            self._loop.later(request_delay, self._land, request, reply, reply_delay, is_late)
        if (result := await reply) is None:
            raise ApiError(0, "Unreachable", "no answer from the cluster")
        return result

    async def stream(self, request):
        """Streams a pod's log. The stream may lag, and may break anywhere, even within a line."""
        world, fault_rates, chance = self._world, self._fault_rates, self._random.random
        await self._travel()
        if chance() < fault_rates.refusal:
            world.count("refused request")
            raise error_from(*refused(*self._random.choice(_REFUSALS[:-1]), "injected"))
        world.note(self._operator.name, "reads", request.path, *request.query.values())
        async with contextlib.aclosing(world.server.stream(request)) as chunks:
            async for chunk in chunks:
                await self._travel()
                if chance() < fault_rates.broken_log:
                    world.count("broken log")
                    yield chunk[: self._random.randrange(len(chunk))]
                    if request.query.get("follow") == "true" and chance() < 0.5:
                        return  # A proxy or the kubelet has closed the stream without an error.
                    raise ApiError(0, "Unreachable", "the connection broke")
                yield chunk

    async def _travel(self):
        chance = self._random.random
        if not self._process.alive:
            raise asyncio.CancelledError
        await asyncio.sleep(chance() * 1.5 if chance() < self._fault_rates.slow else chance() / 50)
        if self._loop.now < max(self.down_until, self._world.down_until):
            raise ApiError(0, "Unreachable", "no answer from the cluster")

    def _land(self, request, reply, reply_delay, is_late):
        """Hands the request to the server. With a `reply_delay` of None, the reply is lost."""
        world = self._world
        world.checker.request_is_late = is_late or reply.done()
        world.checker.request_follows_freeze = is_late
        result = world.server.handle(request)
        world.checker.request_is_late = world.checker.request_follows_freeze = False
        if "/leases" not in request.path:
            world.note(
                self._operator.name, request.method, request.path, result[0], "" if reply_delay else "(reply lost)"
            )
        if reply_delay is not None:
            self._loop.later(reply_delay, _resolve, reply, result)


def _resolve(reply, result):
    if not reply.done():
        reply.set_result(result)


class Watch:
    """Stands in for kopf. It lists one resource, and then forwards its events, with delays, repeats and gaps."""

    def __init__(self, world, process, plural, receive):
        self._world, self._process, self._plural, self._receive = world, process, plural, receive
        self._loop, self._random, self._fault_rates = world.loop, world.random, world.fault_rates
        self._queue, self._sent, self._is_broken, self._is_open = deque(), [], True, True
        world.server.watchers[plural].append(self._on_event)
        self._loop.later(self._delay(), self._list)

    def close(self):
        self._is_open = False
        self._world.server.watchers[self._plural].remove(self._on_event)

    def _list(self):
        if self._loop.now < self._world.down_until:
            self._loop.later(1, self._list)
        elif self._is_open:
            self._is_broken = False
            for found in self._world.server.all(self._plural):
                self._send(found, False, listed=True)

    def _on_event(self, found, gone):
        if self._is_broken:
            return
        if self._loop.now < self._world.down_until or self._random.random() < self._fault_rates.relist:
            self._world.count("relist")
            self._is_broken = True
            self._loop.later(self._random.uniform(0.1, 5), self._list)
            return
        self._send(found, gone)
        if self._sent and self._random.random() < self._fault_rates.repeat:
            self._world.count("stale event")
            self._send(*self._random.choice(self._sent))

    def _send(self, found, gone, listed=False):
        if self._plural in self._world.silent_watches:
            return
        if self._plural in ("jobs", "pods") and UID_LABEL not in found["metadata"].get("labels", {}):
            return
        self._sent.append((found, gone))
        self._queue.append((found, gone, {"listed": listed} if self._plural == "pods" else {}))
        if len(self._queue) == 1:
            self._deliver_later()

    def _deliver_later(self):
        self._loop.call_later(self._delay(), self._deliver, context=self._process.context)

    def _deliver(self):
        if self._is_open and self._process.alive:
            found, gone, options = self._queue.popleft()
            self._receive(found, gone, **options)
            if self._queue:
                self._deliver_later()

    def _delay(self):
        if self._random.random() < self._fault_rates.lag:
            self._world.count("late event")
            return self._random.uniform(0, 4)
        return self._random.random() / 50
