"""Rewrites an expression for the sandbox. Its value stays the same.

- Each path into our names, such as `params.hosts[index].name`, becomes an input that is looked up beforehand. So the
  cost of an expression does not grow with the lists that it picks from.
- `==`, `!=` and `in` report operands whose types can never be equal, which CEL accepts in silence.
- `map`, `filter` and `sortBy` take a long list in parts, since the library copies the result for each element.
- `substring` is our own, since the library's refuses to end at the last character.
"""

from dataclasses import dataclass, field
from typing import Literal

from kubeloop.expressions.references import ROOTS
from kubeloop.expressions.syntax import Node

INPUTS = "_inputs"  # sandbox_child.py declares this and the other names that start with `_`.
PART_LENGTH = 200

_NOTHING_BOUND: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Input:
    path: Node
    use: Literal["value", "size", "has", "optional"] = "value"
    key: str = ""  # The field that `has(path.key)` or `path.?key` asks for.


@dataclass
class Rewritten:
    source: str = ""
    with_inputs_only: str = ""  # For when the rest is too much for CEL, which limits nesting.
    inputs: dict[str, Input] = field(default_factory=dict)
    comparisons: list[str] = field(default_factory=list)  # As they were written.
    loops: list[tuple[str, str]] = field(default_factory=list)  # Each macro, and the source for one part.


def is_path(node: Node, bound: frozenset[str] = _NOTHING_BOUND) -> bool:
    """Whether this selects from one of our names, in a way that needs no variable of a macro."""
    while node.kind in ("field", "index") and not node.optional:
        if node.kind == "index" and node.children[1].free_names() & bound:
            return False
        node = node.children[0]
    return node.kind == "name" and node.word in ROOTS and node.word not in bound


def checked_comparisons(tree: Node, source: str) -> list[Node]:
    """Its `==`, `!=` and `in`, except where the author has allowed for more than one type."""
    nodes = list(tree.walk())
    if any(node.kind == "call" and node.word == "type" for node in nodes):
        return []
    found = [node for node in nodes if node.kind == "operator" and node.word in ("==", "!=", "in")]
    literals: dict[str, set[str]] = {}
    for node in found:
        for operand, other in (node.children, node.children[::-1]):
            values = other.children if other.kind == "list" else [other]
            literals.setdefault(operand.text(source), set()).update(filter(None, map(_literal_type, values)))
    return [
        node
        for node in found
        if not any(side.word == "null" or len(literals[side.text(source)]) > 1 for side in node.children)
    ]


def _literal_type(node: Node) -> str | None:
    if node.kind == "name":
        return "boolean" if node.word in ("true", "false") else None
    return node.kind if node.kind in ("string", "number") else None


def rewrite(tree: Node, source: str) -> Rewritten:
    result, checked = Rewritten(), set(checked_comparisons(tree, source))
    names: dict[tuple[str, str, str], str] = {}

    def as_input(wanted: Input) -> str:
        name = names.setdefault((wanted.path.text(source), wanted.use, wanted.key), f"input_{len(names)}_")
        result.inputs[name] = wanted
        return f"{INPUTS}.{name}"

    def written(node: Node, bound: frozenset[str], *, in_full: bool) -> str:
        if wanted := _input_for(node, bound):
            return as_input(wanted) + (f".?{wanted.key}" if wanted.use == "optional" else "")
        parts = [written(child, inside, in_full=in_full) for child, inside in node.scoped_children(bound)]
        if in_full and node in checked:
            result.comparisons.append(node.text(source))
            return _comparison(node.word, len(result.comparisons) - 1, *parts)
        if in_full and node.variable and node.word in ("map", "filter", "sortBy"):
            return _loop(node, parts, bound, result.loops)
        if node.kind == "method" and node.word == "substring" and len(parts) == 3:
            return f"_substring({', '.join(parts)})"
        text, at = "", node.start
        for child, part in zip(node.children, parts, strict=True):
            text, at = text + source[at : child.start] + part, child.end
        return text + source[at : node.end]

    result.with_inputs_only = written(tree, _NOTHING_BOUND, in_full=False)
    result.source = written(tree, _NOTHING_BOUND, in_full=True)
    return result


def _input_for(node: Node, bound: frozenset[str]) -> Input | None:
    if is_path(node, bound):
        return Input(node)
    if len(node.children) != 1 or not is_path(inner := node.children[0], bound):
        return None
    if node.kind == "field":
        return Input(inner, "optional", node.word)
    if node.kind == "call" and node.word == "has" and inner.kind == "field":
        return Input(inner.children[0], "has", inner.word)
    return Input(inner, "size") if node.word == "size" else None


def _comparison(operator: str, number: int, left: str, right: str) -> str:
    if operator == "in":
        test, others = "_a in _b", "_b.slice(0, math.least(size(_b), 100))"
        unlike = "type(_b) == list && size(_b) > 0 && type(_a) != type(_b[0])"
    else:
        test, others, unlike = "_a == _b", "[_b]", "type(_a) != type(_b) && _b != null"
    # `&& false` absorbs any error of the report.
    report = f"_a != null && {unlike} && _compared({number}, [_a], {others}) && false"
    return f"{'!' * (operator == '!=')}cel.bind(_a, dyn({left}), cel.bind(_b, dyn({right}), {test} || {report}))"


def _loop(node: Node, parts: list[str], bound: frozenset[str], loops: list[tuple[str, str]]) -> str:
    target, arguments = parts[0], ", ".join(parts[1:])
    outer = sorted(bound & node.free_names())
    for_a_part = f"_part.{'map' if node.word == 'sortBy' else node.word}({arguments})"
    for at, name in enumerate(outer):
        for_a_part = f"cel.bind({name}, _outer[{at}], {for_a_part})"
    loops.append((node.word, for_a_part))
    is_long = f"(type(_l) == list || type(_l) == map) && size(_l) > {PART_LENGTH}"
    in_parts = f"_in_parts({len(loops) - 1}, {PART_LENGTH}, [_l], [{', '.join(f'dyn({name})' for name in outer)}])"
    return f"cel.bind(_l, dyn({target}), {is_long} ? {in_parts} : _l.{node.word}({arguments}))"
