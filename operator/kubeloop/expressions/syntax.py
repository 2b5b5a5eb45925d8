"""Parses a CEL expression into a syntax tree, because the CEL library does not expose its own.

The tree is used only to find an expression's inputs and comparisons. The library still decides what is valid and what
it means.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from kubeloop.expressions.references import STRAY, STRING

Kind = Literal["name", "string", "number", "list", "map", "field", "index", "call", "method", "operator", "parentheses"]

_NUMBER = r"0[xX][0-9a-fA-F]+[uU]?|[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?|[0-9]+(?:[eE][-+]?[0-9]+|[uU])?"
_TOKEN = re.compile(
    rf"//[^\n]*|(?P<string>{STRING})|{STRAY}.*|(?P<number>{_NUMBER})|(?P<name>\w+)|[=!<>]=|&&|\|\||\S",
    re.DOTALL | re.ASCII,
)
_LOOSEST_FIRST = (("||",), ("&&",), ("==", "!=", "<", "<=", ">", ">=", "in"), ("+", "-"), ("*", "/", "%"))
_PRECEDENCE = {operator: level for level, operators in enumerate(_LOOSEST_FIRST) for operator in operators}
_MACROS = {"all", "exists", "exists_one", "map", "filter", "sortBy", "optMap", "optFlatMap"}


@dataclass(frozen=True, eq=False)
class SyntaxNode:
    kind: Kind
    word: str  # The name, literal, field, function or operator.
    children: "tuple[SyntaxNode, ...]"  # For a field, an index or a method, the first child is the receiver.
    start: int
    end: int
    optional: bool = False  # True for `.?field` and `[?index]`.

    def text(self, source: str) -> str:
        return source[self.start : self.end]

    @property
    def without_parentheses(self) -> "SyntaxNode":
        return self.children[0].without_parentheses if self.kind == "parentheses" else self

    @property
    def plain_string(self) -> str | None:
        """The value of a string literal that has no escapes."""
        is_plain = self.kind == "string" and re.fullmatch(r"""'[^\\']*'|"[^\\"]*\"""", self.word)
        return self.word[1:-1] if is_plain else None

    @property
    def variable(self) -> str | None:
        """The name of the variable that this node binds, or None if the node is not a macro."""
        if self.kind != "method" or len(self.children) < 3 or self.children[1].kind != "name":
            return None
        is_bind = self.word == "bind" and self.children[0].word == "cel" and len(self.children) == 4
        return self.children[1].word if is_bind or self.word in _MACROS else None

    def scoped_children(self, bound: frozenset[str]) -> Iterator[tuple["SyntaxNode", frozenset[str]]]:
        """Each child, with the names that macros have bound in its scope."""
        variable = self.variable
        for at, child in enumerate(self.children):
            is_outside = variable is None or at == 0 or (at == 2 and self.word == "bind")
            yield child, bound if is_outside or variable is None else bound | {variable}

    def free_names(self, bound: frozenset[str] = frozenset()) -> set[str]:
        """The names that this subtree reads and that no macro binds."""
        if self.kind == "name":
            return {self.word} - bound
        return {name for child, inside in self.scoped_children(bound) for name in child.free_names(inside)}

    def walk(self) -> Iterator["SyntaxNode"]:
        pending = [self]
        while pending:
            yield (node := pending.pop())
            pending += reversed(node.children)


def parse(source: str) -> SyntaxNode | None:
    """Returns None for invalid CEL, and for the few forms that JSON values do not need, such as message literals."""
    parser = _Parser(source)
    try:
        tree = parser.expression()
    except (SyntaxError, RecursionError):
        return None
    return tree if parser.next == "" else None


class _Parser:
    def __init__(self, source: str) -> None:
        self._tokens = [token for token in _TOKEN.finditer(source) if not token[0].startswith("//")]
        self._at = 0

    @property
    def next(self) -> str:
        return self._tokens[self._at][0] if self._at < len(self._tokens) else ""

    def _take(self, expected: str | None = None) -> re.Match[str]:
        if self.next == "" or expected not in (None, self.next):
            raise SyntaxError
        self._at += 1
        return self._tokens[self._at - 1]

    def _skip(self, word: str) -> bool:
        return self.next == word and bool(self._take())

    def _node(
        self, kind: Kind, word: str, children: list[SyntaxNode], start: int, optional: bool = False
    ) -> SyntaxNode:
        return SyntaxNode(kind, word, tuple(children), start, self._tokens[self._at - 1].end(), optional)

    def expression(self) -> SyntaxNode:
        condition = self._binary(0)
        if not self._skip("?"):
            return condition
        then = self._binary(0)
        self._take(":")
        return self._node("operator", "?", [condition, then, self.expression()], condition.start)

    def _binary(self, level: int) -> SyntaxNode:
        left = self._unary()
        while _PRECEDENCE.get(self.next, -1) >= level:
            operator = self._take()[0]
            left = self._node("operator", operator, [left, self._binary(_PRECEDENCE[operator] + 1)], left.start)
        return left

    def _unary(self) -> SyntaxNode:
        if self.next in ("!", "-"):
            sign = self._take()
            return self._node("operator", sign[0], [self._unary()], sign.start())
        node = self._primary()
        while self.next in (".", "["):
            is_index, optional = self._take()[0] == "[", self._skip("?")
            if is_index:
                key = self.expression()
                self._take("]")
                node = self._node("index", "", [node, key], node.start, optional)
            elif (name := self._take()).lastgroup != "name":
                raise SyntaxError
            elif self._skip("("):
                node = self._node("method", name[0], [node, *self._entries(")")], node.start)
            else:
                node = self._node("field", name[0], [node], node.start, optional)
        return node

    def _primary(self) -> SyntaxNode:
        token = self._take()
        word, start = token[0], token.start()
        match token.lastgroup or word:
            case "name" if self._skip("("):
                return self._node("call", word, self._entries(")"), start)
            case "name" | "string" | "number" as kind:
                return self._node(kind, word, [], start)
            case "[":
                return self._node("list", "", self._entries("]"), start)
            case "{":
                return self._node("map", "", self._entries("}"), start)
            case "(":
                inner = self.expression()
                self._take(")")
                return self._node("parentheses", "", [inner], start)
        raise SyntaxError

    def _entries(self, closing: str) -> list[SyntaxNode]:
        entries = []
        while not self._skip(closing):
            self._skip("?")
            entries.append(self.expression())
            if self.next != closing:
                self._take(":" if closing == "}" and len(entries) % 2 else ",")
        return entries
