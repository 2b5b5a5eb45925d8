"""The node for `steps`: a graph of named steps, with `needs`, `levels`, `maxParallelSteps` and `onFailure`."""

from dataclasses import dataclass

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine import param_overrides, resume
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import Checkpoint, Checkpoints, GroupState, Outcome, Stop, add_checkpoint, summary_of
from kubeloop.errors import InputError
from kubeloop.spec.graph import Order

SIBLING_FAILED = Stop(Reason.SIBLING_FAILED)


@dataclass(frozen=True)
class GroupStep:
    node: Node
    continue_on_error: bool = False  # The step's failure does not fail the group.


class GroupNode:
    def __init__(
        self,
        steps: dict[str, GroupStep],
        order: Order,
        on_failure: str = "cancel",
        levels: bool = False,
        max_parallel: int = 0,
    ) -> None:
        self.steps, self.order, self.on_failure, self.max_parallel = steps, order, on_failure, max_parallel
        self.levels = order.levels() if levels else []
        self.names = [name for level in self.levels for name in level] or order.names

    def advance(self, state: GroupState | None, scope: Scope) -> GroupState | Outcome:
        state = state or GroupState()
        # Advance the running steps before starting any, so that a failure among them holds back the rest.
        for name in self.names:
            if name in state.children and not isinstance(state.children[name], Outcome):
                self._advance_child(name, state, self._scope_for(name, state, scope))
        for name in self.names:
            self._close_levels(state, scope)
            if name not in state.children:
                self._try_to_start(name, state, scope)
        self._close_levels(state, scope)
        if all(isinstance(state.children.get(name), Outcome) for name in self.names):
            return self._outcome(state, scope)
        if state.failing and (failure := self._failure(state)):
            scope.ctx.actions.failures.append(failure.error)
        return state

    def _scope_for(self, name: str, state: GroupState, scope: Scope) -> Scope:
        upstream = self.order.upstream[name]
        ended = (state.children.get(need) for need in upstream)
        return replace(
            scope,
            address=scope.address.step(name),
            previous=scope.previous.for_step(
                name, upstream, state, continue_on_error=self.steps[name].continue_on_error
            ),
            step=name,
            step_started_at=state.start_times.get(name, scope.ctx.now),
            steps=(*scope.steps, (state.children, upstream)),
            param_overrides=param_overrides.merge(
                scope.param_overrides, *(need.param_overrides for need in ended if isinstance(need, Outcome))
            ),
            stop=scope.stop or (SIBLING_FAILED if state.failing and self.on_failure == "cancel" else None),
            skip_reason=Reason.UPSTREAM_FAILED if state.failing and self.on_failure == "drain" else None,
        )

    def _try_to_start(self, name: str, state: GroupState, scope: Scope) -> None:
        """Reuses, skips or starts a step that has not started, or leaves it to wait."""
        needs = [(state.children.get(need), self.steps[need].continue_on_error) for need in self.order.needs[name]]
        unblocking = [
            need.unblocks_dependents(continue_on_error)
            for need, continue_on_error in needs
            if isinstance(need, Outcome)
        ]
        ready = len(unblocking) == len(needs) and (not self.levels or self.order.level[name] == state.level)
        halted = scope.stop is not None or (state.failing and self.on_failure != "finish")
        if not (ready or halted or scope.previous.reuse_successes or not all(unblocking)):
            return
        child = self._scope_for(name, state, scope)
        if resume.reuse_step(state, name, child.previous, continue_on_error=self.steps[name].continue_on_error):
            return
        if not all(unblocking) or halted:
            state.children[name] = child.skipped(Reason.UPSTREAM_FAILED)
        elif ready and self._has_room(state, scope):
            self._advance_child(name, state, child)

    def _has_room(self, state: GroupState, scope: Scope) -> bool:
        running = sum(not isinstance(child, Outcome) for child in state.children.values()) if self.max_parallel else -1
        return not scope.suspended and running < self.max_parallel

    def _advance_child(self, name: str, state: GroupState, scope: Scope) -> None:
        step = self.steps[name]
        try:
            param_overrides.refuse_conflicts(scope.param_overrides)
        except InputError as error:
            state.children[name] = scope.failed(error)
        else:
            state.children[name] = step.node.advance(state.children.get(name), scope)
        child, now = state.children[name], round(scope.ctx.now, 2)
        state.start_times.setdefault(name, now)
        if isinstance(child, Outcome):
            child = state.children[name] = replace(child, times=(state.start_times.pop(name), now))
        if isinstance(child, Outcome) and child.phase is Phase.FAILED and not (step.continue_on_error or state.failing):
            state.failing = True
            scope.ctx.reevaluate()

    def _close_levels(self, state: GroupState, scope: Scope) -> None:
        """Moves past each level whose steps have all ended. It gets a checkpoint unless none of them could start."""
        for level in self.levels[state.level :]:
            ended = [child for name in level if isinstance(child := state.children.get(name), Outcome)]
            if len(ended) < len(level):
                return
            if any(child.reason != Reason.UPSTREAM_FAILED for child in ended):
                phases = [child.phase for child in ended]
                succeeded, failed = phases.count(Phase.SUCCEEDED), phases.count(Phase.FAILED)
                state.checkpoints = state.checkpoints or Checkpoints()
                checkpoint = Checkpoint(scope.ctx.now, succeeded, failed, level=state.level, steps=level)
                add_checkpoint(state.checkpoints, checkpoint)
            state.level += 1

    def _failure(self, state: GroupState) -> Outcome | None:
        """The outcome of the first step whose failure is not tolerated."""
        for name in self.names:
            child = state.children.get(name)
            if isinstance(child, Outcome) and child.phase is Phase.FAILED and not self.steps[name].continue_on_error:
                return child
        return None

    def _outcome(self, state: GroupState, scope: Scope) -> Outcome:
        ended = {name: child for name in self.steps if isinstance(child := state.children[name], Outcome)}
        blocking = [
            child for name, child in ended.items() if not child.unblocks_dependents(self.steps[name].continue_on_error)
        ]
        if failure := self._failure(state):
            outcome = summary_of(failure)
        elif blocking:
            outcome = Outcome(
                Phase.CANCELLED, scope.cancelled().reason, next((c.error for c in blocking if c.error), "")
            )
        else:
            outcome = Outcome(Phase.SUCCEEDED)
        outcome.group = GroupState(dict(ended), checkpoints=state.checkpoints)
        resume.record_group_end(outcome, ended.values())
        outcome.param_overrides = list(param_overrides.merge((), *(child.param_overrides for child in ended.values())))
        return outcome
