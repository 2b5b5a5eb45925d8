"""Applies the `defaults` of a Workflow or a template to its `run` steps."""

from typing import Any, TypeVar

from kubeloop.api.kinds import Defaults, Definition
from kubeloop.api.run import Run
from kubeloop.api.steps import Graph, Step
from kubeloop.spec import pod_settings

D = TypeVar("D", bound=Definition)
G = TypeVar("G", bound=Graph)


def apply_defaults(spec: D) -> D:
    return spec if spec.defaults is None else _apply_to_graph(spec, spec.defaults)


def _apply_to_graph(graph: G, defaults: Defaults) -> G:
    changes: dict[str, Any] = {
        field: [_apply_to_graph(step, defaults) for step in steps]
        for field in ("steps", "finally_", "after_batch")
        if (steps := getattr(graph, field, None))
    }
    if isinstance(graph, Step) and graph.run is not None:
        changes["retry"], changes["timeout"] = graph.retry or defaults.retry, graph.timeout or defaults.timeout
        changes["run"] = _apply_to_run(graph.run, defaults)
    return graph.model_copy(update=changes)


def _apply_to_run(run: Run, defaults: Defaults) -> Run:
    own, shared = run.raw(), defaults.raw()
    names = {variable.name for variable in run.env or ()}
    merged = {
        "env": [*(entry for entry in shared.get("env", ()) if entry["name"] not in names), *own.get("env", ())],
        "envFrom": [*shared.get("envFrom", ()), *own.get("envFrom", ())],
        "resources": pod_settings.merge(shared.get("resources", {}), own.get("resources", {})),
    }
    return Run.model_validate(own | {field: value for field, value in merged.items() if value})
