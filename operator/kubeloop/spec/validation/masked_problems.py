"""A field that is unknown or of the wrong type stops all other checks. This finds what they would have reported."""

import copy
import re
from collections.abc import Callable
from typing import Any, TypeVar

from kubeloop.api.base import Model
from kubeloop.errors import FieldPath, InvalidSpec, Problem
from kubeloop.spec.diff import STEP_LISTS
from kubeloop.spec.validation.schema import parse

M = TypeVar("M", bound=Model)

_MAX_PARSES = 8  # Leaving a field out can make its holder invalid, and so on upward.
# Without one of these, the rest of its step or spec means something else.
_STRUCTURAL = {"forEach", "while", "wait", "needs", "parallel", "parallelItems", "steps", "template"}
_STRUCTURAL |= {"params", "paramsFrom", "parameters", "withItems", "withParam", "withSequence", "completions"}
_STRUCTURAL |= {"arguments", "dependencies", "depends", "dependsOn"}


def hidden_problems(model: type[M], raw: Any, check: Callable[[Any], object]) -> tuple[list[Problem], M | None]:
    """Also returns the spec, if it has the right shape as it is."""
    repaired, unreliable, changed = copy.deepcopy(raw), list[FieldPath](), list[FieldPath]()
    for _ in range(_MAX_PARSES):
        try:
            spec = parse(model, repaired)
            break
        except InvalidSpec as error:
            for problem in error.problems:
                if len(path := _repair(repaired, problem)) < 2:
                    return [], None
                changed += [path, *([(*path[:-1], suggested)] if (suggested := _suggested_field(problem)) else [])]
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
    """Renames the field or leaves it out. Returns the path that it has changed."""
    path = problem.path
    while len(path) > 1:
        parent, key = spec, path[-1]
        try:
            for part in path[1:-1]:
                parent = parent[part]
        except (LookupError, TypeError):
            return path  # It has gone with its holder.
        if path[-2] in STEP_LISTS and isinstance(key, int):
            parent[key] = {"name": f"unnamed-{key}"}
        elif key == "name" and path[-3:-2] and path[-3] in STEP_LISTS:
            parent[key] = str(parent.get(key, f"unnamed-{path[-2]}"))[:100]
        elif isinstance(parent, dict) and key in parent:
            value = parent.pop(key)
            if suggested := _suggested_field(problem):
                parent.setdefault(suggested, value)
        else:
            path = path[:-1]
            continue
        break
    return path


def _suggested_field(problem: Problem) -> str | None:
    found = re.search(r"did you mean (\w+)", problem.message)
    return found[1] if found else None


def _step_of(path: FieldPath) -> FieldPath:
    ends = [at + 2 for at, part in enumerate(path[:-1]) if part in STEP_LISTS and isinstance(path[at + 1], int)]
    return path[: ends[-1] if ends else 1]


def _is_within(path: FieldPath, outer: FieldPath) -> bool:
    return path[: len(outer)] == outer
