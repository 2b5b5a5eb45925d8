"""Reads a node's state from outside, live or ended, through whatever modifiers wrap it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from kubeloop.api.constants import Phase
from kubeloop.engine.state.model import (
    CleanupState,
    GroupState,
    Live,
    LoopState,
    Outcome,
    PackState,
    ProgramState,
    Question,
    RetryState,
    WaitState,
)


@dataclass
class View:
    outcome: Outcome | None = None
    group: GroupState | None = None
    loop: LoopState | None = None
    cleanups: list[Live | Outcome] = field(default_factory=list)
    question: Question | None = None
    sleeps_until: float | None = None  # for a sleep, or the pause before a retry
    attempt: int = 1
    started: bool = True
    started_at: float | None = None  # of a step that has not ended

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

    def children(self, *, ended_leaves: bool = True) -> Iterator[tuple[str, "View"]]:
        """Its nested steps, then its `finally` steps as finally.NAME."""
        for name, child in self.group.children.items() if self.group else ():
            if not ended_leaves and type(child) is Outcome and not (child.group or child.loop or child.cleanups):
                continue
            view = view_of(child)
            view.started_at = self.group.since.get(name) if self.group else None
            yield name, view
        for cleanup in self.cleanups:
            yield from ((f"finally.{name}", child) for name, child in view_of(cleanup).children())

    def questions(self) -> Iterator[Question]:
        if self.outcome is not None:
            return
        if self.question is not None:
            yield self.question
        for _, child in self.children(ended_leaves=False):
            yield from child.questions()
        if self.loop is not None:
            for node in (*self.loop.live.values(), self.loop.batch.after if self.loop.batch else None):
                yield from view_of(node).questions()


def view_of(node: Live | Outcome | None) -> View:
    if isinstance(node, Outcome):
        return View(node, node.group, node.loop, list(node.cleanups.values()), attempt=node.attempts)
    view = View(started=node is not None)
    while node is not None and not isinstance(node, ProgramState | PackState):
        if isinstance(node, GroupState | LoopState | Outcome):
            ended = view_of(node) if isinstance(node, Outcome) else View()
            view.group = node if isinstance(node, GroupState) else ended.group
            view.loop = node if isinstance(node, LoopState) else ended.loop
            view.cleanups += ended.cleanups
            break
        if isinstance(node, CleanupState) and node.cleanup is not None:
            view.cleanups.append(node.cleanup)
        elif isinstance(node, WaitState):
            view.question = node.question
            view.sleeps_until = None if node.question or node.released else node.deadline
        elif isinstance(node, RetryState):
            view.attempt, view.sleeps_until = node.attempt, node.next_try_at
        node = node.inner
    return view


def programs_in(node: Live | Outcome | None) -> Iterator[ProgramState]:
    """Every `run` that has started and not ended, at any depth."""
    if node is None or isinstance(node, Outcome):
        return
    if isinstance(node, ProgramState):
        yield node
        return
    children: list[Live | Outcome | None]
    if isinstance(node, PackState):
        children = [node.job.program if node.job else None]
    elif isinstance(node, GroupState):
        children = [child for child in node.children.values() if type(child) is not Outcome]
    elif isinstance(node, LoopState):
        children = [*node.live.values(), node.batch.after if node.batch else None]
    else:
        children = [node.inner, node.cleanup if isinstance(node, CleanupState) else None]
    for child in children:
        yield from programs_in(child)


def walk(view: View, path: str = "") -> Iterator[tuple[str, View]]:
    """Every step that is in no loop, by dotted path."""
    for name, child in view.children():
        yield path + name, child
        yield from walk(child, f"{path}{name}.")


def loops_in(view: View, path: str = "") -> Iterator[tuple[str, View]]:
    """Every loop that is in no other loop, by dotted path."""
    for name, child in view.children(ended_leaves=False):
        if child.loop is not None:
            yield path + name, child
        yield from loops_in(child, f"{path}{name}.")
