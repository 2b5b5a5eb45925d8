"""The node for `finally`. Its steps run once their owner has ended, even while the run is being stopped."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.engine import resume
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import FinallyState, Outcome
from kubeloop.engine.state.view import NodeView, view_of


@dataclass(frozen=True)
class FinallyNode:
    owner: str  # step, template or workflow. One Outcome can hold the `finally` of all three.
    inner: Node
    steps: Node
    expose: Callable[[Scope, Outcome], Scope]  # Lets the expressions of `steps` read how `inner` ended.

    def advance(self, state: FinallyState | None, scope: Scope) -> FinallyState | Outcome:
        scope = replace(scope, previous=scope.previous.for_finally_owner(self.owner))
        is_resuming = state is None and scope.previous.reuse_successes
        state = state or resume.begin_finally(scope.previous)
        if not isinstance(state.inner, Outcome):
            state.inner = self.inner.advance(state.inner, scope)
            if isinstance(state.inner, Outcome) and self.owner == "step":
                state.inner = replace(state.inner, times=(round(scope.step_started_at, 2), round(scope.ctx.now, 2)))
            if is_resuming and (previous_finally := scope.previous.finally_outcome(self.owner)):
                _warn_of_undone_steps(view_of(state.inner), view_of(previous_finally), scope)
        ended = state.inner
        if not isinstance(ended, Outcome):
            return state

        # A template runs at its caller's address, so its `finally` needs an address apart from the calling step's.
        address = scope.address.hook("finally", "template-" if self.owner == "template" else "")
        finally_scope = replace(
            self.expose(scope, ended).hook_scope(address, scope.previous.for_finally(self.owner, state)),
            stop=scope.stop if scope.stop and scope.stop.force else None,
            suspended=scope.suspended and scope.stop is None,
        )
        result = self.steps.advance(state.finally_state, finally_scope)
        if not isinstance(result, Outcome):
            state.finally_state = result
            if ended.phase is Phase.FAILED:
                scope.ctx.actions.failures.append(ended.error)
            return state
        return self._combine(ended, result)

    def _combine(self, ended: Outcome, of_finally: Outcome) -> Outcome:
        """A failed `finally` fails an owner that succeeded. Otherwise its error is added to the owner's."""
        outcome = replace(ended, finally_outcomes=ended.finally_outcomes | {self.owner: of_finally})
        resume.record_finally_end(outcome, self.owner, of_finally)
        if of_finally.phase is Phase.SUCCEEDED:
            return outcome
        if ended.phase is not Phase.SUCCEEDED:
            return replace(outcome, error="; then ".join(filter(None, (ended.error, of_finally.error))))
        outcome.phase, outcome.reason = of_finally.phase, of_finally.reason
        outcome.error, outcome.exit_code = of_finally.error, of_finally.exit_code
        return outcome


def _warn_of_undone_steps(resumed: NodeView, previous_finally: NodeView, scope: Scope) -> None:
    """Warns that a `finally` which has already run may have undone a step that this resume reuses.

    The engine cannot know what a `finally` undoes, so the warning is about every reused step.
    """
    prefix = f"{scope.step_path}." if scope.path else ""
    reused = [prefix + path for path in resume.reused_successes(resumed)]
    ran = [name for name, step in previous_finally.children() if step.phase is Phase.SUCCEEDED]
    if reused and ran:
        scope.ctx.warn(
            f"{prefix}finally ({', '.join(ran[:5])}) has already run,",
            f"and this resume does not repeat {', '.join(reused[:5])}{' and others' * (len(reused) > 5)}: "
            "if a set-up was undone, run it again with `retry --step`, or restart",
            of_resume=True,
        )


def expose_step(scope: Scope, ended: Outcome) -> Scope:
    """Lets a step's `finally` read that step as `steps.NAME`."""
    return replace(scope, steps=(*scope.steps, ({scope.step: ended}, frozenset([scope.step]))))


def expose_run(scope: Scope, ended: Outcome) -> Scope:
    """Lets the `outputs` and `finally` of a Workflow or a template read every step, and how the steps ended."""
    children = ended.group.children if ended.group else {}
    workflow = {"phase": ended.phase.value, "error": ended.error or None}
    return replace(scope, steps=((children, frozenset(children)),), extras={"workflow": workflow})
