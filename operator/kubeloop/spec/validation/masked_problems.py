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

_ROUNDS = 8  # Leaving a field out can make its holder invalid, and so on upward.
# Without one of these, the rest of its step or spec means something else.
_STRUCTURAL = {"forEach", "while", "wait", "needs", "parallel", "parallelItems", "steps", "template"}
_STRUCTURAL |= {"params", "paramsFrom", "parameters", "withItems", "withParam", "withSequence", "completions"}
_STRUCTURAL |= {"arguments", "dependencies", "depends", "dependsOn"}


def hidden_problems(model: type[M], raw: Any, check: Callable[[Any], object]) -> tuple[list[Problem], M | None]:
    """Also returns the spec, if it has the right shape as it is."""
    mended, doubtful, changed = copy.deepcopy(raw), list[FieldPath](), list[FieldPath]()
    for _ in range(_ROUNDS):
        try:
            spec = parse(model, mended)
            break
        except InvalidSpec as error:
            for problem in error.problems:
                if len(path := _mend(mended, problem)) < 2:
                    return [], None
                changed += [path, *([(*path[:-1], meant)] if (meant := _meant(problem)) else [])]
                step = _step_of(path)
                doubtful.append(step if path[len(step) :][:1] and path[len(step)] in _STRUCTURAL else path)
    else:
        return [], None
    if not changed:
        return [], spec
    try:
        check(mended)
    except InvalidSpec as error:
        later = [each for each in error.problems if not any(_is_within(each.path, path) for path in doubtful)]
        return [each for each in later if not any(_is_within(path, each.path) for path in changed)], None
    return [], None


def _mend(spec: Any, problem: Problem) -> FieldPath:
    """Renames the field or leaves it out. Returns the path that it has changed."""
    path = problem.path
    while len(path) > 1:
        holder, key = spec, path[-1]
        try:
            for part in path[1:-1]:
                holder = holder[part]
        except (LookupError, TypeError):
            return path  # It has gone with its holder.
        if path[-2] in STEP_LISTS and isinstance(key, int):
            holder[key] = {"name": f"unnamed-{key}"}
        elif key == "name" and path[-3:-2] and path[-3] in STEP_LISTS:
            holder[key] = str(holder.get(key, f"unnamed-{path[-2]}"))[:100]
        elif isinstance(holder, dict) and key in holder:
            value = holder.pop(key)
            if meant := _meant(problem):
                holder.setdefault(meant, value)
        else:
            path = path[:-1]
            continue
        break
    return path


def _meant(problem: Problem) -> str | None:
    found = re.search(r"did you mean (\w+)", problem.message)
    return found[1] if found else None


def _step_of(path: FieldPath) -> FieldPath:
    ends = [at + 2 for at, part in enumerate(path[:-1]) if part in STEP_LISTS and isinstance(path[at + 1], int)]
    return path[: ends[-1] if ends else 1]


def _is_within(path: FieldPath, outer: FieldPath) -> bool:
    return path[: len(outer)] == outer
