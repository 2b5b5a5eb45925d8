"""`finally`: runs once the node has ended, even while the run is being stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import CleanupState, Outcome
from kubeloop.engine.state.view import View, view_of


@dataclass(frozen=True)
class Finally:
    owner: str  # a step's, a template's and a Workflow's can all end up on one Outcome
    inner: Node
    cleanup: Node
    reveal: Callable[[Scope, Outcome], Scope]  # lets the cleanup's expressions see how the node ended

    def advance(self, state: CleanupState | None, scope: Scope) -> CleanupState | Outcome:
        past = scope.past
        if past is not None and past.blemished_cleanup == self.owner:
            past = replace(past, blemished=False, blemished_cleanup="")
            scope = replace(scope, past=past)
        if past is not None and past.failed_cleanup == self.owner:
            well = replace(past, phase=Phase.SUCCEEDED, reason="", error="", exit_code=None, failed_cleanup="")
            scope = replace(scope, past=well)
        resumes = state is None and scope.keep
        if state is None:
            kept = scope.kept()
            state = CleanupState(kept, kept=kept is not None)
        if not isinstance(state.inner, Outcome):
            state.inner = self.inner.advance(state.inner, scope)
            if isinstance(state.inner, Outcome) and self.owner == "step":
                state.inner = replace(state.inner, times=(round(scope.step_started_at, 2), round(scope.sweep.now, 2)))
            if resumes and past is not None and self.owner in past.cleanups:
                _warn_of_undone_steps(view_of(state.inner), view_of(past.cleanups[self.owner]), scope)
        ended = state.inner
        if not isinstance(ended, Outcome):
            return state

        # A template runs at its caller's address, and each may have a cleanup of the same name.
        side = replace(
            self.reveal(scope, ended).side("finally", "template-" if self.owner == "template" else ""),
            stop=scope.stop if scope.stop and scope.stop.force else None,
            suspended=scope.suspended and scope.stop is None,
        )
        result = self.cleanup.advance(state.cleanup, side.after(past and past.cleanups.get(self.owner), state.kept))
        if not isinstance(result, Outcome):
            state.cleanup = result
            if ended.phase is Phase.FAILED:
                scope.sweep.requests.failures.append(ended.error)
            return state
        return self._combine(ended, result)

    def _combine(self, ended: Outcome, cleanup: Outcome) -> Outcome:
        outcome = replace(ended, cleanups=ended.cleanups | {self.owner: cleanup})
        if cleanup.blemished and not ended.blemished:
            outcome.blemished, outcome.blemished_cleanup = True, self.owner
        if ended.earlier is not None:
            # The next run reads its past from there, and must find this cleanup's idempotency keys.
            outcome.earlier = replace(ended.earlier, cleanups=ended.earlier.cleanups | {self.owner: cleanup})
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
            failed_cleanup=self.owner,
        )


def _warn_of_undone_steps(resumed: View, cleanup: View, scope: Scope) -> None:
    """Nothing tells what a `finally` undoes, so this names all that the resume keeps."""
    prefix = f"{scope.step_path}." if scope.path else ""
    kept = [prefix + path for path in _kept_within(resumed)]
    ran = [name for name, step in cleanup.children() if step.phase is Phase.SUCCEEDED]
    if kept and ran:
        scope.sweep.warn(
            f"{prefix}finally ({', '.join(ran[:5])}) has already run,",
            f"and this resume does not repeat {', '.join(kept[:5])}{' and others' * (len(kept) > 5)}: "
            "if a set-up was undone, run it again with `retry --step`, or restart",
            of_resume=True,
        )


def _kept_within(view: View) -> Iterator[str]:
    for name, child in view.children():
        if child.outcome is None:
            yield from (f"{name}.{path}" for path in _kept_within(child))
        elif child.phase is Phase.SUCCEEDED and view.group is not None and name in view.group.kept:
            yield name


def reveal_step(scope: Scope, ended: Outcome) -> Scope:
    return replace(scope, steps=(*scope.steps, ({scope.step: ended}, frozenset([scope.step]))))


def reveal_run(scope: Scope, ended: Outcome) -> Scope:
    children = ended.group.children if ended.group else {}
    workflow = {"phase": ended.phase.value, "error": ended.error or None}
    return replace(scope, steps=((children, frozenset(children)),), extras={"workflow": workflow})
