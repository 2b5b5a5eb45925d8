"""Builds the tree of nodes for a spec. The order in which modifiers wrap an action is set here.

A loop with packs is the exception. Its items share a Job, so they do not go through the nodes for `retry` and
`timeout`: see nodes/loop/pack_executor.py.

A `place` says where a step is written in the Workflow's spec (see spec/diff.py). A loop uses it to find an edit of its
maxConcurrent. Inside a template it is None, because a running template is never edited.
"""

import json
from dataclasses import dataclass

from kubeloop.api.kinds import Definition, WorkflowSpec
from kubeloop.api.steps import Graph, Step
from kubeloop.engine.nodes.call import CallNode, CompiledTemplate
from kubeloop.engine.nodes.finally_ import FinallyNode, expose_run, expose_step
from kubeloop.engine.nodes.group import GroupNode, GroupStep
from kubeloop.engine.nodes.lock import LockNode
from kubeloop.engine.nodes.loop.executor import SingleItemExecutor
from kubeloop.engine.nodes.loop.node import LoopNode
from kubeloop.engine.nodes.loop.pack_executor import PackExecutor
from kubeloop.engine.nodes.loop.packs import ProcessPack
from kubeloop.engine.nodes.loop.workers import WorkerPack
from kubeloop.engine.nodes.outputs import OutputsNode
from kubeloop.engine.nodes.retry import RetryNode
from kubeloop.engine.nodes.run import program_node
from kubeloop.engine.nodes.timeout import TimeoutNode
from kubeloop.engine.nodes.wait import WaitNode
from kubeloop.engine.nodes.when import WhenNode
from kubeloop.engine.scope import Node
from kubeloop.engine.snapshots import read_template
from kubeloop.spec.defaults import apply_defaults
from kubeloop.spec.diff import place_of
from kubeloop.spec.graph import needs_of, order_of
from kubeloop.spec.validation import parse
from kubeloop.spec.validation.waits import inputs_of


@dataclass(frozen=True)
class CompiledWorkflow:
    spec: WorkflowSpec
    root: Node


def compile_workflow(text: str) -> CompiledWorkflow:
    """Compiles a run's own copy of the spec.

    The spec is not validated again. It was valid when the run copied it, and rules added since then do not apply.
    """
    spec = apply_defaults(parse(WorkflowSpec, json.loads(text)))
    root = CallNode(spec.template, None, compile_template) if spec.template else _definition(spec, "")
    if spec.timeout is not None:
        root = TimeoutNode(spec.timeout, root)
    if spec.finally_:
        root = FinallyNode("workflow", root, _hook_steps(spec.finally_, "", "finally"), expose_run)
    if spec.lock is not None:
        root = LockNode(spec.lock, root)
    return CompiledWorkflow(spec, root)


def compile_template(text: str) -> CompiledTemplate:
    spec = apply_defaults(read_template(text))
    root = _definition(spec, None)
    if spec.finally_:
        root = FinallyNode("template", root, _hook_steps(spec.finally_, None, "finally"), expose_run)
    return CompiledTemplate(spec, root)


def _definition(spec: Definition, place: str | None) -> Node:
    return OutputsNode(spec.outputs or {}, _graph(spec, place))


def _graph(graph: Graph, place: str | None) -> Node:
    steps = graph.steps or []
    group_steps, order = _group_steps(steps, place, "steps"), order_of(needs_of(steps))
    return GroupNode(group_steps, order, graph.on_failure or "cancel", graph.levels, graph.max_parallel_steps)


def _hook_steps(steps: list[Step], place: str | None, step_list: str) -> Node:
    """The node for a list of `finally` or `afterBatch` steps."""
    # A failed `finally` step must not stop the others that can still run.
    on_failure = "finish" if step_list == "finally" else "cancel"
    return GroupNode(_group_steps(steps, place, step_list), order_of(needs_of(steps)), on_failure)


def _group_steps(steps: list[Step], parent: str | None, step_list: str) -> dict[str, GroupStep]:
    return {
        step.name: GroupStep(
            _step(step, None if parent is None else place_of(parent, step_list, step.name)),
            continue_on_error=step.continue_on_error and not step.is_loop,
        )
        for step in steps
    }


def _step(step: Step, place: str | None) -> Node:
    node = _body(step, place)
    if step.is_loop:
        after_batch = _hook_steps(step.after_batch, place, "afterBatch") if step.after_batch else None
        is_packed = step.items_per_job or step.is_worker
        packs = PackExecutor(step, WorkerPack if step.is_worker else ProcessPack) if is_packed else None
        node = LoopNode(step, place, SingleItemExecutor(node), packs, after_batch)
    if step.total_timeout is not None:
        node = TimeoutNode(step.total_timeout, node)
    if step.finally_:
        node = FinallyNode("step", node, _hook_steps(step.finally_, place, "finally"), expose_step)
    return node if step.when is None else WhenNode(step.when, node)


def _body(step: Step, place: str | None) -> Node:
    """The action with its `timeout`, `retry`, `lock` and `wait`. A loop with no packs runs this for each item."""
    node = _action(step, place)
    if node is not None and step.timeout is not None:
        node = TimeoutNode(step.timeout, node, from_first_program=True, is_one_program=step.run is not None)
    if node is not None and step.retry is not None:
        node = RetryNode(step.retry, node)
    if node is not None and step.lock is not None:
        node = LockNode(step.lock, node)
    if step.wait is not None:
        return WaitNode(step.wait, inputs_of(step), node)
    assert node is not None
    return node


def _action(step: Step, place: str | None) -> Node | None:
    if step.run is not None:
        return program_node(step.run)
    if step.call is not None:
        return CallNode(step.call.template, step.call.params or {}, compile_template)
    return _graph(step, place) if step.steps else None
