"""Steps that a fix changed after they had succeeded. A resume keeps them, says so, and runs them again if asked."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from kubeloop.api.constants import Phase
from kubeloop.api.kinds import Definition, WorkflowSpec
from kubeloop.api.steps import Graph, Step
from kubeloop.engine import snapshots
from kubeloop.engine.compiler import compile_template, compile_workflow
from kubeloop.engine.context import EvalContext
from kubeloop.engine.state.model import RunState
from kubeloop.engine.state.view import NodeView, view_of
from kubeloop.spec.diff import digest

# Templates that call one another can spell out more steps than any run would reach.
_STEPS_COMPARED = 20_000
_STEPS_NAMED = 5


def digests(ctx: EvalContext) -> dict[str, str]:
    """Of each program of the run's pinned spec and templates, by its path without indexes."""

    def of_template(name: str, prefix: str, layers: list[Any], callers: tuple[str, ...]) -> Iterator[tuple[str, str]]:
        if name not in callers and snapshots.has_snapshot(ctx, (snapshots.TEMPLATE, name)):
            template = ctx.values.parsed(snapshots.get(ctx, (snapshots.TEMPLATE, name)), compile_template)
            yield from of_graph(template.spec, prefix, layers, (*callers, name))

    def of_graph(graph: Graph, prefix: str, layers: list[Any], callers: tuple[str, ...]) -> Iterator[tuple[str, str]]:
        if isinstance(graph, Definition):
            layers = [graph.image or layers[0], *layers[1:], graph.pod]
        if isinstance(graph, WorkflowSpec) and graph.template:
            yield from of_template(graph.template, prefix, layers, callers)
        after_batch = graph.after_batch if isinstance(graph, Step) else None
        for part, steps in (("", graph.steps), ("afterBatch.", after_batch), ("finally.", graph.finally_)):
            for step in steps or ():
                path = f"{prefix}{part}{step.name}"
                yield path, digest([{"image": layers[0]} | step.run.raw(), layers[1:]]) if step.run else ""
                if step.call:
                    yield from of_template(step.call.template, f"{path}.", layers, callers)
                yield from of_graph(step, f"{path}.", layers, callers)

    spec = ctx.values.parsed(ctx.run.spec, compile_workflow).spec
    return dict(islice(of_graph(spec, "", [None], ()), _STEPS_COMPARED))


def note_edits(run: RunState, before: dict[str, str], after: dict[str, str]) -> None:
    last_ran = before | run.edited_steps
    run.edited_steps = {path: old for path, old in last_ran.items() if after.get(path, old) != old}


def succeeded_before_edit(run: RunState) -> dict[str, str]:
    """Each such step, with the step to retry for it: itself, or the owner of the loop or `finally` that it is in."""
    found, root = {}, view_of(run.root)
    top = dict(root.children()) if run.edited_steps else {}
    for path in run.edited_steps:
        view, trail = root, list[str]()
        for name in path.replace("finally.", "finally/").split("."):
            if view.loop is None:
                view = (dict(view.children()) if trail else top).get(name.replace("/", "."), NodeView())
                trail.append(name)
        has_run = view.loop.succeeded.count if view.loop else view.outcome is not None and view.outcome.attempts
        if has_run and (view.phase is Phase.SUCCEEDED or root.phase is Phase.SUCCEEDED):
            found[path] = ".".join(trail).partition("finally/")[0].rstrip(".")
    return found


def describe(steps: dict[str, str]) -> str:
    if not steps:
        return ""
    names = ", ".join(islice(steps, _STEPS_NAMED)) + f" and {len(steps) - _STEPS_NAMED} more" * (
        len(steps) > _STEPS_NAMED
    )
    if len(steps) == 1:
        return f"{names} was edited after it ran, and has not run since: `retry --step` or a restart runs it again"
    return f"{names} were edited after they ran, and have not run since: `retry --step` or a restart runs them again"
