"""`finally`: runs once the node has ended, even while the run is being stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import FinallyState, Outcome
from kubeloop.engine.state.view import NodeView, view_of


@dataclass(frozen=True)
class FinallyNode:
    owner: str  # a step's, a template's and a Workflow's can all end up on one Outcome
    inner: Node
    cleanup: Node
    expose: Callable[[Scope, Outcome], Scope]  # lets the cleanup's expressions see how the node ended

    def advance(self, state: FinallyState | None, scope: Scope) -> FinallyState | Outcome:
        past = scope.past
        if past is not None and past.tolerated_failures_in_finally == self.owner:
            past = replace(past, has_tolerated_failures=False, tolerated_failures_in_finally="")
            scope = replace(scope, past=past)
        if past is not None and past.failed_finally == self.owner:
            well = replace(past, phase=Phase.SUCCEEDED, reason="", error="", exit_code=None, failed_finally="")
            scope = replace(scope, past=well)
        resumes = state is None and scope.keep
        if state is None:
            kept = scope.kept()
            state = FinallyState(kept, inner_is_reused=kept is not None)
        if not isinstance(state.inner, Outcome):
            state.inner = self.inner.advance(state.inner, scope)
            if isinstance(state.inner, Outcome) and self.owner == "step":
                state.inner = replace(state.inner, times=(round(scope.step_started_at, 2), round(scope.ctx.now, 2)))
            if resumes and past is not None and self.owner in past.finally_outcomes:
                _warn_of_undone_steps(view_of(state.inner), view_of(past.finally_outcomes[self.owner]), scope)
        ended = state.inner
        if not isinstance(ended, Outcome):
            return state

        # A template runs at its caller's address, and each may have a cleanup of the same name.
        side = replace(
            self.expose(scope, ended).hook_scope("finally", "template-" if self.owner == "template" else ""),
            stop=scope.stop if scope.stop and scope.stop.force else None,
            suspended=scope.suspended and scope.stop is None,
        )
        result = self.cleanup.advance(
            state.finally_state, side.after(past and past.finally_outcomes.get(self.owner), state.inner_is_reused)
        )
        if not isinstance(result, Outcome):
            state.finally_state = result
            if ended.phase is Phase.FAILED:
                scope.ctx.actions.failures.append(ended.error)
            return state
        return self._combine(ended, result)

    def _combine(self, ended: Outcome, cleanup: Outcome) -> Outcome:
        outcome = replace(ended, finally_outcomes=ended.finally_outcomes | {self.owner: cleanup})
        if cleanup.has_tolerated_failures and not ended.has_tolerated_failures:
            outcome.has_tolerated_failures, outcome.tolerated_failures_in_finally = True, self.owner
        if ended.carried_outcome is not None:
            # The next run reads its past from there, and must find this cleanup's idempotency keys.
            outcome.carried_outcome = replace(
                ended.carried_outcome, finally_outcomes=ended.carried_outcome.finally_outcomes | {self.owner: cleanup}
            )
        if cleanup.phase is Phase.SUCCEEDED:
            return outcome
        if ended.phase is not Phase.SUCCEEDED:
            return replace(outcome, error="; then ".join(filter(None, (ended.error, cleanup.error))))
        return replace(
            outcome,
            phase=cleanup.phase,
            reason=cleanup.reason,
            error=cleanup.error,
            exit_code=cleanup.exit_code,
            failed_finally=self.owner,
        )


def _warn_of_undone_steps(resumed: NodeView, cleanup: NodeView, scope: Scope) -> None:
    """Nothing tells what a `finally` undoes, so this names all that the resume keeps."""
    prefix = f"{scope.step_path}." if scope.path else ""
    kept = [prefix + path for path in _kept_within(resumed)]
    ran = [name for name, step in cleanup.children() if step.phase is Phase.SUCCEEDED]
    if kept and ran:
        scope.ctx.warn(
            f"{prefix}finally ({', '.join(ran[:5])}) has already run,",
            f"and this resume does not repeat {', '.join(kept[:5])}{' and others' * (len(kept) > 5)}: "
            "if a set-up was undone, run it again with `retry --step`, or restart",
            of_resume=True,
        )


def _kept_within(view: NodeView) -> Iterator[str]:
    for name, child in view.children():
        if child.outcome is None:
            yield from (f"{name}.{path}" for path in _kept_within(child))
        elif child.phase is Phase.SUCCEEDED and view.group is not None and name in view.group.reused_steps:
            yield name


def expose_step(scope: Scope, ended: Outcome) -> Scope:
    return replace(scope, steps=(*scope.steps, ({scope.step: ended}, frozenset([scope.step]))))


def expose_run(scope: Scope, ended: Outcome) -> Scope:
    children = ended.group.children if ended.group else {}
    workflow = {"phase": ended.phase.value, "error": ended.error or None}
    return replace(scope, steps=((children, frozenset(children)),), extras={"workflow": workflow})
