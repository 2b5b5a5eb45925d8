"""The interface between nodes.

A node is built once from the spec and holds no state. On each sweep its parent calls `advance` with the node's own
state and a Scope, and keeps what comes back: a live state, or an Outcome. A node changes what its children see only
by handing them another Scope, so modifiers compose without knowing of each other.

To run a node again (a retry, a resume) is to start it with `past` set to its last Outcome. With `keep`, what
succeeded there stands; without, all runs again and the past supplies only answers and idempotency keys.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, Protocol

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.kinds import Definition
from kubeloop.engine.context import EvalContext, StepError
from kubeloop.engine.state.model import LiveState, Outcome, ParamOverride, Stop, TimeoutState
from kubeloop.errors import InputError
from kubeloop.expressions.cel import ExpressionError

_MAX_ERROR = 2000


class Node(Protocol):
    def advance(self, state: Any, scope: Scope) -> LiveState | Outcome:
        """`state` is None at the start, and from then on whatever this method last returned."""


class Scope(msgspec.Struct, frozen=True):
    ctx: EvalContext
    # Where the node is.
    address: str  # unique to one attempt in one epoch; Jobs are named by it
    key: str = ""  # the same for all attempts and epochs
    path: str = ""  # for people: deploy[2].ship
    step: str = ""
    step_started_at: float = 0
    attempt: int = 1
    calls: tuple[str, ...] = ()
    # What its expressions see.
    params: Mapping[str, Any] = {}
    param_overrides: tuple[ParamOverride, ...] = ()
    steps: tuple[tuple[Mapping[str, Any], frozenset[str]], ...] = ()  # outcomes and the names in sight, innermost last
    iteration: Mapping[str, Any] | None = None
    extras: Mapping[str, Any] = {}  # batch, result, answer, and how the workflow ended
    # What its programs inherit.
    defaults: tuple[tuple[Definition, Mapping[str, Any]], ...] = ()  # each with the params that it reads
    reviewed: Mapping[str, Any] = {}  # inputs that an answer has replaced
    timers: tuple[TimeoutState, ...] = ()  # those that wait for a program to start
    # What it may do.
    stop: Stop | None = None
    suspended: bool = False
    past: Outcome | None = None
    keep: bool = False

    def child(self, name: str) -> Scope:
        path = f"{self.path}.{name}" if self.path else name
        return replace(self, address=f"{self.address}/{name}", key=f"{self.key}/{name}", path=path)

    def hook_scope(self, name: str, prefix: str = "") -> Scope:
        """For `finally` and `afterBatch`, whose addresses must differ from those of a step with that name."""
        part = f"!{prefix}{name}"
        return replace(self.child(name), address=f"{self.address}/{part}", key=f"{self.key}/{part}", timers=())

    def after(self, past: Outcome | None, keep: bool, *, tolerated: bool = False) -> Scope:
        while (
            past is not None
            and past.carried_outcome is not None
            and not (keep and unblocks_dependents(past, tolerated))
        ):
            keep = keep and not past.invalidated
            past = replace(past.carried_outcome, answer=past.answer or past.carried_outcome.answer)
        return self if past is self.past and keep == self.keep else replace(self, past=past, keep=keep)

    def kept(self, *, tolerated: bool = False) -> Outcome | None:
        """The past outcome, if it stands."""
        past = self.past
        if past is None or not self.keep or (past.has_tolerated_failures and self.ctx.run.retry_tolerated):
            return None
        return past if unblocks_dependents(past, tolerated) else None

    @property
    def step_path(self) -> str:
        """The path without indexes, which is the same for all items of a loop."""
        return re.sub(r"\[[0-9]+\]", "", self.path)

    def warn(self, subject: str, detail: str) -> None:
        """Once for all items of a loop."""
        self.ctx.warn(f"{self.step_path}: {subject}" if self.path else subject, detail)

    def note(self, why: str) -> None:
        self.ctx.actions.notes.append(self.located(why))

    def located(self, message: str) -> str:
        text = f"{self.path}: {message}" if self.path else message
        return text if len(text) <= _MAX_ERROR else f"{text[:_MAX_ERROR]}... ({len(text) - _MAX_ERROR} more characters)"

    # Ends that do no work of their own, and so carry the past along.

    def skipped(self, reason: Reason) -> Outcome:
        return self._unrun(Outcome(Phase.SKIPPED, reason, attempts=0))

    def cancelled(self) -> Outcome:
        return self._unrun(Outcome(Phase.CANCELLED, self.stop.reason if self.stop else Reason.CANCELLED, attempts=0))

    def failed(self, error: InputError) -> Outcome:
        return self._unrun(self.failure(error))

    def failure(self, error: InputError) -> Outcome:
        if isinstance(error, StepError):
            return Outcome(Phase.FAILED, error.reason, self.located(str(error)), retryable=error.retryable)
        reason = Reason.EXPRESSION if isinstance(error, ExpressionError) else Reason.INVALID_INPUT
        return Outcome(Phase.FAILED, reason, self.located(str(error)))

    def _unrun(self, outcome: Outcome) -> Outcome:
        if self.past is not None:
            outcome.carried_outcome, outcome.invalidated = self.past, not self.keep
        return outcome


def unblocks_dependents(outcome: Outcome, tolerated: bool = False) -> bool:
    """Whether dependants may go on."""
    if outcome.phase is Phase.FAILED:
        return tolerated
    return outcome.phase is Phase.SUCCEEDED or outcome.reason == Reason.WHEN
