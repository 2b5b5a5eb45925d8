"""Joins the pinned spec, which knows every step and its needs, with the state, which knows how far each has come.

A loop's body is shown for one item: the one on the path that the user has chosen.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.kinds import TemplateSpec, WorkflowSpec
from kubeloop.api.steps import Step
from kubeloop.client.reader import RunReader
from kubeloop.engine import snapshots
from kubeloop.engine.resume import is_current
from kubeloop.engine.state import result_log
from kubeloop.engine.state.model import LoopState, Outcome
from kubeloop.engine.state.results import length_of, running_in
from kubeloop.engine.state.view import NodeView, view_of
from kubeloop.spec.graph import needs_of
from kubeloop.spec.validation import parse

Times = tuple[float, float | None]

_UNSTARTED = NodeView(started=False)
_read_template = lru_cache(maxsize=64)(snapshots.read_template)


@dataclass
class Node:
    name: str
    path: str
    view: NodeView
    step: Step | None = None  # None for the run, `finally` and `afterBatch`
    times: Times | None = None
    needs: list[str] = field(default_factory=list)
    inside: "list[Node]" = field(default_factory=list)
    item: "Node | None" = None  # of a loop: the chosen one, whose steps are also the loop's `inside`
    place: tuple[LoopState, int] | None = None  # of an item, and of the steps within it
    is_pattern: bool = False  # it stands for this step of any item, and so has no state

    @property
    def is_loop(self) -> bool:
        return self.step is not None and self.step.is_loop and not self.path.endswith("]")

    def all(self) -> Iterator["Node"]:
        yield self
        if self.item is not None:
            yield self.item
        for node in self.inside:
            yield from node.all()


async def outline_of(reader: RunReader, chosen: str) -> Node:
    return await reader.read(_Outliner(reader, chosen).root)


def find(root: Node, path: str) -> Node | None:
    return next((node for node in root.all() if node.path == path and not node.is_pattern), None)


@lru_cache(maxsize=4)
def _read_workflow(text: str) -> WorkflowSpec:
    return parse(WorkflowSpec, json.loads(text))


class _Outliner:
    def __init__(self, reader: RunReader, chosen: str) -> None:
        self._reader, self._values, self._chosen = reader, reader.values, chosen

    def root(self) -> Node:
        run, root = self._reader.state.run, Node("", "", self._reader.root)
        if run is not None:
            spec = self._values.parsed(run.spec, _read_workflow)
            template = self._template(spec.template, root.view) if spec.template else None
            root.times = (run.started_at, run.finished_at)
            root.inside = self._list((template or spec).steps or [], root, ahead=True)
            self._add_finally(root, [template.finally_ if template else None, spec.finally_])
        return root

    def _list(self, steps: list[Step], parent: Node, *, ahead: bool) -> list[Node]:
        """`ahead` shows the steps of calls that have not started. It holds for one level, so that recursion ends."""
        group, needs, nodes = parent.view.group, needs_of(steps), []
        for step in steps:
            node = self._child(parent, step.name, view_of(group.children.get(step.name) if group else None))
            node.step, node.needs = step, needs[step.name]
            if node.view.outcome is not None:
                node.times = node.view.outcome.times
            elif group and step.name in group.start_times:
                node.times = (group.start_times[step.name], None)
            cleanups = self._fill_loop(node, step, ahead) if step.is_loop else self._fill(node, step, ahead)
            self._add_finally(node, [cleanups, step.finally_])
            nodes.append(node)
        return nodes

    def _child(self, parent: Node, name: str, view: NodeView) -> Node:
        path = f"{parent.path}.{name}" if parent.path else name
        if not view.started and parent.view.outcome is not None:
            view = view_of(Outcome(Phase.SKIPPED, attempts=0))
        return Node(name, path, view, place=parent.place, is_pattern=parent.is_pattern)

    def _fill(self, node: Node, step: Step, ahead: bool) -> list[Step] | None:
        """Adds the action's steps. Returns the `finally` of the template that it calls."""
        if step.call is None:
            node.inside = self._list(step.steps or [], node, ahead=ahead)
        elif (ahead or node.view.group) and (template := self._template(step.call.template, node.view)):
            node.inside = self._list(template.steps or [], node, ahead=False)
            return template.finally_
        return None

    def _fill_loop(self, node: Node, step: Step, ahead: bool) -> list[Step] | None:
        loop, chosen = node.view.loop, re.match(rf"{re.escape(node.path)}\[([0-9]{{1,18}})\]", self._chosen)
        if loop is not None and chosen and int(chosen[1]) < length_of(loop):
            body = node.item = self._item(node, loop, int(chosen[1]))
        else:
            body = Node(node.name, node.path, _UNSTARTED, is_pattern=True)
        self._add_finally(body, [self._fill(body, step, ahead)])
        node.inside = list(body.inside)
        if step.after_batch:
            self._add_side(node, "afterBatch", step.after_batch, self._after_batch(loop) if loop else _UNSTARTED)
        return None

    def _item(self, parent: Node, loop: LoopState, index: int) -> Node:
        name, path = f"{parent.name}[{index}]", f"{parent.path}[{index}]"
        node = Node(name, path, _UNSTARTED, parent.step, place=(loop, index))
        if index in running_in(loop):
            node.view = view_of(loop.live[index])
            node.times = (loop.start_times[index], None) if index in loop.start_times else None
        elif (record := result_log.get(loop.records, index, self._values)) and is_current(record, loop):
            node.view, node.times = view_of(record.outcome), record.times
        elif parent.view.outcome is not None:
            reason = Reason.BREAK if loop.break_hit else Reason.UPSTREAM_FAILED
            node.view = view_of(Outcome(Phase.SKIPPED, reason, attempts=0))
        return node

    def _after_batch(self, loop: LoopState) -> NodeView:
        """The newest."""
        if loop.batch is not None and loop.batch.after is not None:
            return view_of(loop.batch.after)
        span = loop.checkpoints.newest[-1].span if loop.checkpoints.newest else None
        record = result_log.get(loop.after_records, span[0], self._values) if span else None
        return view_of(record.outcome if record else None)

    def _add_finally(self, node: Node, lists: list[list[Step] | None]) -> None:
        """A template's comes before its caller's, and both go by one name."""
        begun = [view_of(cleanup) for cleanup in node.view.finally_outcomes]
        for steps in filter(None, lists):
            names = {step.name for step in steps}
            view = next((view for view in begun if view.group and names >= view.group.children.keys()), _UNSTARTED)
            begun = [other for other in begun if other is not view]
            self._add_side(node, "finally", steps, view)

    def _add_side(self, parent: Node, name: str, steps: list[Step], view: NodeView) -> None:
        node, needed = self._child(parent, name, view), {need for other in parent.inside for need in other.needs}
        node.needs = [other.name for other in parent.inside if other.name not in needed]
        node.inside = self._list(steps, node, ahead=False)
        if spans := [step.times for step in node.inside if step.times]:
            end = max(end or start for start, end in spans) if view.outcome else None
            node.times = (min(start for start, _ in spans), end)
        if any(other.name == name for other in parent.inside):
            node.name = f"then {name}"
        parent.inside.append(node)

    def _template(self, name: str, view: NodeView) -> TemplateSpec | None:
        assert self._reader.state.run is not None
        pinned, prefix = self._reader.state.run.snapshots, f"{snapshots.TEMPLATE}/"
        if prefix + name in pinned:
            return self._values.parsed(pinned[prefix + name], _read_template)
        if view.group is None:
            return None
        # An ended call does not keep the name that its expression gave, so its template is known by its steps.
        templates = [self._values.parsed(pinned[key], _read_template) for key in pinned if key.startswith(prefix)]
        begun = view.group.children.keys()
        fitting = [each for each in templates if begun <= {step.name for step in each.steps or ()}]
        return min(fitting, key=lambda each: len(each.steps or ()), default=None)
