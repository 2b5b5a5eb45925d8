"""Checks the values that a caller gives for a template's parameters, and fills in the defaults."""

from collections.abc import Iterator
from typing import Any

from kubeloop.api.kinds import Parameter
from kubeloop.errors import InputError
from kubeloop.expressions.cel import suggest, type_name
from kubeloop.expressions.evaluator import Evaluator, Variables
from kubeloop.expressions.interpolation import is_dynamic, render
from kubeloop.expressions.lazy import LazyMap
from kubeloop.formats import json_codec, yaml_reader
from kubeloop.formats.json_codec import dumps

_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "integer": (int,),
    "number": (int, float),
    "boolean": (bool,),
    "array": (list,),
    "object": (dict,),
}

UNKNOWN: Any = object()
"""A placeholder for a value that is not known until the run, such as the result of an expression."""


def parameter_problems(parameters: dict[str, Parameter], given: dict[str, Any], evaluator: Evaluator) -> list[str]:
    problems = [f"{name} is not a parameter{suggest(name, parameters)}" for name in given if name not in parameters]
    for name, parameter in parameters.items():
        value = given.get(name)
        if value is None:
            if parameter.default is None:
                problems.append(f"{name} is required")
        elif value is not UNKNOWN:
            problems += (f"{name} {problem}" for problem in value_problems(parameter, value, evaluator))
    return problems


def with_defaults(
    parameters: dict[str, Parameter], given: dict[str, Any], workflow: Any, evaluator: Evaluator
) -> LazyMap:
    """The given params plus the defaults. A default is evaluated when it is first read, so it may read other params."""
    values = {name: value for name, value in given.items() if value is not None}
    pending: list[str] = []

    def read(name: str) -> Any:
        if name in pending:
            raise InputError(f"the defaults of these parameters read each other: {' -> '.join((*pending, name))}")
        if name not in values:
            pending.append(name)
            try:
                value = render(parameters[name].default, Variables({"params": params, "workflow": workflow}, evaluator))
            finally:
                pending.pop()
            if is_dynamic(parameters[name].default) and (
                problem := next(value_problems(parameters[name], value, evaluator), "")
            ):
                raise InputError(f"the default of {name} {problem}")
            values[name] = value
        return values[name]

    params = LazyMap(parameters, read)
    return params


def from_text(text: str, declared_type: str | None, like: Any, notes: list[str]) -> Any:
    """Converts the text of a parameter, such as the value of `--param`, to a typed value.

    `like` is the parameter's value or default in the manifest, whose type is used if none is declared. If neither gives
    a type, the value stays text, unless it is a list, a map, or a JSON value that is written back the same way.
    """
    if declared_type == "string" or (declared_type is None and isinstance(like, str)):
        return text
    try:
        value, is_json = json_codec.loads(text), True
    except InputError:
        value, is_json = text, False
    is_collection = text.lstrip().startswith(("[", "{"))
    if declared_type is None and like is None and not is_collection:
        fits = not isinstance(value, int) or abs(value) < 2**63
        return value if fits and value is not None and dumps(value) == text and not text.endswith(".0") else text
    value = yaml_reader.read_value(text, None if text.isalpha() else notes, keep_spelling=is_collection and not is_json)
    is_like = type(value) is type(like) or {type(value), type(like)} == {int, float}
    if declared_type is None and like is not None and not is_like:
        raise InputError(f"must be {type_name(like)}, as in the manifest: write it like {dumps(like)[:60]}")
    return value


def value_problems(parameter: Parameter, value: Any, evaluator: Evaluator) -> Iterator[str]:
    if parameter.type and type(value) not in _TYPES[parameter.type]:
        advice = " (quote it)" if parameter.type == "string" and not isinstance(value, list | dict) else ""
        yield f"must be of type {parameter.type}, not {type_name(value)}{advice}"
        return
    if parameter.enum is not None and dumps(value) not in map(dumps, parameter.enum):
        yield f"must be one of {dumps(parameter.enum)}"
    if parameter.pattern is not None and not (isinstance(value, str) and matches(parameter.pattern, value, evaluator)):
        yield f"must match {parameter.pattern}"
    is_number = type(value) in _TYPES["number"]
    if parameter.minimum is not None and not (is_number and value >= parameter.minimum):
        yield f"must be at least {parameter.minimum:.15g}"
    if parameter.maximum is not None and not (is_number and value <= parameter.maximum):
        yield f"must be at most {parameter.maximum:.15g}"


def matches(pattern: str, value: str, evaluator: Evaluator) -> bool:
    try:
        return "\0" not in value and evaluator.matches(pattern, value)
    except InputError as error:
        raise InputError(f"{pattern} is not a regular expression (RE2): {error}") from None
