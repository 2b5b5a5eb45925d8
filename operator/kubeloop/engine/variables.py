"""The names that an expression sees from a Scope."""

from collections.abc import Mapping
from typing import Any

from kubeloop.engine.scope import Scope
from kubeloop.engine.state.results import step_state
from kubeloop.engine.times import show_time
from kubeloop.expressions.cel import RunNames
from kubeloop.expressions.interpolation import render
from kubeloop.expressions.lazy import Lazy
from kubeloop.expressions.references import ROOTS
from kubeloop.spec.durations import parse_duration


def names_in(scope: Scope) -> RunNames:
    sweep = scope.sweep

    def read(root: str) -> Any:
        match root:
            case "params":
                return params_in(scope)
            case "steps":
                outcomes = {name: siblings[name] for siblings, in_sight in scope.steps for name in in_sight}
                return Lazy(outcomes, lambda name: step_state(name, outcomes[name], sweep.values))
            case "workflow":
                run = {"run": sweep.run.number, "startedAt": show_time(sweep.run.started_at)}
                return vars(sweep.within.identity) | run | scope.extras.get("workflow", {})
            case "attempt":
                return scope.attempt
            case "iteration":
                return scope.iteration
            case "item" | "index" if root not in scope.extras:
                return scope.iteration[root] if scope.iteration else None
        return scope.extras.get(root)

    return RunNames(ROOTS, read, scope.warn)


def params_in(scope: Scope) -> Mapping[str, Any]:
    if not scope.edits:
        return scope.params
    return {**scope.params, **{edit.name: scope.sweep.values.load(edit.value) for edit in scope.edits}}


def seconds_in(scope: Scope, written: str) -> float:
    return parse_duration(render(written, names_in(scope)))
