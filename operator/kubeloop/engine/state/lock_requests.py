"""Lists the locks that a state holds or waits for."""

from collections.abc import Iterator

import msgspec

from kubeloop.engine.state.model import LiveState, LockStage, LockState, Outcome, State
from kubeloop.engine.state.view import live_children


class LockRequest(msgspec.Struct, frozen=True):
    """One step, item or Workflow that holds a lock or waits for it. LockState explains the fields that it shares."""

    id: str
    name: str
    step: str
    stage: LockStage
    slots: int = 1
    asked_at: float = 0
    is_deferred: bool = False
    enclosing: tuple[str, ...] = ()  # The ids of the requests that cannot release their locks until this one has ended.


def lock_requests(state: State) -> list[LockRequest]:
    return list(_requests_in(state.run.root, ())) if state.run else []


def _requests_in(node: LiveState | Outcome | None, enclosing: tuple[str, ...]) -> Iterator[LockRequest]:
    if isinstance(node, LockState):
        if not node.is_withdrawn:
            yield LockRequest(
                node.id, node.name, node.step, node.stage, node.slots, node.asked_at, node.is_deferred, enclosing
            )
        enclosing = (*enclosing, node.id)
    for child in live_children(node):
        yield from _requests_in(child, enclosing)
