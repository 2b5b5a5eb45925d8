"""What takes a place in a loop's window: one item, or a pack of them."""

from dataclasses import dataclass
from typing import Any, Protocol

from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import LiveState, Outcome


class LoopWindow(Protocol):
    """The loop, as its members see it."""

    scope: Scope

    def scope_for(self, index: int) -> Scope: ...

    def record(self, index: int, outcome: Outcome, scope: Scope) -> None: ...

    def is_failing(self) -> bool:
        """Whether a failure holds back what has not started."""

    def spare_failures(self) -> int | None:
        """How many more items may fail before that. None is any number."""


class ItemExecutor(Protocol):
    def begin(self, indexes: list[int], window: LoopWindow) -> LiveState | None: ...

    def advance(self, index: int, state: Any, window: LoopWindow) -> tuple[int, LiveState] | None:
        """Records the items that have ended. Returns the one that it has reached, and its state; None at its end."""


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
