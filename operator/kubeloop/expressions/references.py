"""Which names an expression reads, found from its tokens.

Validation checks these, also in an expression that is not valid CEL and so has no syntax tree.
"""

import re
from dataclasses import dataclass

ROOTS = ("params", "item", "index", "iteration", "steps", "batch", "workflow", "result", "answer", "attempt")

STRING = r"""(?:[bB]?[rR]|[rR][bB])(?:'''.*?'''|\"\"\".*?\"\"\"|'[^'\n]*'|"[^"\n]*")|[bB]?(?:'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"|'(?:\\.|[^\\'\n])*'|"(?:\\.|[^\\"\n])*")"""  # noqa: E501
STRAY = r"""['"\\]"""  # outside a string. It is not CEL, and looking for strings after it would take quadratic time
_TOKEN = re.compile(rf"//[^\n]*|{STRING}|{STRAY}.*|\w+|\S", re.DOTALL | re.ASCII)
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_PLAIN_STRING = re.compile(r"""'[^\\'"]*'|"[^\\'"]*\"""")
_BINDING_MACROS = {"all", "exists", "exists_one", "map", "filter", "bind", "sortBy", "optMap", "optFlatMap"}
_MAX_NESTING = 8


@dataclass(frozen=True)
class Reference:
    """A name and what is selected from it: `steps.a.output[index]` is ("steps", "a", "output", Reference("index"))."""

    parts: "tuple[str | int | Reference, ...]"
    maybe_local: bool = False  # a macro binds the same name, so this may not be ours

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
    """The reference, if the expression is nothing else."""
    if not tokens or tokens[0] not in ROOTS:
        return None
    reference, end = _path_at(tokens, 0)
    return reference if end == len(tokens) else None


def _path_at(tokens: list[str], at: int, depth: int = 0) -> tuple[Reference, int]:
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
