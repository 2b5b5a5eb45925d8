"""Read-only views of a node's state. A view looks through the modifiers, and works for a live or an ended node."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.state.model import (
    FinallyState,
    GroupState,
    LiveState,
    LockStage,
    LockState,
    LoopState,
    Outcome,
    PackState,
    ProgramState,
    Question,
    RetryState,
    RunState,
    WaitState,
)


@dataclass
class NodeView:
    outcome: Outcome | None = None
    group: GroupState | None = None
    loop: LoopState | None = None
    finally_outcomes: list[LiveState | Outcome] = field(default_factory=list)  # Includes any that is still running.
    question: Question | None = None
    sleeps_until: float | None = None  # When a sleep, or the pause before a retry, ends.
    awaited_lock: str = ""
    held_lock: str = ""
    attempt: int = 1
    started: bool = True
    started_at: float | None = None  # Set only for a step that has not ended.

    @property
    def phase(self) -> Phase:
        if self.outcome is not None:
            return self.outcome.phase
        if not self.started:
            return Phase.PENDING
        return Phase.WAITING if any(True for _ in self.questions()) else Phase.RUNNING

    @property
    def times(self) -> tuple[float | None, float | None]:
        return self.outcome.times or (None, None) if self.outcome else (self.started_at, None)

    def children(self, *, include_ended_leaves: bool = True) -> Iterator[tuple[str, "NodeView"]]:
        """The nested steps by name, and then the `finally` steps as finally.NAME.

        An ended leaf is a step that has ended and has nothing inside it. Leaving those out saves time.
        """
        for name, child in self.group.children.items() if self.group else ():
            if (
                not include_ended_leaves
                and type(child) is Outcome
                and not (child.group or child.loop or child.finally_outcomes)
            ):
                continue
            view = view_of(child)
            view.started_at = self.group.start_times.get(name) if self.group else None
            yield name, view
        for finally_state in self.finally_outcomes:
            yield from ((f"finally.{name}", child) for name, child in view_of(finally_state).children())

    def questions(self) -> Iterator[Question]:
        """The open waits at or below this node."""
        if self.outcome is not None:
            return
        if self.question is not None:
            yield self.question
        for _, child in self.children(include_ended_leaves=False):
            yield from child.questions()
        if self.loop is not None:
            for node in (*self.loop.live.values(), self.loop.batch.after if self.loop.batch else None):
                yield from view_of(node).questions()


def view_of(node: LiveState | Outcome | None) -> NodeView:
    if isinstance(node, Outcome):
        return NodeView(node, node.group, node.loop, list(node.finally_outcomes.values()), attempt=node.attempts)
    view = NodeView(started=node is not None)
    while node is not None and not isinstance(node, ProgramState | PackState):
        if isinstance(node, GroupState | LoopState | Outcome):
            ended = view_of(node) if isinstance(node, Outcome) else NodeView()
            view.group = node if isinstance(node, GroupState) else ended.group
            view.loop = node if isinstance(node, LoopState) else ended.loop
            view.finally_outcomes += ended.finally_outcomes
            break
        if isinstance(node, FinallyState) and node.finally_state is not None:
            view.finally_outcomes.append(node.finally_state)
        elif isinstance(node, WaitState):
            view.question = node.question
            view.sleeps_until = None if node.question or node.released else node.deadline
        elif isinstance(node, RetryState):
            view.attempt, view.sleeps_until = node.attempt, node.next_try_at
        elif isinstance(node, LockState) and node.stage is LockStage.WAITING:
            view.awaited_lock = node.name
        elif isinstance(node, LockState):
            view.held_lock = node.name
        node = node.inner
    return view


def awaits_own_lock(run: RunState) -> bool:
    """Whether the run has started nothing since it began or was resumed, because it lacks the Workflow's lock."""
    return isinstance(run.root, LockState) and run.root.inner is None


def top_level_steps(run: RunState) -> dict[str, NodeView]:
    """The run's top-level steps by name, including those that have not started."""
    # A run can end before it reaches its steps, such as when it is cancelled while it waits for its lock.
    skipped = Outcome(Phase.SKIPPED, Reason.UPSTREAM_FAILED, attempts=0) if isinstance(run.root, Outcome) else None
    return {name: view_of(skipped) for name in run.names} | dict(view_of(run.root).children())


def programs_in(node: LiveState | Outcome | None) -> Iterator[ProgramState]:
    """The state of each Job that has been named and has not ended, at any depth below the node."""
    if isinstance(node, ProgramState):
        yield node
    for child in live_children(node):
        yield from programs_in(child)


def live_children(node: LiveState | Outcome | None) -> list[LiveState]:
    """The entries directly below the node that have started and have not ended."""
    if node is None or isinstance(node, Outcome | ProgramState):
        return []
    children: list[LiveState | Outcome | None]
    if isinstance(node, PackState):
        children = [node.job.program if node.job else None]
    elif isinstance(node, GroupState):
        children = [*node.children.values()]
    elif isinstance(node, LoopState):
        children = [*node.live.values(), node.batch.after if node.batch else None]
        children += [listing.program for listing in node.items.listings] if node.items else []
    else:
        children = [node.inner, node.finally_state if isinstance(node, FinallyState) else None]
    return [child for child in children if child is not None and not isinstance(child, Outcome)]


def walk(view: NodeView, path: str = "") -> Iterator[tuple[str, NodeView]]:
    """Every step that is not inside a loop, with its dotted path."""
    for name, child in view.children():
        yield path + name, child
        yield from walk(child, f"{path}{name}.")


def loops_in(view: NodeView, path: str = "") -> Iterator[tuple[str, NodeView]]:
    """Every loop that is not inside another loop, with its dotted path."""
    for name, child in view.children(include_ended_leaves=False):
        if child.loop is not None:
            yield path + name, child
        yield from loops_in(child, f"{path}{name}.")
