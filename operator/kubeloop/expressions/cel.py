"""Evaluates one CEL expression, and loads only the values that the expression reads.

A plain path such as `item.name` is resolved here in Python. Any other expression is rewritten by rewriting.py and sent
to the Evaluator, together with the values of the paths in it.
"""

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

from kubeloop.errors import InputError
from kubeloop.expressions import syntax
from kubeloop.expressions.evaluator import Evaluator, Variables
from kubeloop.expressions.lazy import LazyList, LazyMap, materialize
from kubeloop.expressions.nulls import causes_of_null
from kubeloop.expressions.references import plain_path, references_in, tokens_of
from kubeloop.expressions.rewriting import Input, Rewritten, is_path, rewrite
from kubeloop.expressions.syntax import SyntaxNode
from kubeloop.formats.json_codec import dumps
from kubeloop.limits import MAX_EXPRESSION_CHARACTERS

HOW_TO_CONVERT = "convert one side, as with string(...), int(...) or bool(...)"
NO_BREAK_SPACE = "a no-break space (U+00A0), as copied from a web page: replace it with an ordinary space"

_ITEMS_PER_REQUEST = 1000
_KEYS_SHOWN = 10
_HYPHENATED = re.compile(r"\b([A-Za-z_][\w.]*)\.([A-Za-z_]\w*(?:-\w+)+)", re.ASCII)


class ExpressionError(InputError):
    def __init__(self, source: str, problem: object) -> None:
        super().__init__(f"the expression `{_shortened(source)}` failed: {problem}")


def suggest(name: str, known: Iterable[str]) -> str:
    """A hint such as ` (did you mean forEach?)` to append to an error, or an empty string if no name is close."""
    close = closest_name(name, known)
    return "" if close is None else f" (did you mean {close}?)"


def closest_name(name: str, known: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name, list(known), n=1)), None)


def type_name(value: Any) -> str:
    kinds = {type(None): "null", bool: "a boolean", int: "an integer", float: "a number", str: "a string"}
    return kinds.get(type(value), "a list" if isinstance(value, list | LazyList) else "a map")


class Expression:
    """A parsed expression. Get one from `expression()`, which caches them."""

    def __init__(self, source: str) -> None:
        self.source = source
        if len(source) > MAX_EXPRESSION_CHARACTERS:
            raise InputError(f"the expression is longer than {MAX_EXPRESSION_CHARACTERS} characters: use a step")
        self.tokens = tokens_of(source)
        self.references = references_in(self.tokens)
        self.tree = syntax.parse(source)
        self.is_path = self.tree is not None and is_path(self.tree)

    def check(self, evaluator: Evaluator) -> None:
        """Raises InputError if the expression is not valid CEL."""
        if plain_path(self.tokens) is not None:
            return
        try:
            evaluator.check_expression(self.source)
        except InputError as error:
            why = str(error)
            if "\xa0" in self.tokens:
                why = f"it has {NO_BREAK_SPACE}"
            elif "undeclared reference" in why and (found := _HYPHENATED.search(self.source)):
                why += f'. A hyphen subtracts, so if {found[2]} is one key, write {found[1]}["{found[2]}"]'
            raise InputError(f"the expression `{_shortened(self.source)}` is not valid CEL: {why}") from None

    def evaluate(self, variables: Variables) -> Any:
        try:
            return self._value(variables)
        except InputError as error:
            raise self._failure(error, variables) from None

    def test(self, variables: Variables) -> bool:
        """Evaluates the expression as a condition, which must give true or false."""
        return self._require_bool(self.evaluate(variables))

    def test_some(self, items: list[Any], variables: Variables, first: int = 0) -> list[bool]:
        """Tests the condition on as many of the items as fit in a short time, and on at least one.

        `first` is the index of items[0] in the whole list, for error messages.
        """
        verdicts: list[bool] = []
        try:
            inputs = self._rewritten.inputs
            item_inputs = {name: each for name, each in inputs.items() if "item" in each.path.free_names()}
            shared = self._look_up({name: inputs[name] for name in inputs.keys() - item_inputs.keys()}, variables)
            per_item = [self._look_up(item_inputs, with_item(variables, item)) for item in items[:_ITEMS_PER_REQUEST]]
            values, problem = self._run_cel(shared, per_item, variables)
            for value in values:
                verdicts.append(self._require_bool(value))
            if problem is not None:
                raise problem
        except InputError as error:
            raise self._failure(error, variables, f", on item {first + len(verdicts)} of the list") from None
        return verdicts

    def select(self, items: list[Any], variables: Variables) -> list[Any]:
        """The items for which the condition is true. Unlike `test_some`, this always tests every item."""
        verdicts: list[bool] = []
        while (done := len(verdicts)) < len(items):
            verdicts += self.test_some(items[done : done + _ITEMS_PER_REQUEST], variables, done)
        return [item for item, verdict in zip(items, verdicts, strict=True) if verdict]

    def text(self, variables: Variables) -> str:
        """The value as text, for interpolation into a string.

        A null becomes the word `null`, which a program would take for a real value. So this warns if the null is the
        output of a step that did not succeed.
        """
        value = self.evaluate(variables)
        has_null = value is None or ("format" in self.tokens and isinstance(value, str) and "null" in value)
        if has_null and variables.warn is not None and (cause := self.why_null(variables)):
            variables.warn(f"`{_shortened(self.source)}` gives the text null,", f"since {cause}")
        return value if isinstance(value, str) else dumps(value)

    def why_null(self, variables: Variables) -> str:
        """Names the unsuccessful steps and items whose output the expression reads. Empty if there are none."""
        if self.tree is None:
            return ""
        causes = causes_of_null(
            self.tree, partial(self._resolve_path, variables=variables), partial(self._key, variables=variables)
        )
        return "; ".join(dict.fromkeys(causes))

    @cached_property
    def _rewritten(self) -> Rewritten:
        try:
            if self.tree is not None:
                return rewrite(self.tree, self.source)
        except RecursionError:
            pass
        # There is no usable syntax tree. Send the source unchanged, with the whole value of each root that it reads.
        roots, source = sorted({reference.root for reference in self.references}), self.source
        for root in roots:
            source = f"cel.bind({root}, _inputs.input_{root}_, {source}\n)"
        return Rewritten(
            source, source, {f"input_{root}_": Input(SyntaxNode("name", root, (), 0, 0)) for root in roots}
        )

    def _value(self, variables: Variables) -> Any:
        if self.is_path and self.tree is not None:
            return materialize(self._resolve_path(self.tree, variables))
        values, problem = self._run_cel(self._look_up(self._rewritten.inputs, variables), [{}], variables)
        if problem is not None:
            raise problem
        return values[0]

    def _run_cel(
        self, shared: dict[str, Any], per_item: list[dict[str, Any]], variables: Variables
    ) -> tuple[list[Any], InputError | None]:
        """Evaluates the expression for each entry of `per_item`. Returns the values so far, and any error.

        An input whose lookup failed is left out. Its error counts only if the expression actually reads that input.
        """

        def usable(inputs: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in inputs.items() if not isinstance(value, InputError)}

        rewritten = self._rewritten
        sources = (rewritten.source, rewritten.with_inputs_only)
        values, problem, mismatches = variables.evaluator.evaluate(
            sources, rewritten.macros, usable(shared), [*map(usable, per_item)]
        )
        if variables.warn is not None:
            for number, (left, right) in mismatches.items():
                subject = f"`{_shortened(rewritten.comparisons[number])}` compares"
                variables.warn(subject, f"{left} with {right}, which are never equal: {HOW_TO_CONVERT}")
        if problem is None:
            return values, None
        input_errors = (error for name, error in (shared | per_item[len(values)]).items() if name in problem)
        return values, next((error for error in input_errors if isinstance(error, InputError)), InputError(problem))

    def _look_up(self, inputs: dict[str, Input], variables: Variables) -> dict[str, Any]:
        """The value of each input, or the InputError that its lookup raised."""
        found: dict[str, Any] = {}
        for name, cel_input in inputs.items():
            try:
                found[name] = _input_value(cel_input, self._resolve_path(cel_input.path, variables))
                _refuse_what_cel_would_change(found[name])
            except InputError as error:
                found[name] = error
        return found

    def _resolve_path(self, path: SyntaxNode, variables: Variables) -> Any:
        chain = [path]
        while chain[-1].children:
            chain.append(chain[-1].children[0])
        value: Any = variables.roots
        for node in reversed(chain):
            value = _entry(value, self._key(node, variables))
        return value

    def _key(self, node: SyntaxNode, variables: Variables) -> Any:
        """The key or index that one part of a path selects. A computed index is evaluated."""
        if node.kind != "index":
            return node.word
        key = node.children[1]
        if key.kind == "number" and key.word.isdecimal() and len(key.word) < 19:
            return int(key.word)
        return expression(key.text(self.source))._value(variables) if key.plain_string is None else key.plain_string

    def _require_bool(self, value: Any) -> bool:
        if not isinstance(value, bool):
            raise ExpressionError(self.source, f"it gives {type_name(value)}, and a condition must give true or false")
        return value

    def _failure(self, error: InputError, variables: Variables, where: str = "") -> ExpressionError:
        if isinstance(error, ExpressionError):
            return error
        cause = self.why_null(variables) if "null" in str(error) else ""
        return ExpressionError(self.source, f"{error}{where}" + (f", since {cause}" if cause else ""))


@lru_cache(maxsize=4096)
def expression(source: str) -> Expression:
    return Expression(source.strip())


def _shortened(source: str) -> str:
    return source if len(source) <= 200 else f"{source[:200]}..."


def with_item(variables: Variables, item: Any) -> Variables:
    roots = LazyMap({*variables.roots, "item"}, lambda root: item if root == "item" else variables.roots[root])
    return Variables(roots, variables.evaluator)


def _entry(value: Any, key: Any) -> Any:
    if isinstance(value, Mapping) and isinstance(key, str):
        if key not in value:
            raise _MissingKey(key, value)
        return value[key]
    if isinstance(value, list | LazyList) and (type(key) is int or (type(key) is float and key.is_integer())):
        if not 0 <= key < len(value):
            raise InputError(f"there is no index {key} in a list of {len(value)}")
        return value[int(key)]
    raise InputError(f"{type_name(value)} has no {key!r}")


class _MissingKey(InputError):
    """A map lacks a key.

    The message is built only when it is shown. Finding a similar key is slow, and most of these errors are never shown,
    because `has(...)` or `||` guards the read.
    """

    def __init__(self, key: str, mapping: Mapping[str, Any]) -> None:
        self.key, self.mapping = key, mapping

    def __str__(self) -> str:
        key, mapping = self.key, self.mapping
        if longer := next((name for name in mapping if name.startswith(f"{key}-")), None):
            return f'there is no key {key!r}: a hyphen subtracts, so for the key {longer}, write ["{longer}"]'
        keys = ", ".join(map(repr, islice(mapping, _KEYS_SHOWN))) + ", ..." * (len(mapping) > _KEYS_SHOWN)
        optional = f".?{key}" if key.isidentifier() else f"[?{key!r}]"
        return (
            f"there is no key {key!r}{suggest(key, islice(mapping, 1000))}; has(...) tests for one, and "
            f"{optional}.orValue(...) gives a default. " + (f"The keys are {keys}" if mapping else "The map is empty")
        )


def _input_value(cel_input: Input, value: Any) -> Any:
    """Reduces a value to what the expression needs of it, so that `size(x)` or `has(x.y)` does not load all of x."""
    if cel_input.use == "size":
        if not isinstance(value, str | list | LazyList | Mapping):
            raise InputError(f"{type_name(value)} has no size")
        return len(value)
    if cel_input.use == "has":
        if not isinstance(value, Mapping):
            raise InputError(f"{type_name(value)} has no {cel_input.key!r}")
        return cel_input.key in value
    if cel_input.use == "optional" and isinstance(value, Mapping):
        return {cel_input.key: materialize(value[cel_input.key])} if cel_input.key in value else {}
    return materialize(value)


def _refuse_what_cel_would_change(value: Any) -> None:
    advice = "a plain path such as item.name passes it on unchanged"
    if isinstance(value, str):
        if "\0" in value:
            raise InputError(f"it reads a string with a NUL character, which CEL would cut; {advice}")
    elif isinstance(value, int):
        if not -(2**63) <= value < 2**64:
            raise InputError(f"it reads an integer that does not fit CEL's 64 bits; {advice}")
    elif isinstance(value, list | dict):
        for entry in value if isinstance(value, list) else (*value, *value.values()):
            _refuse_what_cel_would_change(entry)
