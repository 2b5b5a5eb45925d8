"""Finds comparisons that can never match, where the types of the operands are known before a run.

The possible results of an expression are described by samples: a list with a value of each type that it can have. None
in place of that list means that the types are not known.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.kinds import Parameter
from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.steps import ForEach, Step
from kubeloop.expressions.cel import HOW_TO_CONVERT, Expression, suggest, type_name
from kubeloop.expressions.interpolation import OPEN, split
from kubeloop.expressions.lazy import LazyMap
from kubeloop.expressions.rewriting import checked_comparisons
from kubeloop.expressions.syntax import SyntaxNode
from kubeloop.formats.lists import format_for
from kubeloop.formats.urls import name_of
from kubeloop.spec.parameters import UNKNOWN

Samples = list[Any] | None
SamplesByName = Mapping[str, Samples]

_TEXT = "0"  # The sample for an arbitrary string. It spells a number, because an arbitrary string may.
_SPELLS_A_SCALAR = re.compile(r"[-+.]*[0-9][-+.0-9e]*|true|false|yes|no|on|off|y|n", re.IGNORECASE)
_SAMPLE_BY_TYPE = {"string": _TEXT, "integer": 0, "number": 0, "boolean": True, "array": [UNKNOWN], "object": {}}
_SAMPLE_BY_OUTPUT_FORMAT = {"text": _TEXT, "lines": [_TEXT], "json": UNKNOWN, None: UNKNOWN}
_SAMPLE_BY_FUNCTION = {"string": _TEXT, "int": 0, "uint": 0, "double": 0, "size": 0, "bool": True, "has": True}


@dataclass(frozen=True)
class _OneOf:
    """The sample for a string that has a fixed set of values, such as a phase."""

    words: tuple[str, ...]


class _CsvRow:
    """The sample for a row of a CSV file. Each column is a string, except that `parallel` is a boolean."""


_ITEM_BY_FORMAT: dict[str | None, Samples] = {"csv": [_CsvRow()], "lines": [_TEXT]}
_PHASE, _REASON = _OneOf(tuple(Phase)), _OneOf(tuple(Reason))
_RESULT = {"index": 0, "phase": _PHASE, "error": _TEXT, "attempts": 0}
BUILT_IN_SAMPLES: SamplesByName = {
    "index": [0],
    "attempt": [0],
    "iteration": [{"index": 0, "number": 0, "length": 0, "first": True, "last": True}],
    "workflow": [{"name": _TEXT, "namespace": _TEXT, "run": 0, "phase": _PHASE, "error": _TEXT}],
    "batch": [{"index": 0, "results": [_RESULT]}],
    "result": [_RESULT],
    "true": [True],
    "false": [True],
}


def samples_of_parameters(parameters: dict[str, Parameter]) -> Samples:
    return [{name: _SAMPLE_BY_TYPE.get(each.type or "", UNKNOWN) for name, each in parameters.items()}]


def sample_of_config_map_param(source: ConfigMapSource) -> Any:
    item = _item_in(source)
    return _TEXT if (source.format or format_for(source.key)) is None else UNKNOWN if item is None else item


def _item_in(source: ConfigMapSource) -> Samples:
    return _ITEM_BY_FORMAT.get(source.format or format_for(source.key))


def samples_of_steps(steps: Mapping[str, Step]) -> Samples:
    def state(name: str) -> dict[str, Any]:
        step, output = steps[name], _output_of(steps[name])
        flags = dict.fromkeys(("succeeded", "failed", "skipped"), True)
        common = flags | {"phase": _PHASE, "reason": _REASON, "exitCode": 0, "error": _TEXT, "output": output}
        loop_fields = {"output": [output], "failures": 0, "results": [_RESULT | {"output": output}]}
        return common | loop_fields if step.is_loop else common

    return [LazyMap(steps, state)]


def samples_of_result(step: Step) -> Samples:
    return [_RESULT | {"output": _output_of(step)}]


def _output_of(step: Step) -> Any:
    if step.run is not None and step.run.outputs:
        return {name: _SAMPLE_BY_OUTPUT_FORMAT[output.format] for name, output in step.run.outputs.items()}
    return _SAMPLE_BY_OUTPUT_FORMAT["json" if step.is_worker else step.run.output if step.run else None]


def samples_of_item(source: ForEach, known: SamplesByName) -> Samples:
    if source.range is not None:
        return [0]
    if source.config_map:
        return _item_in(source.config_map)
    if source.file:
        return _ITEM_BY_FORMAT.get(source.file.format or format_for(name_of(source.file.url)))
    if source.objects is not None:
        return [dict.fromkeys(("url", "path", "name", "modified"), _TEXT) | {"size": 0}]
    if isinstance(source.matrix, dict):
        axes = {name: _elements([_sample_of_value(axis, known)]) or [UNKNOWN] for name, axis in source.matrix.items()}
        return [{name: sample} for name, samples in axes.items() for sample in samples]
    return _elements([_sample_of_value(source.items, known)])


def _sample_of_value(value: Any, known: SamplesByName) -> Any:
    """A sample of a value in the spec, which may contain expressions."""
    if isinstance(value, list):
        return [_sample_of_value(entry, known) for entry in value]
    if isinstance(value, dict):
        return {key: _sample_of_value(entry, known) for key, entry in value.items()}
    if not isinstance(value, str) or OPEN not in value:
        return value
    first, *rest = split(value)
    if rest or isinstance(first, str):
        return _TEXT
    samples = _samples(first.tree, known) if first.tree else None
    return samples[0] if samples and len(samples) == 1 else UNKNOWN


def mismatches(expr: Expression, known: SamplesByName) -> Iterator[str]:
    """Yields a message for each comparison in the expression that can never match."""
    checked = set(checked_comparisons(expr.tree, expr.source)) if expr.tree else set()
    pending = [(expr.tree, known)] if expr.tree and checked else []
    while pending:
        node, known = pending.pop()
        if node in checked and (problem := _problem(node, known)):
            yield f"`{node.text(expr.source)}` {problem}"
        inside = known
        if node.variable is not None:
            is_bind = node.word == "bind"
            samples = _samples(node.children[2], known) if is_bind else _elements(_samples(node.children[0], known))
            inside = {**known, node.variable: None if node.word.startswith("opt") else samples}
        pending += [(child, inside if bound else known) for child, bound in node.scoped_children(frozenset())][::-1]


def _problem(node: SyntaxNode, known: SamplesByName) -> str | None:
    left, right = (_samples(side, known) for side in node.children)
    right = _elements(right) if node.word == "in" else right
    left, right = ([sample for sample in side or () if sample is not None] for side in (left, right))
    if not left or not right:
        return None
    if not set(map(_type_of, left)) & set(map(_type_of, right)):
        # A parameter may have two types on purpose, such as a count or the word `all`. That gives only a warning, at
        # run time.
        texts = [sample for sample in (*left, *right) if isinstance(sample, str)]
        if "params" in node.free_names() and texts and not any(map(_SPELLS_A_SCALAR.fullmatch, texts)):
            return None
        return f"compares {_type_of(left[0])} with {_type_of(right[0])}, which are never equal: {HOW_TO_CONVERT}"
    for samples, other in ((left, node.children[1].without_parentheses), (right, node.children[0].without_parentheses)):
        if isinstance(choice := samples[0], _OneOf):
            for word in (each.plain_string for each in (other.children if other.kind == "list" else [other])):
                if word and word not in choice.words:
                    close = suggest(word.capitalize(), choice.words)
                    return f"never matches {word!r}{close}: the values are {', '.join(choice.words)}"
    return None


def _type_of(sample: Any) -> str:
    return "a string" if isinstance(sample, _OneOf) else type_name(sample).replace("an integer", "a number")


def _samples(node: SyntaxNode, known: SamplesByName) -> Samples:
    match node.kind:
        case "name":
            return known.get(node.word)
        case "string":
            return None if node.word[0] in "bB" else [_TEXT if node.plain_string is None else node.plain_string]
        case "number":
            return [0]
        case "parentheses":
            return _samples(node.children[0], known)
        case "list":
            return [[sample for child in node.children for sample in _samples(child, known) or [UNKNOWN]]]
        case "call" if node.word in _SAMPLE_BY_FUNCTION:
            return [_SAMPLE_BY_FUNCTION[node.word]]
        case "field" | "index" if not node.optional:
            parents = _samples(node.children[0], known)
            key = node.word if node.kind == "field" else node.children[1].plain_string
            if key is not None:
                return _if_known([value for parent in parents or () for value in _field(parent, key)])
            return _elements(parents) if all(isinstance(parent, list) for parent in parents or ()) else None
    return None


def _field(parent: Any, key: str) -> list[Any]:
    if isinstance(parent, _CsvRow):
        return [True if key == "parallel" else _TEXT]
    return [parent[key]] if isinstance(parent, Mapping) and key in parent else []


def _elements(samples: Samples) -> Samples:
    """Samples of what iterating over these values gives: the entries of a list, or the keys of a map."""
    return _if_known(
        [each for sample in samples or () for each in (sample if isinstance(sample, list) else _keys(sample))]
    )


def _keys(sample: Any) -> list[Any]:
    return [_TEXT if isinstance(sample, Mapping | _CsvRow) else UNKNOWN]


def _if_known(samples: list[Any]) -> Samples:
    return None if any(sample is UNKNOWN for sample in samples) else samples or None
