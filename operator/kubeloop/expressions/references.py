"""Finds the variables that an expression reads, from its tokens.

Validation checks these references. Tokens are used because an expression that is not valid CEL has no syntax tree.
"""

import re
from dataclasses import dataclass

# The top-level variables that kubeloop gives to expressions.
ROOTS = ("params", "item", "index", "iteration", "steps", "batch", "workflow", "result", "answer", "attempt")

STRING = r"""(?:[bB]?[rR]|[rR][bB])(?:'''.*?'''|\"\"\".*?\"\"\"|'[^'\n]*'|"[^"\n]*")|[bB]?(?:'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"|'(?:\\.|[^\\'\n])*'|"(?:\\.|[^\\"\n])*")"""  # noqa: E501
# A quote or backslash outside a string literal. It is not valid CEL, and scanning stops there, because looking for more
# strings after it would take quadratic time.
STRAY = r"""['"\\]"""
_TOKEN = re.compile(rf"//[^\n]*|{STRING}|{STRAY}.*|\w+|\S", re.DOTALL | re.ASCII)
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_PLAIN_STRING = re.compile(r"""'[^\\'"]*'|"[^\\'"]*\"""")
_BINDING_MACROS = {"all", "exists", "exists_one", "map", "filter", "bind", "sortBy", "optMap", "optFlatMap"}
_MAX_NESTING = 8


@dataclass(frozen=True)
class Reference:
    """A top-level variable and the path below it.

    For example, `steps.a.output[index]` has the parts "steps", "a", "output" and a Reference to `index`.
    """

    parts: "tuple[str | int | Reference, ...]"
    maybe_local: bool = False  # A macro binds the same name, so this may be the macro's variable and not kubeloop's.

    @property
    def root(self) -> str:
        return str(self.parts[0])


def tokens_of(source: str) -> list[str]:
    return [token for token in _TOKEN.findall(source) if not token.startswith("//")]


def references_in(tokens: list[str]) -> list[Reference]:
    bound = {tokens[at + 2] for at in range(len(tokens) - 2) if tokens[at] in _BINDING_MACROS and tokens[at + 1] == "("}
    return [
        Reference(_path_at(tokens, at)[0].parts, token in bound)
        for at, token in enumerate(tokens)
        if token in ROOTS and tokens[max(at - 1, 0) : at] != ["."] and tokens[max(at - 2, 0) : at] != [".", "?"]
    ]


def plain_path(tokens: list[str]) -> Reference | None:
    """The reference that makes up the whole expression, or None if the expression has anything else in it."""
    if not tokens or tokens[0] not in ROOTS:
        return None
    reference, end = _path_at(tokens, 0)
    return reference if end == len(tokens) else None


def _path_at(tokens: list[str], at: int, depth: int = 0) -> tuple[Reference, int]:
    """Reads the reference that starts at tokens[at]. Also returns the index of the token after it."""
    parts: list[str | int | Reference] = [tokens[at]]
    at += 1
    while True:
        sign, word, after = [*tokens[at : at + 3], "", "", ""][:3]
        if sign == "." and _IDENTIFIER.fullmatch(word) and after != "(":
            parts.append(word)
            at += 2
        elif sign == "[" and after == "]" and _PLAIN_STRING.fullmatch(word):
            parts.append(word[1:-1])
            at += 3
        elif sign == "[" and after == "]" and re.fullmatch("[0-9]{1,18}", word):
            parts.append(int(word))
            at += 3
        elif sign == "[" and word in ROOTS and depth < _MAX_NESTING:
            subscript, end = _path_at(tokens, at + 1, depth + 1)
            if tokens[end : end + 1] != ["]"]:
                break
            parts.append(subscript)
            at = end + 1
        else:
            break
    return Reference(tuple(parts)), at
