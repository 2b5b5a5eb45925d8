"""What takes a place in a loop's window: one item, or a pack of them."""

from dataclasses import dataclass
from typing import Any, Protocol

from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Live, Outcome


class Window(Protocol):
    """The loop, as its members see it."""

    scope: Scope

    def scope_for(self, index: int) -> Scope: ...

    def record(self, index: int, outcome: Outcome, scope: Scope) -> None: ...

    def is_failing(self) -> bool:
        """Whether a failure holds back what has not started."""

    def spare_failures(self) -> int | None:
        """How many more items may fail before that. None is any number."""


class Members(Protocol):
    def begin(self, indexes: list[int], window: Window) -> Live | None: ...

    def advance(self, index: int, state: Any, window: Window) -> tuple[int, Live] | None:
        """Records the items that have ended. Returns the one that it has reached, and its state; None at its end."""


@dataclass(frozen=True)
class Singly:
    body: Node

    def begin(self, indexes: list[int], window: Window) -> None:
        return None

    def advance(self, index: int, state: Live | None, window: Window) -> tuple[int, Live] | None:
        scope = window.scope_for(index)
        result = self.body.advance(state, scope)
        if not isinstance(result, Outcome):
            return index, result
        window.record(index, result, scope)
        return None
