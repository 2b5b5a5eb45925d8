"""The interface between a loop and the two ways to run its items: one at a time, or in packs (see pack_executor.py)."""

from dataclasses import dataclass
from typing import Any, Protocol

from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import LiveState, LoopState, Outcome


class LoopWindow(Protocol):
    """The part of a loop that an ItemExecutor may use."""

    scope: Scope
    state: LoopState

    def scope_for(self, index: int) -> Scope: ...

    def record(self, index: int, outcome: Outcome, scope: Scope) -> None: ...

    def abort(self, cause: Outcome) -> None:
        """Fails the loop for a cause that is not an item's."""

    def is_failing(self) -> bool:
        """Whether a failure keeps any more items from starting."""

    def spare_failures(self) -> int | None:
        """How many more items may fail before the loop stops starting items. None means any number."""


class ItemExecutor(Protocol):
    """Runs one item, or one pack of items. Either counts as one against maxConcurrent."""

    def begin(self, indexes: list[int], window: LoopWindow) -> LiveState | None: ...

    def advance(self, index: int, state: Any, window: LoopWindow) -> tuple[int, LiveState] | None:
        """Records the items that have ended. Returns the current index and the new state, or None when done."""


@dataclass(frozen=True)
class SingleItemExecutor:
    body: Node

    def begin(self, indexes: list[int], window: LoopWindow) -> None:
        return None

    def advance(self, index: int, state: LiveState | None, window: LoopWindow) -> tuple[int, LiveState] | None:
        scope = window.scope_for(index)
        result = self.body.advance(state, scope)
        if not isinstance(result, Outcome):
            return index, result
        window.record(index, result, scope)
        return None
