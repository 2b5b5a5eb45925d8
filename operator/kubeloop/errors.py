"""The errors that say what is wrong with a user's input, and where."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

FieldPath = tuple[str | int, ...]


def show_path(path: FieldPath) -> str:
    """Formats a path such as spec.steps[0].name."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")


@dataclass(frozen=True)
class Problem:
    """One error or warning about a field of a spec."""

    path: FieldPath
    message: str
    suggested_field: str | None = None  # For an unknown field, the valid field that it probably misspells.

    def under(self, spec_path: FieldPath) -> "Problem":
        """The same problem, for a spec that is at this path in its object."""
        return replace(self, path=(*spec_path, *self.path[1:]))

    def __str__(self) -> str:
        return f"{show_path(self.path)}: {self.message}" if self.path else self.message


class InputError(Exception):
    """A user's input cannot be used. The message says where the fault is, why it is one, and what to do."""


class InvalidSpec(InputError):
    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = list(problems)
        super().__init__("; ".join(map(str, self.problems)))
