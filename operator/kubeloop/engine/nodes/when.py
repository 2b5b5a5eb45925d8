"""The node for `when`. The condition is tested once, before any other part of the step starts."""

from dataclasses import dataclass

from kubeloop.api.constants import Reason
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import LiveState, Outcome
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import expression


@dataclass(frozen=True)
class WhenNode:
    condition: str
    inner: Node

    def advance(self, state: LiveState | None, scope: Scope) -> LiveState | Outcome:
        try:
            if state is None and not expression(self.condition).test(variables_in(scope)):
                return scope.skipped(Reason.WHEN)
        except InputError as error:
            return scope.failed(error)
        return self.inner.advance(state, scope)
