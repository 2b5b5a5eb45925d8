"""Tests of checking values against a template's parameters, and of their defaults."""

import pytest

from kubeloop.api.kinds import Parameter
from kubeloop.expressions import sandbox
from kubeloop.spec.parameters import UNKNOWN, parameter_problems, with_defaults


@pytest.mark.parametrize(
    ("declared", "value", "problems"),
    [
        ({}, [], []),
        ({}, None, ["is required"]),
        ({"default": False}, None, []),
        ({"type": "string"}, UNKNOWN, []),
        ({"type": "string"}, 1.1, ["must be of type string, not a number (quote it)"]),
        ({"type": "string"}, [], ["must be of type string, not a list"]),
        ({"type": "integer"}, True, ["must be of type integer, not a boolean"]),
        ({"type": "number"}, 1, []),
        ({"type": "boolean"}, "true", ["must be of type boolean, not a string"]),
        ({"type": "array"}, {}, ["must be of type array, not a map"]),
        ({"type": "object"}, {}, []),
        ({"enum": [1, {"a": 1, "b": 2}]}, {"b": 2, "a": 1}, []),
        ({"enum": [1]}, True, ["must be one of [1]"]),
        ({"pattern": "b"}, "abc", []),
        ({"pattern": "^a$"}, "a\n", ["must match ^a$"]),
        ({"pattern": "^a$"}, "a\0b", ["must match ^a$"]),
        ({"pattern": "1"}, 1, ["must match 1"]),
        ({"pattern": "(a+)+b"}, "a" * 100, ["must match (a+)+b"]),
        ({"minimum": 1, "maximum": 1}, 1, []),
        ({"minimum": 0}, -0.5, ["must be at least 0"]),
        ({"maximum": 1.5, "enum": [1]}, 10**400, ["must be one of [1]", "must be at most 1.5"]),
        ({"minimum": 0}, "1", ["must be at least 0"]),
    ],
    ids=lambda value: str(value)[:30] if value is not UNKNOWN else "unknown",
)
def test_a_value(declared, value, problems):
    assert parameter_problems({"p": Parameter.model_validate(declared)}, {"p": value}, sandbox) == [
        f"p {x}" for x in problems
    ]


def test_defaults_fill_only_what_is_absent_or_null():
    parameters = dict.fromkeys("abc", Parameter.model_validate({"default": 5}))
    assert with_defaults(parameters, {"a": 0, "b": None}, {}, sandbox) == {"a": 0, "b": 5, "c": 5}
