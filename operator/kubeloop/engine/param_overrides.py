"""Params set by `state-edit` answers. They flow along `needs`; a later edit replaces those that it has seen."""

from collections.abc import Sequence

from kubeloop.engine.state.model import ParamOverride
from kubeloop.errors import InputError


def merge(first: tuple[ParamOverride, ...], *others: Sequence[ParamOverride]) -> tuple[ParamOverride, ...]:
    if not any(others):
        return first
    edits = {(edit.name, edit.by): edit for group in (first, *others) for edit in group}
    replaced = {(edit.name, by) for edit in edits.values() for by in edit.replaces}
    return tuple(edit for key, edit in sorted(edits.items()) if key not in replaced)


def replaced_by_next(edits: tuple[ParamOverride, ...], name: str) -> list[str]:
    return [by for edit in edits if edit.name == name for by in (*edit.replaces, edit.by)]


def refuse_conflicts(edits: tuple[ParamOverride, ...]) -> None:
    editors: dict[str, str] = {}
    for edit in edits:
        if editors.setdefault(edit.name, edit.by) != edit.by:
            raise InputError(
                f"params.{edit.name} was edited by both {editors[edit.name]} and {edit.by}, and this step needs both: "
                "make one of them need the other"
            )
