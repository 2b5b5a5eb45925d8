"""Finds the templates and ConfigMaps that a spec refers to, and checks a spec against its templates."""

from collections.abc import Callable, Iterator
from typing import Any

from kubeloop.api.kinds import Definition, TemplateSpec, WorkflowSpec
from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.steps import Graph, Step
from kubeloop.errors import FieldPath, Problem
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.spec.parameters import UNKNOWN, parameter_problems

NO_IMAGE = "has no image: set `image` here, in the template or in the Workflow"


def walk(graph: Graph, path: FieldPath = ("spec",)) -> Iterator[tuple[FieldPath, Step]]:
    """Each step at any depth, with its field path."""
    after_batch = graph.after_batch if isinstance(graph, Step) else None
    for field, steps in (("steps", graph.steps), ("afterBatch", after_batch), ("finally", graph.finally_)):
        for at, step in enumerate(steps or ()):
            yield (*path, field, at), step
            yield from walk(step, (*path, field, at))


def named_templates(spec: Definition) -> Iterator[tuple[FieldPath, str, dict[str, Any]]]:
    """Yields (path of the params, template name, params) for each template that is named without an expression.

    A param whose value is not known before the run is UNKNOWN.
    """
    if isinstance(spec, WorkflowSpec) and spec.template:
        yield ("spec", "params"), spec.template, dict.fromkeys(spec.params_from or (), UNKNOWN) | (spec.params or {})
    for path, step in walk(spec):
        if step.call and not is_dynamic(step.call.template):
            given = {name: UNKNOWN if is_dynamic(value) else value for name, value in (step.call.params or {}).items()}
            yield (*path, "call", "params"), step.call.template, given


def named_lists(spec: Definition) -> Iterator[tuple[FieldPath, ConfigMapSource]]:
    """The ConfigMap source of each forEach that names its source without an expression."""
    for path, step in walk(spec):
        if step.for_each and step.for_each.config_map and not is_dynamic(step.for_each.config_map.raw()):
            yield (*path, "forEach", "configMap"), step.for_each.config_map


def params_from(spec: Definition) -> dict[str, ConfigMapSource]:
    """The entries of `paramsFrom` that `params` does not override."""
    if not isinstance(spec, WorkflowSpec):
        return {}
    sources = (spec.params_from or {}).items()
    return {name: source.config_map for name, source in sources if name not in (spec.params or {})}


def call_problems(
    spec: Definition, template_named: Callable[[str], TemplateSpec | None], evaluator: Evaluator
) -> Iterator[Problem]:
    """Checks the params that the spec passes to each template against that template's parameters."""
    for path, name, given in named_templates(spec):
        template = template_named(name)
        if template is not None and (problems := parameter_problems(template.parameters or {}, given, evaluator)):
            yield Problem(path, bad_parameters(name, problems))


def bad_parameters(template: str, problems: list[str]) -> str:
    return f"bad parameters for template {template}: {'; '.join(problems)}"


def missing_images(
    spec: WorkflowSpec, template_named: Callable[[str], TemplateSpec | None]
) -> Iterator[tuple[str | None, Problem]]:
    """Finds the `run` steps that get no image from the step, a template or the Workflow.

    Each problem comes with the name of the template that holds the step, or None for the Workflow.
    """
    queue: list[tuple[str | None, Definition | None]] = [(None, spec)]
    for name, definition in queue:
        if definition is not None and definition.image is None:
            for path, step in walk(definition):
                if step.run and step.run.image is None:
                    yield name, Problem((*path, "run"), NO_IMAGE)
            for _, called, _ in named_templates(definition):
                if all(called != queued for queued, _ in queue):
                    queue.append((called, template_named(called)))
