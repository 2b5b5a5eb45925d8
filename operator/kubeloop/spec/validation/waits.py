"""Checks the `wait` field of a step."""

from kubeloop.api.steps import Step, Wait
from kubeloop.expressions.cel import suggest
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.spec.validation.context import ValidationContext


def inputs_of(step: Step) -> dict[str, object]:
    """The inputs that an input-review answer can replace, with their expressions not yet evaluated."""
    if step.call:
        return dict(step.call.params or {})
    return {entry.name: entry.value for entry in (step.run.env if step.run else None) or () if entry.value is not None}


def check_wait(step: Step, wait: Wait, ctx: ValidationContext) -> None:
    if (wait.for_ is None) == (wait.duration is None):
        ctx.refuse("give exactly one of `for` and `duration`")
        return
    if wait.duration is not None:
        ctx.at("duration").check_duration(wait.duration)
        for field in wait.raw().keys() - {"duration"}:
            ctx.at(field).refuse("is only valid with `for`: a `duration` only sleeps")
        return
    ctx.check_value({"prompt": wait.prompt, "data": wait.data, "key": wait.key, "default": wait.default})
    ctx.at("timeout").check_duration(wait.timeout)
    if wait.default is not None and wait.timeout is None:
        ctx.at("default").refuse("is what a timeout supplies: add `timeout`")
    if wait.for_ == "approval" and wait.default is False:
        ctx.at("default").warn("any default approves when the timeout passes, even false: to reject, leave it out")
    if (schema := wait.schema_) is not None:
        before = len(ctx.problems)
        ctx.at("schema").try_check(lambda: ctx.evaluator.check_schema(schema))
        if len(ctx.problems) == before and wait.default is not None and not is_dynamic(wait.default):
            ctx.at("default").try_check(lambda: ctx.evaluator.check_against_schema(schema, wait.default))
    _check_editable(step, wait, ctx)


def _check_editable(step: Step, wait: Wait, ctx: ValidationContext) -> None:
    if wait.for_ == "input-review":
        known = frozenset(inputs_of(step))
        if not known:
            ctx.at("for").refuse("input-review needs inputs to review: `env` values in a run, or a call's `params`")
    elif wait.for_ == "state-edit":
        known = ctx.params
        if not wait.editable:
            ctx.at("editable").refuse("state-edit needs the names of the params that an answer may set")
    else:
        if wait.editable is not None:
            ctx.at("editable").refuse("is only valid with input-review and state-edit")
        return
    for at, name in enumerate(wait.editable or ()):
        if name not in known:
            what = "parameter" if wait.for_ == "state-edit" else "input"
            ctx.at("editable", at).refuse(f"there is no {what} {name}{suggest(name, known)}")
