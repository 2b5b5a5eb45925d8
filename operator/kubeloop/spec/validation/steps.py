"""Checks a list of steps: names, needs, and each step's action and modifiers."""

import re
from dataclasses import replace

from kubeloop.api.steps import Retry, Step
from kubeloop.expressions.cel import suggest
from kubeloop.limits import MAX_STEP_DEPTH
from kubeloop.spec.graph import Cycle, needs_of, order_of
from kubeloop.spec.validation.context import ValidationContext
from kubeloop.spec.validation.locks import check_lock
from kubeloop.spec.validation.loops import check_loop, check_object_name
from kubeloop.spec.validation.run import check_run
from kubeloop.spec.validation.storage import check_transfers
from kubeloop.spec.validation.waits import check_wait

_NAME = re.compile(r"(?!.*__)[-A-Za-z0-9_]+")


def check_steps(steps: list[Step] | None, ctx: ValidationContext) -> None:
    if not steps:
        return
    if ctx.depth >= MAX_STEP_DEPTH:
        ctx.refuse(f"steps nest at most {MAX_STEP_DEPTH} deep: move the inner ones to a template")
        return
    by_name = {step.name: step for step in steps}
    upstream = _upstream(steps, ctx)
    for at, step in enumerate(steps):
        here = ctx.at(at)
        if not _NAME.fullmatch(step.name):
            here.at("name").refuse(f"{step.name!r} is not a step name: use letters, digits, `-` and single `_`")
        visible = {name: by_name[name] for name in upstream.get(step.name, by_name)}
        inner = replace(
            here, steps={**ctx.steps, **visible}, hidden_steps=ctx.hidden_steps.union(by_name), depth=ctx.depth + 1
        )
        _check_step(step, inner)


def _upstream(steps: list[Step], ctx: ValidationContext) -> dict[str, frozenset[str]]:
    """The steps that each step needs, directly or indirectly.

    If the names or the needs are invalid, this returns an empty map, so that one mistake is not reported many times.
    """
    before = len(ctx.problems)
    names = [step.name for step in steps]
    for at, step in enumerate(steps):
        if step.name in names[:at]:
            ctx.at(at, "name").refuse(f"another step here is named {step.name}: rename one")
        for position, need in enumerate(step.needs or ()):
            if need not in names:
                ctx.at(at, "needs", position).refuse(f"there is no sibling named {need}{suggest(need, names)}")
    if len(ctx.problems) == before:
        try:
            return order_of(needs_of(steps)).upstream
        except Cycle as cycle:
            ctx.at(names.index(cycle.names[0]), "needs").refuse(
                f"these steps need each other: {cycle}. A step without `needs` needs the step above it"
            )
    return {}


def _check_step(step: Step, ctx: ValidationContext) -> None:
    fields = type(step).model_fields
    written = {fields[name].alias or name: getattr(step, name) for name in step.model_fields_set}
    actions = [action for action in ("run", "steps", "call") if action in written]
    if len(actions) > 1:
        ctx.refuse(f"has {' and '.join(actions)}, but a step has one action: split it, or nest them under `steps`")
    elif not actions and not step.wait:
        ctx.refuse("has no action: give it run, steps, call or wait")
    for field in ("levels", "maxParallelSteps"):
        if written.get(field) and not step.steps:
            ctx.at(field).refuse(f"{field} is only valid on a step with nested `steps`")
    if step.on_failure and not (step.steps or step.is_loop):
        ctx.at("onFailure").refuse("onFailure is only valid on a loop, or on a step with nested `steps`")
    for field in ("retry", "timeout"):
        if field in written and not actions:
            ctx.at(field).refuse(f"{field} covers the action, and this step has none. A wait has its own `timeout`")
    if step.lock and not actions:
        ctx.at("lock").refuse("lock covers the action, and this step has none: nest the wait in a step with the lock")
    ctx.at("when").check_condition(step.when)
    ctx.at("totalTimeout").check_duration(step.total_timeout)

    body = check_loop(step, written, ctx)
    if step.wait:
        check_wait(step, step.wait, body.at("wait"))
        body = body.with_roots("answer") if step.wait.for_ else body
    body = check_lock(step.lock, body)
    body.at("timeout").check_duration(step.timeout)
    check_retry(step.retry, body.at("retry"))
    if step.run:
        check_run(step.run, body.at("run"))
        check_transfers(step.run, body.at("run"))
    if step.call:
        check_object_name(step.call.template, body.at("call", "template"))
        body.at("call").check_value(step.call.raw())
    check_steps(step.steps, body.at("steps"))
    check_steps(step.after_batch, ctx.with_roots("batch").at("afterBatch"))
    check_steps(step.finally_, replace(ctx, steps={**ctx.steps, step.name: step}).at("finally"))


def check_retry(retry: Retry | None, ctx: ValidationContext) -> None:
    if retry is not None:
        ctx.at("limit").check_integer(retry.limit, least=0)
        ctx.at("delay").check_duration(retry.delay)
        ctx.at("maxDelay").check_duration(retry.max_delay)
