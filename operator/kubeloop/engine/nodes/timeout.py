"""The node for `timeout`, `totalTimeout` and the Workflow's `timeout`. It stops the work inside it, and fails."""

from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Outcome, Stop, TimeoutState
from kubeloop.engine.variables import seconds_in
from kubeloop.errors import InputError
from kubeloop.spec.durations import show_duration

_TIMED_OUT = Stop(Reason.TIMEOUT)


def timeout_message(seconds: float, last_lines: str = "") -> str:
    return f"timed out after {show_duration(seconds)}" + (f": {last_lines}" if last_lines else "")


@dataclass(frozen=True)
class TimeoutNode:
    duration: str
    inner: Node
    from_first_program: bool = False  # The time counts from when a container first starts, not from when the node does.
    is_one_program: bool = False  # A new pod repeats all the work, so it gets the whole timeout again.

    def advance(self, state: TimeoutState | None, scope: Scope) -> TimeoutState | Outcome:
        ctx = scope.ctx
        if state is None:
            try:
                state = TimeoutState(seconds_in(scope, self.duration))
            except InputError as error:
                return scope.failed(error)
            if not self.from_first_program:
                state.deadline = ctx.now + state.seconds
        inside = replace(
            scope,
            timers=(*scope.timers, state) if state.deadline is None else scope.timers,
            stop=scope.stop or (_TIMED_OUT if state.expired else None),
            timed_out_path=scope.path if state.expired else scope.timed_out_path,
        )
        running, paused = ctx.jobs_running, ctx.nodes_pausing_timeout
        # The deadline is checked after the inner node, so that work which has already ended does not time out merely
        # because the operator looked late.
        result = self.inner.advance(state.inner, inside)
        if isinstance(result, Outcome):
            if state.expired and result.phase is not Phase.SUCCEEDED:
                why = scope.located(timeout_message(state.seconds, result.error))
                return replace(result, phase=Phase.FAILED, reason=Reason.TIMEOUT, error=why, exit_code=None)
            return result
        state.inner = result
        if state.expired:
            ctx.actions.failures.append(scope.located(timeout_message(state.seconds)))
        elif state.deadline is None or scope.stop:
            pass
        elif self.from_first_program and ctx.nodes_pausing_timeout > paused and ctx.jobs_running == running:
            # No program inside is running, so stop the clock until ProgramNode starts it again. Nested steps keep the
            # time that they had left. A single program starts from the beginning, and gets its whole timeout again.
            state.left = None if self.is_one_program else max(state.deadline - ctx.now, 0)
            state.deadline = None
        elif ctx.is_due(state.deadline):
            state.expired = True
            ctx.reevaluate()
        ctx.actions.waits_for_start |= state.deadline is None
        return state
