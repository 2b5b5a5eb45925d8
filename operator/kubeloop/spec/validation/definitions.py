"""Checks a whole Workflow or WorkflowTemplate, without reading the objects that it refers to."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from kubeloop.api.kinds import Defaults, Definition, Parameter, TemplateSpec, Ttl, WorkflowSpec, Workspace
from kubeloop.errors import InvalidSpec, Problem
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.spec.durations import parse_ttl
from kubeloop.spec.external_refs import params_from, walk
from kubeloop.spec.parameters import matches, value_problems
from kubeloop.spec.validation.comparisons import sample_of_config_map_param, samples_of_parameters
from kubeloop.spec.validation.context import ValidationContext
from kubeloop.spec.validation.locks import check_lock
from kubeloop.spec.validation.loops import check_config_map, check_object_name
from kubeloop.spec.validation.run import QUANTITY, check_env, check_pod, check_resources
from kubeloop.spec.validation.schema import parse
from kubeloop.spec.validation.steps import check_retry, check_steps
from kubeloop.spec.validation.storage import check_storage

D = TypeVar("D", bound=Definition)

_ARGO_TAG = re.compile(r"\{\{ ?(item|inputs\.parameters|workflow\.[a-zA-Z]+)\b[-\w. ]{0,80}}}")


@dataclass(frozen=True)
class Checked(Generic[D]):
    """A spec that has passed validation."""

    spec: D
    warnings: list[Problem]
    new_run_problems: list[Problem]
    """These stop only a new run. A run that an earlier release started must still be able to continue and resume."""


def check_workflow(raw: Any, evaluator: Evaluator) -> Checked[WorkflowSpec]:
    spec = parse(WorkflowSpec, raw)
    ctx = ValidationContext(evaluator, ("spec",), frozenset(spec.params or ()).union(spec.params_from or ()))
    # An answer may give a param a value of another type, so the editable params get no sample.
    edited = {name for _, step in walk(spec) if step.wait for name in step.wait.editable or ()}
    params = {name: sample_of_config_map_param(source) for name, source in params_from(spec).items()} | (
        spec.params or {}
    )
    ctx = ctx.with_samples("params", [{name: value for name, value in params.items() if name not in edited}])
    for name, source in (spec.params_from or {}).items():
        here = ctx.at("paramsFrom", name, "configMap")
        check_config_map(source.config_map, here)
        if is_dynamic([source.config_map.name, source.config_map.key]):
            here.refuse("takes no expressions")
    if (spec.steps is None) == (spec.template is None):
        ctx.refuse("give exactly one of `steps` and `template`")
    elif spec.template is not None:
        if is_dynamic(spec.template):
            ctx.at("template").refuse("must be a plain name: to choose a template by an expression, use a `call` step")
        check_object_name(spec.template, ctx.at("template"))
        for field in sorted(spec.raw().keys() & {"outputs", "defaults", "levels", "maxParallelSteps", "onFailure"}):
            ctx.at(field).refuse("belongs with `steps`: set it in the template")
    ctx.at("timeout").check_duration(spec.timeout)
    if spec.workspace is not None:
        _check_workspace(spec.workspace, ctx.at("workspace"))
    check_storage(spec, ctx)
    if spec.ttl is not None:
        _check_ttl(spec.ttl, ctx.at("ttl"), is_one_value=isinstance(raw["ttl"], str))
    return _check_definition(spec, check_lock(spec.lock, ctx))


def check_template(raw: Any, evaluator: Evaluator) -> Checked[TemplateSpec]:
    spec = parse(TemplateSpec, raw)
    ctx = ValidationContext(evaluator, ("spec",), frozenset(spec.parameters or ())).with_samples(
        "params", samples_of_parameters(spec.parameters or {})
    )
    if spec.steps is None:
        ctx.at("steps").refuse("is required")
    for name, parameter in (spec.parameters or {}).items():
        _check_parameter(parameter, ctx.at("parameters", name))
    return _check_definition(spec, ctx)


def _check_definition(spec: D, ctx: ValidationContext) -> Checked[D]:
    ctx.at("image").check_value(spec.image)
    check_pod(spec.pod, ctx.at("pod"))
    if spec.defaults is not None:
        _check_defaults(spec.defaults, ctx.at("defaults"))
    check_steps(spec.steps, ctx.at("steps"))
    afterwards = replace(ctx, steps={step.name: step for step in spec.steps or ()})
    afterwards.at("outputs").check_value(spec.outputs)
    check_steps(spec.finally_, replace(afterwards, run_has_ended=True).at("finally"))
    _warn_of_likely_mistakes(spec.raw(), ctx)
    if ctx.problems:
        raise InvalidSpec([*ctx.problems, *ctx.new_run_problems])
    return Checked(spec, ctx.warnings, ctx.new_run_problems)


def _check_defaults(defaults: Defaults, ctx: ValidationContext) -> None:
    check_retry(defaults.retry, ctx.at("retry"))
    ctx.at("timeout").check_duration(defaults.timeout)
    check_env(defaults.env, ctx.at("env"))
    check_resources(defaults.resources, ctx.at("resources"))
    ctx.check_value({field: value for field, value in defaults.raw().items() if field not in ("retry", "timeout")})


def _warn_of_likely_mistakes(value: Any, ctx: ValidationContext) -> None:
    """Warns of values that are valid but rarely intended. Lists of data may be long, so only entry 0 is checked."""
    if isinstance(value, dict):
        for key, entry in value.items():
            if key in ("true", "false"):
                ctx.at(key).warn(
                    f"YAML reads the keys y, n, yes, no, on and off as booleans: if this {key} was one, quote it"
                )
            _warn_of_likely_mistakes(entry, ctx.at(key))
    elif isinstance(value, list):
        for at, entry in enumerate(value[:1] if {"params", "items"} & set(ctx.path) else value):
            _warn_of_likely_mistakes(entry, ctx.at(at))
    elif isinstance(value, str) and {"run", "lock"} & set(ctx.path) and (found := _ARGO_TAG.search(value)):
        ctx.warn(f"{found[0]} stays as it is: expressions are written <% item %>, and reach a script through `env`")


def _check_ttl(ttl: Ttl, ctx: ValidationContext, *, is_one_value: bool) -> None:
    if is_one_value:
        ctx.try_check(partial(parse_ttl, ttl.succeeded))
        return
    for field, value in ttl.raw().items():
        ctx.at(field).try_check(partial(parse_ttl, value))


def _check_workspace(workspace: Workspace, ctx: ValidationContext) -> None:
    if is_dynamic(workspace.raw()):
        ctx.refuse("takes no expressions")
    elif workspace.claim_name is not None:
        check_object_name(workspace.claim_name, ctx.at("claimName"))
        for field in sorted(workspace.raw().keys() - {"claimName"}):
            ctx.at(field).refuse("is for a claim that the Workflow owns: leave it out, or leave out claimName")
    elif workspace.size is None:
        ctx.refuse("give `claimName` for an existing claim, or `size` for a new one")
    elif not QUANTITY.fullmatch(str(workspace.size)):
        ctx.at("size").refuse(f"{workspace.size!r} is not a quantity: write it like 1Gi")


def _check_parameter(parameter: Parameter, ctx: ValidationContext) -> None:
    before = len(ctx.problems)
    if (pattern := parameter.pattern) is not None:
        ctx.at("pattern").try_check(lambda: matches(pattern, "", ctx.evaluator))
    if is_dynamic(parameter.default):
        replace(ctx, roots=frozenset({"params", "workflow"})).at("default").check_value(parameter.default)
    elif parameter.default is not None and len(ctx.problems) == before:
        for problem in value_problems(parameter, parameter.default, ctx.evaluator):
            ctx.at("default").refuse(problem)
