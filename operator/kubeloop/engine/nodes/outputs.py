"""The node for `outputs`, which are evaluated once the steps of a Workflow or a template have succeeded."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.engine.nodes.finally_ import expose_run
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import LiveState, Outcome
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render


@dataclass(frozen=True)
class OutputsNode:
    written: dict[str, Any]
    inner: Node

    def advance(self, state: LiveState | None, scope: Scope) -> LiveState | Outcome:
        result = self.inner.advance(state, scope)
        if not isinstance(result, Outcome):
            return result
        outcome = replace(result, output="null", param_overrides=[])  # Overrides do not leave their template.
        if result.phase is Phase.SUCCEEDED:
            try:
                outcome.output = scope.ctx.store(render(self.written, variables_in(expose_run(scope, result))))
                scope.ctx.check_storage_budget()
            except InputError as error:
                failure = replace(scope, address=scope.address.hook("outputs")).failure(error)
                return replace(outcome, phase=failure.phase, reason=failure.reason, error=failure.error, output="null")
        return outcome
