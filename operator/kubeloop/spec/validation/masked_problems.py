"""Finds the problems that a schema error masks.

A field that is unknown or has the wrong type stops all the other checks. This module repairs a copy of the spec and
runs those checks on the copy, so that the user sees more of the problems at once.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from kubeloop.api.base import Model
from kubeloop.errors import FieldPath, InvalidSpec, Problem
from kubeloop.spec.diff import STEP_LISTS
from kubeloop.spec.validation.schema import parse

M = TypeVar("M", bound=Model)

_MAX_PARSES = 8  # Removing a field can make its parent invalid, so the repair may have to be repeated.
# Removing one of these fields changes the meaning of the rest of its step or spec, so later problems there are not
# reported.
_STRUCTURAL = {"forEach", "while", "wait", "needs", "parallel", "parallelItems", "steps", "template"}
_STRUCTURAL |= {"params", "paramsFrom", "parameters", "withItems", "withParam", "withSequence", "completions"}
_STRUCTURAL |= {"arguments", "dependencies", "depends", "dependsOn"}


def find_masked_problems(model: type[M], raw: Any, check: Callable[[Any], object]) -> tuple[list[Problem], M | None]:
    """Returns the masked problems. Also returns the parsed spec, if it needed no repair."""
    repaired, unreliable, changed = copy.deepcopy(raw), list[FieldPath](), list[FieldPath]()
    for _ in range(_MAX_PARSES):
        try:
            spec = parse(model, repaired)
            break
        except InvalidSpec as error:
            for problem in error.problems:
                if len(path := _repair(repaired, problem)) < 2:
                    return [], None
                changed += [path, *([(*path[:-1], suggested)] if (suggested := problem.suggested_field) else [])]
                step = _step_of(path)
                unreliable.append(step if path[len(step) :][:1] and path[len(step)] in _STRUCTURAL else path)
    else:
        return [], None
    if not changed:
        return [], spec
    try:
        check(repaired)
    except InvalidSpec as error:
        later = [each for each in error.problems if not any(_is_within(each.path, path) for path in unreliable)]
        return [each for each in later if not any(_is_within(path, each.path) for path in changed)], None
    return [], None


def _repair(spec: Any, problem: Problem) -> FieldPath:
    """Renames, replaces or removes the field that has the problem. Returns the path that was changed."""
    path = problem.path
    while len(path) > 1:
        parent, key = spec, path[-1]
        try:
            for part in path[1:-1]:
                parent = parent[part]
        except (LookupError, TypeError):
            return path  # An earlier repair removed the field's parent.
        if path[-2] in STEP_LISTS and isinstance(key, int):
            parent[key] = {"name": f"unnamed-{key}"}
        elif key == "name" and path[-3:-2] and path[-3] in STEP_LISTS:
            parent[key] = str(parent.get(key, f"unnamed-{path[-2]}"))[:100]
        elif isinstance(parent, dict) and key in parent:
            value = parent.pop(key)
            if suggested := problem.suggested_field:
                parent.setdefault(suggested, value)
        else:
            path = path[:-1]
            continue
        break
    return path


def _step_of(path: FieldPath) -> FieldPath:
    """The path of the innermost step that contains `path`, or of the spec if no step does."""
    ends = [at + 2 for at, part in enumerate(path[:-1]) if part in STEP_LISTS and isinstance(path[at + 1], int)]
    return path[: ends[-1] if ends else 1]


def _is_within(path: FieldPath, outer: FieldPath) -> bool:
    return path[: len(outer)] == outer
