"""Decides who gets each lock of one namespace. It does no I/O: `cluster/locks.py` and `local/locks.py` feed it.

The table knows only the requests that Workflows have stored. So a lock is released only once the end of its holder is
stored, and the order of the queue is the same for the next leader.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import msgspec

from kubeloop.engine.facts import LockReply
from kubeloop.engine.state.lock_requests import LockRequest
from kubeloop.engine.state.model import LockStage

_HOLDERS_NAMED = 3


class Requester(msgspec.Struct, frozen=True):
    """A Workflow with its requests, or what still runs of a deleted one."""

    name: str
    requests: list[LockRequest]


class _Entry(NamedTuple):
    request: LockRequest
    requester: str

    def __str__(self) -> str:
        return f"{self.requester} ({self.request.step})" if self.request.step else self.requester


_ByLock = dict[str, list[_Entry]]


class LockTable(msgspec.Struct):
    requesters: dict[str, Requester] = {}
    granted: set[str] = set()  # The ids of the requests that this table has granted.

    def update(self, key: str, requester: Requester) -> None:
        """Replaces the requests that are filed under this key. Any that are left out are released."""
        self.requesters.pop(key, None)
        if requester.requests:
            self.requesters[key] = requester
        self.granted &= {request.id for each in self.requesters.values() for request in each.requests}

    def remove(self, key: str) -> None:
        self.update(key, Requester("", []))

    def grant(self) -> dict[str, LockReply]:
        """Grants what can be granted, and returns the reply to each request by its id."""
        holders, queues = self._holders_and_queues()
        replies = {}
        for name, queue in queues.items():
            # No request overtakes an earlier one, or a request with fewer slots might wait for ever.
            while queue and len(holders[name]) < queue[0].request.slots:
                self.granted.add(queue[0].request.id)
                holders[name].append(queue.pop(0))
            waiting = f"waiting for the lock {name}, held by {_describe(holders[name])}"
            for request, _ in queue:
                has_room = len(holders[name]) < request.slots
                replies[request.id] = LockReply(message=waiting + (f", behind {queue[0]}" if has_room else ""))
        for request, _ in (entry for entries in holders.values() for entry in entries):
            if request.id in self.granted:
                is_stored = request.stage is not LockStage.WAITING
                replies[request.id] = LockReply(LockStage.HELD if is_stored else LockStage.GRANTED)
        if cycle := _deadlock(holders, queues):
            replies[cycle[0].request.id] = LockReply(message=_describe_cycle(cycle), is_deadlocked=True)
        return replies

    def _holders_and_queues(self) -> tuple[_ByLock, _ByLock]:
        holders: _ByLock = defaultdict(list)
        queues: _ByLock = defaultdict(list)
        holder_ids = set()  # A holder can be known both from its Workflow and from its pods.
        for requester in sorted(self.requesters.values(), key=lambda requester: requester.name):
            for request in requester.requests:
                if request.stage is LockStage.WAITING and request.id not in self.granted:
                    queues[request.name].append(_Entry(request, requester.name))
                elif request.id not in holder_ids:
                    holder_ids.add(request.id)
                    holders[request.name].append(_Entry(request, requester.name))
        for queue in queues.values():
            queue.sort(key=lambda entry: (entry.request.is_deferred, entry.request.asked_at))
        return holders, queues


def _deadlock(holders: _ByLock, queues: _ByLock) -> list[_Entry]:
    """A cycle of requests, of which each waits for a lock that the next holds. The latest asker comes first."""
    stuck = [entry for entry in _never_granted(holders, queues) if entry.request.enclosing]
    holder_ids = {name: {entry.request.id for entry in entries} for name, entries in holders.items()}
    for start in sorted(stuck, key=lambda entry: entry.request.asked_at, reverse=True):
        paths, seen = deque([[start]]), set[str]()
        while paths:
            path = paths.popleft()
            for entry in stuck:
                if holder_ids[path[-1].request.name].isdisjoint(entry.request.enclosing) or entry.request.id in seen:
                    continue
                if entry is start:
                    return path
                seen.add(entry.request.id)
                paths.append([*path, entry])
    return []


def _never_granted(holders: _ByLock, queues: _ByLock) -> list[_Entry]:
    """The requests that would still wait if every holder that is not itself waiting for a lock were to finish."""
    left = {name: deque(queue) for name, queue in queues.items()}
    while True:
        stuck = [entry for queue in left.values() for entry in queue]
        cannot_finish = {holder for entry in stuck for holder in entry.request.enclosing}
        for name, queue in left.items():
            held = sum(entry.request.id in cannot_finish for entry in holders[name])
            while queue and held < queue[0].request.slots:
                queue.popleft()
        if sum(map(len, left.values())) == len(stuck):
            return stuck


def _describe(holders: list[_Entry]) -> str:
    others = len(holders) - _HOLDERS_NAMED
    return ", ".join(map(str, holders[:_HOLDERS_NAMED])) + (f" and {others} more" if others > 0 else "")


def _describe_cycle(cycle: list[_Entry]) -> str:
    links = (
        f"{entry} holds {cycle[at - 1].request.name} and waits for {entry.request.name}"
        for at, entry in enumerate(cycle)
    )
    return f"deadlock: {'; '.join(links)}. This step asked last, so it fails. Take locks in the same order everywhere"
