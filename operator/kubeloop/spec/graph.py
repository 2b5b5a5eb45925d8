"""Works out the order of a list of steps from their `needs`."""

from dataclasses import dataclass

from kubeloop.api.steps import Step


@dataclass(frozen=True)
class Order:
    """The dependency graph of one list of steps. A step's level is the length of its longest chain of needs."""

    needs: dict[str, list[str]]
    upstream: dict[str, frozenset[str]]  # The steps that each step needs, directly or indirectly.
    level: dict[str, int]
    names: list[str]  # In the order of the spec, except that each step comes after the steps that it needs.

    def levels(self) -> list[list[str]]:
        count = max(self.level.values()) + 1
        return [sorted(name for name in self.names if self.level[name] == level) for level in range(count)]


class Cycle(Exception):
    def __init__(self, names: list[str]) -> None:
        super().__init__(" -> ".join(names))
        self.names = names


def needs_of(steps: list[Step]) -> dict[str, list[str]]:
    """The direct needs of each step. A step without `needs` needs the step above it."""
    above = [[], *([step.name] for step in steps)]
    return {step.name: above[at] if step.needs is None else step.needs for at, step in enumerate(steps)}


def order_of(needs: dict[str, list[str]]) -> Order:
    """Raises Cycle if steps need each other."""
    upstream: dict[str, frozenset[str]] = {}
    level: dict[str, int] = {}

    def visit(name: str, path: list[str]) -> None:
        if name in path:
            raise Cycle([*path[path.index(name) :], name])
        if name not in upstream:
            for need in needs[name]:
                visit(need, [*path, name])
            upstream[name] = frozenset(needs[name]).union(*(upstream[need] for need in needs[name]))
            level[name] = 1 + max((level[need] for need in needs[name]), default=-1)

    for name in needs:
        visit(name, [])
    return Order(needs, upstream, level, list(upstream))
