"""Explains a null that an expression has read: which steps or items left no output, and why."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kubeloop.api.constants import Phase, Reason
from kubeloop.errors import InputError
from kubeloop.expressions.rewriting import is_path
from kubeloop.expressions.syntax import SyntaxNode

_ERROR_CHARACTERS = 200


def causes_of_null(
    tree: SyntaxNode, value_at: Callable[[SyntaxNode], Any], key_of: Callable[[SyntaxNode], Any]
) -> Iterator[str]:
    """Yields a cause for each `steps.NAME.output` in the expression whose null can be explained."""
    selectors = {node.children[0]: node for node in tree.walk() if node.kind in ("field", "index")}
    for step, output in selectors.items():
        if output.word != "output" or not (is_path(step) and step.children and step.children[0].word == "steps"):
            continue
        path = [output]
        while (inner := selectors.get(path[-1])) is not None and is_path(inner):
            path.append(inner)
        with contextlib.suppress(InputError, KeyError, IndexError, TypeError):
            yield from _causes(key_of(step), value_at(step), [key_of(node) for node in path[1:]])


def _causes(name: str, step: Mapping[str, Any], keys: list[Any]) -> Iterator[str]:
    """`keys` is the path that the expression reads below the step's output."""
    has_failed_items = step.get("failures", 0) > 0
    if not step["succeeded"]:
        yield f"step {name} {_how_it_ended(step)}"
    elif has_failed_items and not keys:
        yield f"{step['failures']:,} of the items of {name} failed"
    elif has_failed_items and (result := step["results"][keys[0]])["phase"] != Phase.SUCCEEDED:
        yield f"item {keys[0]} of {name} {_how_it_ended(result)}"
    elif step["exitCode"] is None and keys and isinstance(keys[-1], str) and _is_null_at(step["output"], keys):
        # The step ran no program of its own. Expressions cannot see how its nested steps ended, so this is a guess.
        yield f"step {name} has no value for {keys[-1]}, as when a step within it was skipped or failed"


def _is_null_at(value: Any, keys: list[Any]) -> bool:
    for key in keys:
        value = value[key]
    return value is None


def _how_it_ended(state: Mapping[str, Any]) -> str:
    if state["phase"] == Phase.FAILED:
        return f"failed ({str(state['error']).splitlines()[0][:_ERROR_CHARACTERS]})"
    why = {Reason.WHEN: " by its `when`", None: ""}.get(state.get("reason"), f" ({state.get('reason')})")
    return f"was {state['phase'].lower()}{why}"
