"""The node for `call`. A template runs inside its caller's run, but cannot read the caller's params or steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Reason
from kubeloop.api.kinds import TemplateSpec
from kubeloop.engine import snapshots
from kubeloop.engine.errors import StepError
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import CallState, Outcome, ValueRef
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render, render_text, why_null
from kubeloop.expressions.lazy import materialize
from kubeloop.limits import MAX_CALL_DEPTH
from kubeloop.spec.external_refs import bad_parameters
from kubeloop.spec.parameters import parameter_problems, with_defaults
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME

# Params up to this size stay in the state. They are needed only during the call, so a page for each item of a loop
# would be wasted.
_INLINE_PARAMS = 8 * 1024


@dataclass(frozen=True)
class CompiledTemplate:
    spec: TemplateSpec
    root: Node


@dataclass(frozen=True)
class CallNode:
    template: str
    params: dict[str, Any] | None  # None passes on the Workflow's params as data, without evaluating them.
    compile: Callable[[str], CompiledTemplate]  # This is passed in because compiler.py imports this module.

    def advance(self, state: CallState | None, scope: Scope) -> CallState | Outcome:
        try:
            state = state or CallState(self._name(scope))
            if state.params is None:
                snapshots.take(scope.ctx, [(snapshots.TEMPLATE, state.template)])
                state.params = self._params(state.template, scope)
        except snapshots.ObjectNotFound as not_found:
            assert state is not None
            return wait_for_object(not_found, scope) or state
        except InputError as error:
            return scope.failed(error)
        template, params = self._compiled(state.template, scope), scope.ctx.values.load(state.params)
        inside = replace(
            scope,
            calls=(*scope.calls, state.template),
            params=params,
            defaults=(*scope.defaults, (template.spec, params)),
            param_overrides=(),
            steps=(),
            extras={},
            reviewed={},
        )
        result = template.root.advance(state.inner, inside)
        if isinstance(result, Outcome):
            return result
        state.inner = result
        return state

    def _name(self, scope: Scope) -> str:
        name = render_text(self.template, variables_in(scope))
        if not OBJECT_NAME.fullmatch(name):
            raise InputError(f"the template {name[:300]!r} {NOT_AN_OBJECT_NAME}")
        if len(scope.calls) >= MAX_CALL_DEPTH:
            chain = " -> ".join((*scope.calls, name))
            raise StepError(Reason.LIMIT, f"calls nest at most {MAX_CALL_DEPTH} deep: {chain}")
        return name

    def _compiled(self, name: str, scope: Scope) -> CompiledTemplate:
        return scope.ctx.values.parsed(snapshots.get(scope.ctx, (snapshots.TEMPLATE, name)), self.compile)

    def _params(self, name: str, scope: Scope) -> ValueRef:
        """Evaluates and validates the call's params, adds the template's defaults, and stores the result."""
        if self.params is None:
            given = dict(scope.params)
        else:
            unreviewed = {key: value for key, value in self.params.items() if key not in scope.reviewed}
            given = render(unreviewed, variables_in(scope)) | dict(scope.reviewed)
        parameters = self._compiled(name, scope).spec.parameters or {}
        # A null counts as not given. That is a surprise if a step was meant to give the value, so explain the null.
        nulls = {
            key: f"{key} is null{cause}"
            for key, written in (self.params or {}).items()
            if given[key] is None and (cause := why_null(written, variables_in(scope)))
        }
        if problems := parameter_problems(parameters, given, scope.ctx.evaluator):
            raise InputError(bad_parameters(name, [*problems, *nulls.values()]))
        for key, why in nulls.items():
            scope.warn(f"the parameter {key} takes its default:", why)
        try:
            workflow = variables_in(replace(scope, extras={})).roots["workflow"]
            params = materialize(with_defaults(parameters, given, workflow, scope.ctx.evaluator))
        except InputError as error:
            raise InputError(bad_parameters(name, [str(error)])) from None
        return scope.ctx.store(params, _INLINE_PARAMS)


def wait_for_object(not_found: snapshots.ObjectNotFound, scope: Scope) -> Outcome | None:
    """Says in status which object is missing, and asks to look again. Returns an outcome only if told to stop."""
    if scope.stop:
        return scope.cancelled()
    scope.note(f"waiting: {not_found}", is_blocked=True)
    scope.ctx.wake(scope.ctx.now + snapshots.POLL_SECONDS)
    return None
