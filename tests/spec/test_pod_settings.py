"""Tests of merging `pod` settings."""

import copy

import pytest

from kubeloop.spec.pod_settings import merge


def named(name: str, **fields) -> dict:
    return {"name": name} | fields


# Each case is (base, over, expected). An expected value of None means that the result equals `over`.
CASES = {
    "maps merge": ({"a": {"b": 1, "c": 1}}, {"a": {"c": 2}, "d": 2}, {"a": {"b": 1, "c": 2}, "d": 2}),
    "other lists are replaced": ({"tolerations": [{"key": "a"}]}, {"tolerations": [{"key": "b"}]}, None),
    "an empty list clears": ({"volumes": [named("a")]}, {"volumes": []}, None),
    "named lists merge by name": (
        {"initContainers": [named("a", image="i"), named("b")]},
        {"initContainers": [named("c"), named("a", args=["x"])]},
        {"initContainers": [named("a", image="i", args=["x"]), named("b"), named("c")]},
    ),
    "a volume keeps one source": (
        {"volumes": [named("a", emptyDir={}), named("b")]},
        {"volumes": [named("a", secret={})]},
        {"volumes": [named("a", secret={}), named("b")]},
    ),
    "a variable keeps one source": (
        {"initContainers": [named("i", env=[named("A", value="1")])]},
        {"initContainers": [named("i", env=[named("A", valueFrom={})])]},
        None,
    ),
    "one volume may be mounted twice": (
        {"initContainers": [named("i", volumeMounts=[named("v", mountPath="/a"), named("v", mountPath="/b")])]},
        {"initContainers": [named("i", volumeMounts=[named("v", mountPath="/b", readOnly=True)])]},
        {
            "initContainers": [
                named("i", volumeMounts=[named("v", mountPath="/a"), named("v", mountPath="/b", readOnly=True)])
            ]
        },
    ),
}


@pytest.mark.parametrize(("base", "over", "expected"), CASES.values(), ids=CASES)
def test_merge(base, over, expected):
    before = copy.deepcopy((base, over))
    assert merge(base, over) == (expected or over)
    assert (base, over) == before
