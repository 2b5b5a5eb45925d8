"""`outputs`: evaluated once the steps of a Workflow or a template have succeeded."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.engine.nodes.finally_ import reveal_run
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Live, Outcome
from kubeloop.engine.variables import names_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render


@dataclass(frozen=True)
class Outputs:
    written: dict[str, Any]
    inner: Node

    def advance(self, state: Live | None, scope: Scope) -> Live | Outcome:
        result = self.inner.advance(state, scope)
        if not isinstance(result, Outcome):
            return result
        outcome = replace(result, output="null", edits=[])  # edits stay within their call
        if result.phase is Phase.SUCCEEDED:
            try:
                outcome.output = scope.sweep.store(render(self.written, names_in(reveal_run(scope, result))))
                scope.sweep.check_budget()
            except InputError as error:
                failure = scope.side("outputs").failure(error)
                return replace(outcome, phase=failure.phase, reason=failure.reason, error=failure.error, output="null")
        return outcome
