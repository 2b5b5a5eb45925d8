"""Common mistakes, many of them habits from other tools, get an error that says how to fix them."""

import json
from pathlib import Path

import pytest

from tests.cli.conftest import step, write_workflow

HEAD = "apiVersion: kubeloop.dev/v1alpha1\nkind: Workflow\nmetadata: {name: flow}\nspec:\n  image: busybox\n  steps:\n"


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ({"forEach": {"items": [{}], "where": "item.some-key"}}, 'write item["some-key"]'),
        ({"serviceAccountName": "a"}, "it belongs under `run.pod`"),
        ({"run": {"volumes": []}}, "it belongs under `pod`"),
        ({"image": "a"}, "it belongs under `run`"),
        ({"run": {"retry": {}}}, "it belongs on the step"),
        ({"run": {"pod": {"volumeMounts": []}}}, "it belongs in `run`"),
        ({"run": {"command": ["python"]}}, "#!/usr/bin/env python3"),
        ({"run": {"args": "a b"}}, "must be a list such as [echo, hello], or one expression"),
        ({"run": {"args": ["a", 1]}}, "args[1]: must be a string, not an integer: put it in quotes"),
        ({"run": {"resources": {"limits": {"memory": "32MB"}}}}, "write it like 32Mi"),
        ({"when": "1\xa0== 1"}, "a no-break space"),
        ({"forEach": {"range": {"stop": 10**10}}}, "10,000,000,000 items are more than the limit"),
        ({"retry": {"limit": -1}}, "must be greater than or equal to 0"),
    ],
)
def test_fields(kubeloop, fields, advice):
    write_workflow(step("a", **fields))
    result = kubeloop("validate", "flow.yaml")
    assert (result.code, result.err.count("error:"), advice in result.err) == (2, 1, True), result.err


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            "{apiVersion: argoproj.io/v1alpha1, kind: Workflow, metadata: {generateName: a-}}",
            "this is an Argo Workflow",
        ),
        (HEAD + "    - name: a\n      \xa0run: {script: ls}\n", "flow.yaml:8:7: this is a no-break space"),
    ],
)
def test_files(kubeloop, text, advice):
    Path("flow.yaml").write_text(text, "utf-8")
    assert advice in kubeloop("validate", "flow.yaml").err


def test_all_errors_are_reported_together(kubeloop):
    steps = [
        step("a", timeout=5, when="params.x && params.y", run={"env": [{"name": "A", "value": 1}]}),
        step("b", forEach=[1], run={"args": ["<% item %>"]}),
        "c",
        {"needs": ["z"], "run": {"script": "true"}},
        step("e", retries=3, totalTimeout="soon"),
    ]
    write_workflow(*steps)
    errors = [
        line.split(": ")[2].removeprefix("spec.steps") for line in kubeloop("validate", "flow.yaml").err.splitlines()
    ]
    expected = "[0].run.env[0].value [0].timeout [0].when [0].when [1].forEach [2] [3].name [3].needs[0] [4].retries"
    assert sorted(errors) == [*expected.split(), "[4].totalTimeout"]


def test_the_deepest_nesting_that_the_limits_allow_runs(local):
    def nested(innermost):
        for _ in range(19):
            innermost = {
                "name": "s",
                "forEach": {"items": [1]},
                "retry": {"limit": 1},
                "timeout": "1h",
                "steps": [innermost],
            }
        return innermost

    def calling(number):
        return {"name": "c", "call": {"template": f"t{number}"}} if number < 10 else step("a", "touch reached")

    template = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "WorkflowTemplate"}
    templates = [
        template | {"metadata": {"name": f"t{n}"}, "spec": {"steps": [nested(calling(n + 1))]}} for n in range(10)
    ]
    Path("templates.yaml").write_text("\n".join(map(json.dumps, templates)))
    write_workflow(nested(calling(0)))
    result = local("run", "flow.yaml", "templates.yaml")
    assert (result.code, Path("reached").exists()) == (0, True), result.err
    assert local("status", "flow").code == 0


def test_a_refused_parameter_is_one_error(kubeloop):
    write_workflow(step("a", when="params.v == 1"))
    result = kubeloop("validate", "flow.yaml", "--param-file", "v=absent.csv")
    assert (result.code, result.err.count("error:")) == (2, 1), result.err
