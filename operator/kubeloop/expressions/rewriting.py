"""Rewrites an expression for the sandbox, without changing its value.

- Each path into a root, such as `params.hosts[index].name`, becomes an input that is looked up beforehand. So the
  cost of an expression does not grow with the lists that it selects from.
- `==`, `!=` and `in` report operands whose types can never be equal, which CEL silently accepts.
- `map`, `filter` and `sortBy` process a long list in parts, because the CEL library copies the result for each element.
- `substring` is replaced, because the library's version refuses a range that ends at the end of the string.
"""

from dataclasses import dataclass, field
from typing import Literal

from kubeloop.expressions.references import ROOTS
from kubeloop.expressions.syntax import SyntaxNode

INPUTS = "_inputs"  # sandbox_child.py declares this and the other names that start with `_`.
PART_LENGTH = 200

_NOTHING_BOUND: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Input:
    """A path that is looked up before the expression is evaluated, and what the expression needs of its value."""

    path: SyntaxNode
    use: Literal["value", "size", "has", "optional"] = "value"
    key: str = ""  # The field that `has(path.key)` or `path.?key` asks for.


@dataclass
class Rewritten:
    source: str = ""
    # A fallback without the rewritten comparisons and macros. Those can exceed CEL's limit on nesting.
    with_inputs_only: str = ""
    inputs: dict[str, Input] = field(default_factory=dict)
    comparisons: list[str] = field(default_factory=list)  # The original text of each checked comparison.
    # For each macro that may run in parts: its name, and the source that processes one part.
    macros: list[tuple[str, str]] = field(default_factory=list)


def is_path(node: SyntaxNode, bound: frozenset[str] = _NOTHING_BOUND) -> bool:
    """Whether the node is a path into a root that uses none of the `bound` variables of enclosing macros."""
    while node.kind in ("field", "index") and not node.optional:
        if node.kind == "index" and node.children[1].free_names() & bound:
            return False
        node = node.children[0]
    return node.kind == "name" and node.word in ROOTS and node.word not in bound


def checked_comparisons(tree: SyntaxNode, source: str) -> list[SyntaxNode]:
    """The `==`, `!=` and `in` nodes whose operand types should be checked.

    A comparison is left out if the author has allowed for several types: by calling `type()`, by comparing with null,
    or by comparing one operand with literals of different types.
    """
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


def _literal_type(node: SyntaxNode) -> str | None:
    if node.kind == "name":
        return "boolean" if node.word in ("true", "false") else None
    return node.kind if node.kind in ("string", "number") else None


def rewrite(tree: SyntaxNode, source: str) -> Rewritten:
    result, checked = Rewritten(), set(checked_comparisons(tree, source))
    names: dict[tuple[str, str, str], str] = {}

    def as_input(cel_input: Input) -> str:
        name = names.setdefault((cel_input.path.text(source), cel_input.use, cel_input.key), f"input_{len(names)}_")
        result.inputs[name] = cel_input
        return f"{INPUTS}.{name}"

    def source_of(node: SyntaxNode, bound: frozenset[str], *, all_rewrites: bool) -> str:
        if cel_input := _input_for(node, bound):
            return as_input(cel_input) + (f".?{cel_input.key}" if cel_input.use == "optional" else "")
        child_sources = [
            source_of(child, inside, all_rewrites=all_rewrites) for child, inside in node.scoped_children(bound)
        ]
        if all_rewrites and node in checked:
            result.comparisons.append(node.text(source))
            return _comparison(node.word, len(result.comparisons) - 1, *child_sources)
        if all_rewrites and node.variable and node.word in ("map", "filter", "sortBy"):
            return _macro_in_parts(node, child_sources, bound, result.macros)
        if node.kind == "method" and node.word == "substring" and len(child_sources) == 3:
            return f"_substring({', '.join(child_sources)})"
        text, at = "", node.start
        for child, child_source in zip(node.children, child_sources, strict=True):
            text, at = text + source[at : child.start] + child_source, child.end
        return text + source[at : node.end]

    result.with_inputs_only = source_of(tree, _NOTHING_BOUND, all_rewrites=False)
    result.source = source_of(tree, _NOTHING_BOUND, all_rewrites=True)
    return result


def _input_for(node: SyntaxNode, bound: frozenset[str]) -> Input | None:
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
    """CEL source for a comparison that also calls `_compared` if the types of its operands differ."""
    if operator == "in":
        test, others = "_a in _b", "_b.slice(0, math.least(size(_b), 100))"
        types_differ = "type(_b) == list && size(_b) > 0 && type(_a) != type(_b[0])"
    else:
        test, others, types_differ = "_a == _b", "[_b]", "type(_a) != type(_b) && _b != null"
    # `&& false` keeps the report from changing the result, and absorbs any error in it.
    report = f"_a != null && {types_differ} && _compared({number}, [_a], {others}) && false"
    return f"{'!' * (operator == '!=')}cel.bind(_a, dyn({left}), cel.bind(_b, dyn({right}), {test} || {report}))"


def _macro_in_parts(
    node: SyntaxNode, child_sources: list[str], bound: frozenset[str], macros: list[tuple[str, str]]
) -> str:
    """CEL source that runs a macro directly on a short list, and through `_in_parts` on a long list."""
    target, arguments = child_sources[0], ", ".join(child_sources[1:])
    outer = sorted(bound & node.free_names())
    for_a_part = f"_part.{'map' if node.word == 'sortBy' else node.word}({arguments})"
    for at, name in enumerate(outer):
        for_a_part = f"cel.bind({name}, _outer[{at}], {for_a_part})"
    macros.append((node.word, for_a_part))
    is_long = f"(type(_l) == list || type(_l) == map) && size(_l) > {PART_LENGTH}"
    in_parts = f"_in_parts({len(macros) - 1}, {PART_LENGTH}, [_l], [{', '.join(f'dyn({name})' for name in outer)}])"
    return f"cel.bind(_l, dyn({target}), {is_long} ? {in_parts} : _l.{node.word}({arguments}))"
