"""Tests that validation finds the comparisons that can never match, and allows the others."""

import pytest

from kubeloop.expressions import sandbox
from kubeloop.spec.validation import check_workflow

PARAMS = {"dryRun": "true", "count": 3, "limit": "all", "rows": [{"on": "true"}], "mixed": [1, "a"], "none": None}
RUN = {"script": "true"}
SOURCES = {
    "csv": {"configMap": {"name": "c", "key": "a.csv"}},
    "json": {"configMap": {"name": "c", "key": "a.json"}},
    "lines": {"items": "<% steps.lines.output %>"},
    "rows": {"items": "<% params.rows %>"},
    "range": {"range": {"stop": 3}},
    "matrix": {"matrix": {"version": [3.9, 3.11], "os": ["linux"]}},
}


@pytest.mark.parametrize(
    ("key", "condition", "count"),
    [("dry", "params.p != true", 1), ("a.csv", "params.p[0].on == true", 1), ("a.json", "params.p != true", 0)],
)
def test_a_parameter_from_a_config_map(key, condition, count):
    spec = {"paramsFrom": {"p": {"configMap": {"name": "c", "key": key}}}}
    assert (
        len(check_workflow(spec | {"steps": [{"name": "a", "run": RUN, "when": condition}]}, sandbox).new_run_problems)
        == count
    )


def problems(condition, source="json", *before):
    steps = [{"name": kind, "run": RUN | {"output": kind}} for kind in ("text", "lines", "json")]
    steps += [{"name": "loop", "run": RUN, "forEach": {"items": [1]}}, *before]
    steps.append({"name": "t", "run": RUN, "forEach": SOURCES[source] | {"where": condition}})
    return [problem.message for problem in check_workflow({"steps": steps, "params": PARAMS}, sandbox).new_run_problems]


@pytest.mark.parametrize(
    ("condition", "source", "words"),
    [
        ("params.dryRun != true", "json", "a string with a boolean"),
        ("params.count == '3'", "json", "a number with a string"),
        ("item.enabled == true", "csv", "a string with a boolean"),
        ("item['parallel'] == 'true'", "csv", "a boolean with a string"),
        ("item in [1, 2]", "lines", "a string with a number"),
        ("(item.on) == true", "rows", "a string with a boolean"),
        ("item == '1'", "range", "a number with a string"),
        ("item.version == '3.9'", "matrix", "a number with a string"),
        ("steps.text.output == 0", "json", "a string with a number"),
        ("params.rows.exists(row, row.on == true)", "json", "a string with a boolean"),
        ("cel.bind(n, params.count, n in steps.lines.output)", "json", "a number with a string"),
        ("steps.text.phase == 'succeeded'", "json", "never matches 'succeeded' (did you mean Succeeded?)"),
        ("steps.loop.results.all(r, r.phase in ['Failed', 'Error'])", "json", "never matches 'Error'"),
    ],
)
def test_refused(condition, source, words):
    [problem] = problems(condition, source)
    assert words in problem


@pytest.mark.parametrize(
    "condition",
    [
        "params.dryRun != null && params.none != 1 && steps.text.reason != null",
        "bool(params.dryRun) == true && int(steps.text.output) == 3 && params.count == 3.0",
        "params.dryRun == true || params.dryRun == 'true'",
        "type(params.dryRun) == bool && params.dryRun == true",
        "params.limit != 0 && params.count != 'all'",
        "item == 1 && steps.json.output == 1 && 1 in params.mixed",
        "params.mixed.exists(params, params == 1)",
        "'count' in params && steps.text.reason == 'When'",
    ],
)
def test_allowed(condition):
    assert problems(condition) == []


def test_an_answer_may_change_a_type():
    review = {"name": "review", "wait": {"for": "state-edit", "editable": ["dryRun"]}}
    assert problems("params.dryRun == true", "json", review) == []
