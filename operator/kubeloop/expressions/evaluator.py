"""The interface to CEL and JSON Schema. Callers pass an Evaluator in, so that the engine itself starts no process."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

Mismatches = dict[int, tuple[str, str]]
"""The types of the operands of each comparison that can never be equal, by the comparison's number."""


class Evaluator(Hashable, Protocol):
    """The module `sandbox` implements this protocol. Each method raises InputError for bad or too costly input."""

    def check_expression(self, source: str) -> None: ...

    def evaluate(
        self,
        sources: tuple[str, str],
        macros: list[tuple[str, str]],
        shared: dict[str, Any],
        per_item: list[dict[str, Any]],
    ) -> tuple[list[Any], str | None, Mismatches]: ...

    def matches(self, pattern: str, text: str) -> bool: ...

    def check_schema(self, schema: dict[str, Any]) -> None: ...

    def check_against_schema(self, schema: dict[str, Any], data: Any) -> None: ...


@dataclass(frozen=True, slots=True)
class Variables:
    """Everything needed to evaluate an expression at one place in a spec."""

    roots: Mapping[str, Any]  # The top-level variables, such as `params`, `steps` and `item`.
    evaluator: Evaluator
    # Adds a warning, given a subject and a detail. It is None where there is no run whose status could show one.
    warn: Callable[[str, str], None] | None = None
