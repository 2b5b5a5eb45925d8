"""Params set by `state-edit` answers. They flow along `needs`; a later edit replaces those that it has seen."""

from collections.abc import Sequence

from kubeloop.engine.state.model import ParamOverride
from kubeloop.errors import InputError


def merge(first: tuple[ParamOverride, ...], *others: Sequence[ParamOverride]) -> tuple[ParamOverride, ...]:
    if not any(others):
        return first
    overrides = {(override.name, override.by): override for group in (first, *others) for override in group}
    replaced = {(override.name, by) for override in overrides.values() for by in override.replaces}
    return tuple(override for key, override in sorted(overrides.items()) if key not in replaced)


def replaced_by_next(overrides: tuple[ParamOverride, ...], name: str) -> list[str]:
    return [by for override in overrides if override.name == name for by in (*override.replaces, override.by)]


def refuse_conflicts(overrides: tuple[ParamOverride, ...]) -> None:
    set_by: dict[str, str] = {}
    for override in overrides:
        if set_by.setdefault(override.name, override.by) != override.by:
            raise InputError(
                f"params.{override.name} was edited by both {set_by[override.name]} and {override.by}, "
                "and this step needs both: make one of them need the other"
            )
