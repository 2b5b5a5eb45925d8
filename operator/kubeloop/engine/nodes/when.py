"""`when`: tested once, before anything else of the step."""

from dataclasses import dataclass

from kubeloop.api.constants import Reason
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Live, Outcome
from kubeloop.engine.variables import names_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import expression


@dataclass(frozen=True)
class When:
    condition: str
    inner: Node

    def advance(self, state: Live | None, scope: Scope) -> Live | Outcome:
        try:
            if state is None and not expression(self.condition).test(names_in(scope)):
                return scope.skipped(Reason.WHEN)
        except InputError as error:
            return scope.failed(error)
        return self.inner.advance(state, scope)
