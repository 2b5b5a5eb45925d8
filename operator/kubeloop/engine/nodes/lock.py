"""The node for `lock`. It only records a request and follows the reply, which reconcile/lock_table.py decides.

A grant takes two status writes. The first stores GRANTED, and starts nothing. Only once that is known to be stored
does the second store HELD and start the work. One write would not be safe: a former leader's last write can arrive
after the new leader has read the holders and given the slot to someone else. If that write only says GRANTED, the new
leader's table does not know the grant, and the request goes back to waiting. If it says HELD, the new leader has read
the GRANTED before it, which occupies the slot until it is rewritten.
"""

from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Reason
from kubeloop.api.steps import Lock
from kubeloop.engine.errors import StepError
from kubeloop.engine.facts import LockReply
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import LockStage, LockState, Outcome
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import type_name
from kubeloop.expressions.interpolation import render, render_integer, why_null
from kubeloop.spec.validation.locks import already_held, check_lock_name


@dataclass(frozen=True)
class LockNode:
    spec: Lock
    inner: Node

    def advance(self, state: LockState | None, scope: Scope) -> LockState | Outcome:
        try:
            state = state or self._ask(scope)
        except InputError as error:
            return scope.failed(error)
        reply = scope.ctx.facts.locks.get(state.id, LockReply())
        if state.inner is None and scope.stop:
            why = reply.message or f"waiting for the lock {state.name}"
            return replace(scope.cancelled(), error=why if scope.stop.reason == Reason.TIMEOUT else "")
        if state.inner is None and scope.skip_reason:
            return scope.skipped(scope.skip_reason)
        state.is_withdrawn = scope.suspended and state.stage is LockStage.WAITING
        state.stage = LockStage.WAITING if state.is_withdrawn else reply.stage
        if state.stage is not LockStage.HELD:
            if reply.is_deadlocked:
                return scope.failed(StepError(Reason.DEADLOCK, reply.message))
            _wait(state, reply, scope)
            if state.inner is None:
                return state
        # A `--local` run loses its locks when its process ends. Until it has them again, its work starts nothing.
        inside = replace(
            scope,
            locks=(*scope.locks, (state.id, state.name)),
            suspended=scope.suspended or state.stage is not LockStage.HELD,
        )
        result = self.inner.advance(state.inner, inside)
        if isinstance(result, Outcome):
            return result
        state.inner = result
        return state

    def _ask(self, scope: Scope) -> LockState:
        ctx, variables = scope.ctx, variables_in(scope)
        name = render(self.spec.name, variables)
        if type(name) not in (str, int):
            cause = why_null(self.spec.name, variables)
            raise InputError(f"lock.name must be text, and `{self.spec.name}` gives {type_name(name)}{cause}")
        check_lock_name(name := str(name))
        if any(name == held for _, held in scope.locks):
            raise StepError(Reason.DEADLOCK, already_held(name), retryable=False)
        slots = min(render_integer(self.spec.slots, variables, "lock.slots", least=1), 2**31 - 1)
        return LockState(ctx.digest(scope.address.id, name)[:16], name, slots, scope.path, ctx.now, is_deferred=True)


def _wait(state: LockState, reply: LockReply, scope: Scope) -> None:
    ctx = scope.ctx
    ctx.nodes_pausing_timeout += 1
    ctx.lock_waiters += 1
    if state.stage is not LockStage.WAITING:
        return
    # The items of a loop take one place in the queue at a time, so that a long loop does not starve a later request.
    place = (scope.step_path, state.name)
    if state.is_deferred and place not in ctx.lock_places:
        state.is_deferred, state.asked_at = False, ctx.now
    ctx.lock_places.add(place)
    if reply.message and not (state.is_deferred or state.is_withdrawn):
        scope.note(reply.message)
