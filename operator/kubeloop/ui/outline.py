"""Builds the tree of steps that the dashboard draws.

The run's copy of the spec gives every step and its `needs`, and the state gives each step's progress. A loop's body is
shown for only one item: the one on the path that the user has chosen.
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
from kubeloop.engine.address import item_path
from kubeloop.engine.resume import is_current
from kubeloop.engine.state import result_log
from kubeloop.engine.state.model import LoopState, Outcome
from kubeloop.engine.state.results import length_of, running_in
from kubeloop.engine.state.view import NodeView, view_of
from kubeloop.spec.graph import needs_of
from kubeloop.spec.validation import parse

# A start time, and an end time once there is one.
Times = tuple[float, float | None]

_UNSTARTED = NodeView(started=False)
_read_template = lru_cache(maxsize=64)(snapshots.read_template)


@dataclass
class OutlineNode:
    """The run itself, or one step, item, `finally` or `afterBatch` in it."""

    name: str
    path: str
    view: NodeView
    step: Step | None = None  # None for the run, a `finally` and an `afterBatch`.
    times: Times | None = None
    needs: list[str] = field(default_factory=list)
    inside: "list[OutlineNode]" = field(default_factory=list)
    item: "OutlineNode | None" = None  # A loop's chosen item. The item's steps are also in the loop's `inside`.
    # The loop and the index, for an item and for the steps inside it.
    enclosing_item: tuple[LoopState, int] | None = None
    is_placeholder: bool = False  # A step in the body of a loop with no chosen item. It has no state.

    @property
    def is_loop(self) -> bool:
        return self.step is not None and self.step.is_loop and not self.path.endswith("]")

    def walk(self) -> Iterator["OutlineNode"]:
        yield self
        if self.item is not None:
            yield self.item
        for node in self.inside:
            yield from node.walk()


async def outline_of(reader: RunReader, chosen: str) -> OutlineNode:
    """The root of the outline. `chosen` is the path that the user has selected."""
    return await reader.read(_OutlineBuilder(reader, chosen).root)


def find(root: OutlineNode, path: str) -> OutlineNode | None:
    return next((node for node in root.walk() if node.path == path and not node.is_placeholder), None)


@lru_cache(maxsize=4)
def _read_workflow(text: str) -> WorkflowSpec:
    return parse(WorkflowSpec, json.loads(text))


class _OutlineBuilder:
    def __init__(self, reader: RunReader, chosen: str) -> None:
        self._reader, self._values, self._chosen = reader, reader.values, chosen

    def root(self) -> OutlineNode:
        run, root = self._reader.state.run, OutlineNode("", "", self._reader.root)
        if run is not None:
            spec = self._values.parsed(run.spec, _read_workflow)
            template = self._template(spec.template, root.view) if spec.template else None
            root.times = (run.started_at, run.finished_at)
            root.inside = self._nodes_for((template or spec).steps or [], root, expand_calls=True)
            self._add_finally(root, [template.finally_ if template else None, spec.finally_])
        return root

    def _nodes_for(self, steps: list[Step], parent: OutlineNode, *, expand_calls: bool) -> list[OutlineNode]:
        """The nodes for a list of steps.

        With `expand_calls`, a call that has not started also shows its template's steps. That applies to only one level
        of calls, so that recursive templates end.
        """
        group, needs, nodes = parent.view.group, needs_of(steps), []
        for step in steps:
            node = self._child(parent, step.name, view_of(group.children.get(step.name) if group else None))
            node.step, node.needs = step, needs[step.name]
            if node.view.outcome is not None:
                node.times = node.view.outcome.times
            elif group and step.name in group.start_times:
                node.times = (group.start_times[step.name], None)
            template_finally = (
                self._fill_loop(node, step, expand_calls) if step.is_loop else self._fill(node, step, expand_calls)
            )
            self._add_finally(node, [template_finally, step.finally_])
            nodes.append(node)
        return nodes

    def _child(self, parent: OutlineNode, name: str, view: NodeView) -> OutlineNode:
        path = f"{parent.path}.{name}" if parent.path else name
        if not view.started and parent.view.outcome is not None:
            view = view_of(Outcome(Phase.SKIPPED, attempts=0))
        return OutlineNode(name, path, view, enclosing_item=parent.enclosing_item, is_placeholder=parent.is_placeholder)

    def _fill(self, node: OutlineNode, step: Step, expand_calls: bool) -> list[Step] | None:
        """Adds the steps of the step's action to the node. If it calls a template, returns the template's `finally`."""
        if step.call is None:
            node.inside = self._nodes_for(step.steps or [], node, expand_calls=expand_calls)
        elif (expand_calls or node.view.group) and (template := self._template(step.call.template, node.view)):
            node.inside = self._nodes_for(template.steps or [], node, expand_calls=False)
            return template.finally_
        return None

    def _fill_loop(self, node: OutlineNode, step: Step, expand_calls: bool) -> list[Step] | None:
        """Adds a loop's body and its `afterBatch`. Returns None, because a template's `finally` belongs to the body."""
        loop, chosen = node.view.loop, re.match(rf"{re.escape(node.path)}\[([0-9]{{1,18}})\]", self._chosen)
        if loop is not None and chosen and int(chosen[1]) < length_of(loop):
            body = node.item = self._item(node, loop, int(chosen[1]))
        else:
            body = OutlineNode(node.name, node.path, _UNSTARTED, is_placeholder=True)
        self._add_finally(body, [self._fill(body, step, expand_calls)])
        node.inside = list(body.inside)
        if step.after_batch:
            self._add_hook(node, "afterBatch", step.after_batch, self._after_batch(loop) if loop else _UNSTARTED)
        return None

    def _item(self, parent: OutlineNode, loop: LoopState, index: int) -> OutlineNode:
        name, path = item_path(parent.name, index), item_path(parent.path, index)
        node = OutlineNode(name, path, _UNSTARTED, parent.step, enclosing_item=(loop, index))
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
        """The view of the loop's newest `afterBatch`."""
        if loop.batch is not None and loop.batch.after is not None:
            return view_of(loop.batch.after)
        span = loop.checkpoints.newest[-1].span if loop.checkpoints.newest else None
        record = result_log.get(loop.after_records, span[0], self._values) if span else None
        return view_of(record.outcome if record else None)

    def _add_finally(self, node: OutlineNode, lists: list[list[Step] | None]) -> None:
        """Adds a node for each `finally` list. A template's list comes before its caller's.

        Both have the same path, so each list is matched to its state by the names of its steps.
        """
        begun = [view_of(finally_node) for finally_node in node.view.finally_outcomes]
        for steps in filter(None, lists):
            names = {step.name for step in steps}
            view = next((view for view in begun if view.group and names >= view.group.children.keys()), _UNSTARTED)
            begun = [other for other in begun if other is not view]
            self._add_hook(node, "finally", steps, view)

    def _add_hook(self, parent: OutlineNode, name: str, steps: list[Step], view: NodeView) -> None:
        """Adds a `finally` or an `afterBatch`, which is drawn after the parent's last steps."""
        node, needed = self._child(parent, name, view), {need for other in parent.inside for need in other.needs}
        node.needs = [other.name for other in parent.inside if other.name not in needed]
        node.inside = self._nodes_for(steps, node, expand_calls=False)
        if spans := [step.times for step in node.inside if step.times]:
            end = max(end or start for start, end in spans) if view.outcome else None
            node.times = (min(start for start, _ in spans), end)
        if any(other.name == name for other in parent.inside):
            node.name = f"then {name}"
        parent.inside.append(node)

    def _template(self, name: str, view: NodeView) -> TemplateSpec | None:
        """The run's snapshot of the called template. `name` is as written in the spec, so it may be an expression."""
        assert self._reader.state.run is not None
        run_snapshots, prefix = self._reader.state.run.snapshots, f"{snapshots.TEMPLATE}/"
        if prefix + name in run_snapshots:
            return self._values.parsed(run_snapshots[prefix + name], _read_template)
        if view.group is None:
            return None
        # A finished call does not record the name that its expression gave. Pick the smallest template that has all the
        # steps that began.
        templates = [
            self._values.parsed(run_snapshots[key], _read_template) for key in run_snapshots if key.startswith(prefix)
        ]
        begun = view.group.children.keys()
        fitting = [each for each in templates if begun <= {step.name for step in each.steps or ()}]
        return min(fitting, key=lambda each: len(each.steps or ()), default=None)
