"""The interface between nodes.

A node is built once from the spec and holds no state. In each evaluation of the tree, the parent calls the node's
`advance` with that node's part of the state and with a Scope. The parent stores what comes back: a live state if the
node is still running, or an Outcome if it has ended.

A node affects its children only by handing them a changed Scope. For example, `timeout` sets `stop` when its time is
up. That is why any modifiers can be combined. Their order matters, and compiler.py sets it.

Information flows upward through the Outcome, with one exception for `timeout`, which must know when containers run.
ProgramNode sets the deadline of each timeout in `Scope.timers`, and counts its Job on the EvalContext as running or as
pausing the timeout. A LockNode that waits pauses it too.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.kinds import Definition
from kubeloop.engine.actions import LostPod, Note
from kubeloop.engine.address import Address, LocatedMessage, without_indexes
from kubeloop.engine.context import EvalContext
from kubeloop.engine.errors import StepError
from kubeloop.engine.resume import Previous
from kubeloop.engine.state.model import LiveState, Outcome, ParamOverride, Stop, TimeoutState
from kubeloop.errors import InputError
from kubeloop.expressions.cel import ExpressionError


class Node(Protocol):
    def advance(self, state: Any, scope: Scope) -> LiveState | Outcome:
        """`state` is None on the first call. After that it is the live state that this method last returned."""


class Scope(msgspec.Struct, frozen=True):
    """What a node inherits from the nodes above it."""

    ctx: EvalContext
    # Where the node is.
    address: Address
    step: str = ""
    step_started_at: float = 0
    attempt: int = 1
    calls: tuple[str, ...] = ()  # The templates that were called on the way here.
    # What its expressions can read.
    params: Mapping[str, Any] = {}
    param_overrides: tuple[ParamOverride, ...] = ()
    # For each enclosing list of steps, outermost first: the outcomes by name, and the names that may be read.
    steps: tuple[tuple[Mapping[str, Any], frozenset[str]], ...] = ()
    iteration: Mapping[str, Any] | None = None
    extras: Mapping[str, Any] = {}  # `batch`, `result`, `answer`, and the fields of `workflow` that say how it ended.
    # What its Jobs inherit.
    # The Workflow and each called template, for their `image` and `pod`, each with the params that those fields read.
    defaults: tuple[tuple[Definition, Mapping[str, Any]], ...] = ()
    reviewed: Mapping[str, Any] = {}  # Inputs that an `input-review` answer has replaced.
    timers: tuple[TimeoutState, ...] = ()  # The timeouts that start when a container below this node does.
    locks: tuple[tuple[str, str], ...] = ()  # The request id and the name of each lock that is held above this node.
    # What it may do.
    stop: Stop | None = None
    timed_out_path: str | None = None  # The innermost enclosing step whose timeout has expired.
    suspended: bool = False
    # Set once the enclosing loop or list of steps starts nothing more. It is the reason for skipping a step or an item
    # that is still waiting for its lock.
    skip_reason: Reason | None = None
    previous: Previous = Previous()

    @property
    def path(self) -> str:
        return self.address.path

    @property
    def step_path(self) -> str:
        return without_indexes(self.path)

    def hook_scope(self, address: Address, previous: Previous) -> Scope:
        """For `finally` and `afterBatch` steps. Their containers do not start the timeouts of enclosing steps."""
        return replace(self, address=address, previous=previous, timers=())

    def warn(self, subject: str, detail: str) -> None:
        """Adds a warning to status. It is shown once, however many items of a loop give it."""
        self.ctx.warn(f"{self.step_path}: {subject}" if self.path else subject, detail)

    def note(self, why: str, *, is_blocked: bool = False) -> None:
        """Says in status why this node is waiting."""
        self.ctx.actions.notes.append(Note(self.located(why), is_blocked))

    def report_lost_pod(self, why: str) -> None:
        self.ctx.decision_ctx.lost_pods.append(LostPod(self.path, why))

    def located(self, message: str) -> str:
        return str(LocatedMessage(self.path, message))

    def failure(self, error: InputError) -> Outcome:
        """The outcome of a node that did its work, and failed."""
        if isinstance(error, StepError):
            return Outcome(Phase.FAILED, error.reason, self.located(str(error)), retryable=error.retryable)
        reason = Reason.EXPRESSION if isinstance(error, ExpressionError) else Reason.INVALID_INPUT
        return Outcome(Phase.FAILED, reason, self.located(str(error)))

    # The next three are for a node that ends without doing its work. They keep its previous outcome for a later resume.

    def skipped(self, reason: Reason) -> Outcome:
        return self.previous.carry(Outcome(Phase.SKIPPED, reason, attempts=0))

    def cancelled(self) -> Outcome:
        reason = self.stop.reason if self.stop else Reason.CANCELLED
        return self.previous.carry(Outcome(Phase.CANCELLED, reason, attempts=0))

    def failed(self, error: InputError) -> Outcome:
        return self.previous.carry(self.failure(error))
