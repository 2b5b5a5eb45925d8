"""Checks the `lock` field of a step or a Workflow."""

from dataclasses import replace

from kubeloop.api.steps import Lock
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import is_dynamic
from kubeloop.limits import MAX_LOCK_NAME_CHARACTERS
from kubeloop.spec.validation.context import ValidationContext


def check_lock(lock: Lock | None, ctx: ValidationContext) -> ValidationContext:
    """Returns the context for the steps that run while the lock is held."""
    if lock is None:
        return ctx
    ctx.at("lock", "slots").check_integer(lock.slots, least=1)
    here = ctx.at("lock", "name")
    if is_dynamic(lock.name):
        here.check_value(lock.name)
        return ctx
    here.try_check(lambda: check_lock_name(lock.name))
    if lock.name in ctx.locks:
        here.refuse(already_held(lock.name))
    return replace(ctx, locks=ctx.locks | {lock.name})


def check_lock_name(name: str) -> None:
    if not (0 < len(name) <= MAX_LOCK_NAME_CHARACTERS and name.isprintable() and name == name.strip()):
        raise InputError(
            f"{name[:300]!r} cannot name a lock: use 1 to {MAX_LOCK_NAME_CHARACTERS} printable characters, "
            "with no space at either end"
        )


def already_held(name: str) -> str:
    return (
        f"the Workflow or an enclosing step already holds the lock {name}, so this would wait for itself: "
        "remove one of the two, or use another name"
    )
