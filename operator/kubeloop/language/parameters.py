"""A template's parameters, checked against the values that a caller gives."""

from collections.abc import Iterator
from typing import Any

from kubeloop.api.kinds import Parameter
from kubeloop.language import sandbox
from kubeloop.language.errors import InputError
from kubeloop.language.expressions import suggest, type_name
from kubeloop.language.jsontext import dumps

_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "integer": (int,),
    "number": (int, float),
    "boolean": (bool,),
    "array": (list,),
    "object": (dict,),
}

UNKNOWN: Any = object()
"""Stands for a value that an expression will give later."""


def parameter_problems(parameters: dict[str, Parameter], given: dict[str, Any]) -> list[str]:
    problems = [f"{name} is not a parameter{suggest(name, parameters)}" for name in given if name not in parameters]
    for name, parameter in parameters.items():
        value = given.get(name)
        if value is None:
            if parameter.default is None:
                problems.append(f"{name} is required")
        elif value is not UNKNOWN:
            problems += (f"{name} {problem}" for problem in value_problems(parameter, value))
    return problems


def with_defaults(parameters: dict[str, Parameter], given: dict[str, Any]) -> dict[str, Any]:
    return {name: spec.default if given.get(name) is None else given[name] for name, spec in parameters.items()}


def value_problems(parameter: Parameter, value: Any) -> Iterator[str]:
    if parameter.type and type(value) not in _TYPES[parameter.type]:
        advice = " (quote it)" if parameter.type == "string" and not isinstance(value, list | dict) else ""
        yield f"must be of type {parameter.type}, not {type_name(value)}{advice}"
        return
    if parameter.enum is not None and dumps(value) not in map(dumps, parameter.enum):
        yield f"must be one of {dumps(parameter.enum)}"
    if parameter.pattern is not None and not (isinstance(value, str) and matches(parameter.pattern, value)):
        yield f"must match {parameter.pattern}"
    is_number = type(value) in _TYPES["number"]
    if parameter.minimum is not None and not (is_number and value >= parameter.minimum):
        yield f"must be at least {parameter.minimum:.15g}"
    if parameter.maximum is not None and not (is_number and value <= parameter.maximum):
        yield f"must be at most {parameter.maximum:.15g}"


def matches(pattern: str, value: str) -> bool:
    try:
        return "\0" not in value and sandbox.matches(pattern, value)
    except InputError as error:
        raise InputError(f"{pattern} is not a regular expression (RE2): {error}") from None
