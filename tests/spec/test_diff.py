"""Tests of which edits take effect at once, which are fixes, and which need a new run."""

import pytest

from kubeloop.spec.diff import spec_hash, steps_in, structure_hash

STEP = {"name": "a", "run": {"script": "x"}, "wait": {"for": "approval"}}


def kind_of(before: dict, after: dict) -> str:
    if spec_hash(before) == spec_hash(after):
        return "at once"
    return "fix" if structure_hash(before) == structure_hash(after) else "other"


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"suspend": True, "maxJobs": 1, "keepJobs": {}, "onChange": "hold", "outputs": None}, "at once"),
        ({"image": "i", "pod": {}, "timeout": "1s"}, "fix"),
        ({"params": {"image": "i"}}, "other"),
        ({"params": {"suspend": True}}, "other"),
        ({"workspace": {"size": 1}}, "other"),
        ({"steps": ["not a step"]}, "other"),
    ],
)
def test_an_edit_of_the_workflow(fields, kind):
    spec = {"steps": [STEP], "params": {}}
    assert kind_of(spec, dict(reversed((spec | fields).items()))) == kind


@pytest.mark.parametrize("step_list", ["steps", "finally", "afterBatch"])
@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"maxConcurrent": 3}, "at once"),
        ({"run": {"script": "y"}, "retry": {"limit": 1}, "timeout": "1s", "totalTimeout": "1s"}, "fix"),
        ({"wait": {"for": "approval", "timeout": "1s"}}, "fix"),
        ({"wait": {"for": "tool-input"}}, "other"),
        ({"name": "b"}, "other"),
        ({"forEach": {"items": [{"image": "i"}]}}, "other"),
    ],
)
def test_an_edit_of_a_step_at_any_depth(step_list, fields, kind):
    before, after = ({"steps": [{"name": "outer", step_list: [step]}]} for step in (STEP, STEP | fields))
    assert kind_of(before, after) == kind


def test_steps_of_one_name_have_different_places():
    spec = {"steps": [STEP | {"steps": [STEP], "afterBatch": [STEP]}], "finally": [STEP]}
    assert len(dict(steps_in(spec))) == 4
