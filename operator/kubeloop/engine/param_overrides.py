"""Combines the params that `state-edit` answers have set.

An override reaches the steps that need the answered step. It replaces any override of the same param from further
upstream. Two overrides from parallel branches conflict, and fail a step that needs both.
"""

from collections.abc import Sequence

from kubeloop.engine.state.model import ParamOverride
from kubeloop.errors import InputError


def merge(first: tuple[ParamOverride, ...], *others: Sequence[ParamOverride]) -> tuple[ParamOverride, ...]:
    """All these overrides, except those that another has replaced."""
    if not any(others):
        return first
    overrides = {(override.name, override.by): override for group in (first, *others) for override in group}
    replaced = {(override.name, by) for override in overrides.values() for by in override.replaces}
    return tuple(override for key, override in sorted(overrides.items()) if key not in replaced)


def replaced_by_next(overrides: tuple[ParamOverride, ...], name: str) -> list[str]:
    """The paths of the steps whose override of this param would be replaced by a new one."""
    return [by for override in overrides if override.name == name for by in (*override.replaces, override.by)]


def refuse_conflicts(overrides: tuple[ParamOverride, ...]) -> None:
    set_by: dict[str, str] = {}
    for override in overrides:
        if set_by.setdefault(override.name, override.by) != override.by:
            raise InputError(
                f"params.{override.name} was edited by both {set_by[override.name]} and {override.by}, "
                "and this step needs both: make one of them need the other"
            )
