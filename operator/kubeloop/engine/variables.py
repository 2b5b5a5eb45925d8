"""The variables that an expression can read in a Scope, such as `params`, `steps` and `item`."""

from collections.abc import Mapping
from typing import Any

from kubeloop.engine.scope import Scope
from kubeloop.engine.state.results import step_variable
from kubeloop.engine.times import show_time
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import render
from kubeloop.expressions.lazy import LazyMap
from kubeloop.expressions.references import ROOTS
from kubeloop.spec.durations import parse_duration


def variables_in(scope: Scope) -> Variables:
    """Each variable is computed only when an expression reads it, so no page is fetched without need."""
    ctx = scope.ctx

    def read(root: str) -> Any:
        match root:
            case "params":
                return params_in(scope)
            case "steps":
                outcomes = {name: siblings[name] for siblings, readable in scope.steps for name in readable}
                return LazyMap(outcomes, lambda name: step_variable(name, outcomes[name], ctx.values))
            case "workflow":
                run: dict[str, Any] = {"run": ctx.run.number, "startedAt": show_time(ctx.run.started_at)}
                run["scheduledAt"] = ctx.run.scheduled_at or None
                return vars(ctx.identity) | run | scope.extras.get("workflow", {})
            case "attempt":
                return scope.attempt
            case "iteration":
                return scope.iteration
            case "item" | "index" if root not in scope.extras:
                return scope.iteration[root] if scope.iteration else None
        return scope.extras.get(root)

    return Variables(LazyMap(ROOTS, read), ctx.evaluator, scope.warn)


def params_in(scope: Scope) -> Mapping[str, Any]:
    """The scope's params, with the overrides from `state-edit` answers applied."""
    if not scope.param_overrides:
        return scope.params
    return {
        **scope.params,
        **{override.name: scope.ctx.values.load(override.value) for override in scope.param_overrides},
    }


def seconds_in(scope: Scope, written: str) -> float:
    """Evaluates a duration from the spec, which may hold an expression."""
    return parse_duration(render(written, variables_in(scope)))
