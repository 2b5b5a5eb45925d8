"""Finds the steps that a fix changed after they had succeeded.

A resume reuses such a step, so its new version has never run. Status warns of that until retry-step or a restart runs
the step again.
"""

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

# This limit is needed because templates that call each other can expand to more steps than any run would reach.
_STEPS_COMPARED = 20_000
_STEPS_NAMED = 5


def digests(ctx: EvalContext) -> dict[str, str]:
    """A hash of the program of each step in the run's spec and snapshots, by the step's path without indexes.

    The hash covers what the step inherits, which is passed down in `layers`: first the image, then each `pod`.
    """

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
    """Records the steps whose program differs from the one that last ran. An edit that was reverted is forgotten."""
    last_ran = before | run.edited_steps
    run.edited_steps = {path: old for path, old in last_ran.items() if after.get(path, old) != old}


def succeeded_before_edit(run: RunState) -> dict[str, str]:
    """Maps the path of each step that was edited after it succeeded to the path that retry-step should name.

    That is the step itself, or the owner of the loop or the `finally` that it is in.
    """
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
    """The warning about these steps, or an empty string if there are none."""
    if not steps:
        return ""
    names = ", ".join(islice(steps, _STEPS_NAMED)) + f" and {len(steps) - _STEPS_NAMED} more" * (
        len(steps) > _STEPS_NAMED
    )
    if len(steps) == 1:
        return f"{names} was edited after it ran, and has not run since: `retry --step` or a restart runs it again"
    return f"{names} were edited after they ran, and have not run since: `retry --step` or a restart runs them again"
