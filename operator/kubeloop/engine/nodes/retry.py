"""The node for `retry`. After a failure the whole action runs again, with a longer pause each time."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api import steps
from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Outcome, RetryState
from kubeloop.engine.times import show_time
from kubeloop.engine.variables import seconds_in, variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import render_integer


def delay_after(attempt: int, policy: steps.Retry, scope: Scope) -> float:
    scope = replace(scope, attempt=attempt)
    # This is factor ** (attempt - 1), capped so that it cannot overflow.
    growth = math.exp(min((attempt - 1) * math.log(policy.factor), 50))
    return min(round(seconds_in(scope, policy.delay) * growth, 3), seconds_in(scope, policy.max_delay))


def limit_of(policy: steps.Retry, scope: Scope) -> int:
    return render_integer(policy.limit, variables_in(scope), "retry.limit", least=0)


def is_retried(outcome: Outcome, attempt: int, policy: steps.Retry, scope: Scope) -> bool:
    if outcome.phase is not Phase.FAILED or outcome.reason == Reason.REJECTED or not outcome.retryable:
        return False
    if attempt > limit_of(policy, scope):
        return False
    return policy.exit_codes is None or outcome.exit_code in policy.exit_codes


@dataclass(frozen=True)
class RetryNode:
    policy: steps.Retry
    inner: Node

    def advance(self, state: RetryState | None, scope: Scope) -> RetryState | Outcome:
        if state is None:
            try:
                limit_of(self.policy, scope)  # Report an invalid limit now, and not at the first failure.
            except InputError as error:
                return scope.failed(error)
        state, ctx = state or RetryState(), scope.ctx
        attempt = replace(scope, address=scope.address.attempt(state.attempt), attempt=state.attempt)
        if state.last is not None:
            attempt = replace(attempt, previous=scope.previous.for_next_attempt(state.last))
            if state.next_try_at is not None:
                if scope.stop:
                    return replace(state.last, phase=Phase.CANCELLED, reason=scope.stop.reason)
                if not (ctx.is_due(state.next_try_at) and ctx.consume_budget()):
                    tries = f"attempt {state.attempt} of {limit_of(self.policy, scope) + 1}"
                    scope.note(f"{tries} starts at {show_time(state.next_try_at)}, after {state.last.error}")
                    return state
            state.next_try_at = None
        result = self.inner.advance(state.inner, attempt)
        if not isinstance(result, Outcome):
            state.inner = result
            return state
        # An attempt that ended before it did any work is not counted.
        result.attempts = state.attempt if result.attempts else state.attempt - 1
        try:
            if scope.stop or not is_retried(result, state.attempt, self.policy, scope):
                return result
            delay = delay_after(state.attempt, self.policy, scope)
        except InputError as error:
            return replace(result, error=f"{result.error}; and it cannot be retried: {error}")
        ctx.reevaluate()
        return RetryState(attempt=state.attempt + 1, last=result, next_try_at=ctx.now + delay)
