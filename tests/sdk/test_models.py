"""Workflows built in Python: their checks, their YAML, and their types."""

import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kubeloop
from kubeloop import models
from kubeloop.formats.manifests import read_manifests
from kubeloop.models import Call, ForEach, Run, Step, TemplateSpec, Workflow, WorkflowSpec, WorkflowTemplate
from kubeloop.spec.validation import parse

ROOT = Path(__file__).parents[2]
SPECS = {"Workflow": WorkflowSpec, "WorkflowTemplate": TemplateSpec, "CronWorkflow": models.CronWorkflowSpec}


def read(text):
    return read_manifests(text.encode(), "flow.yaml")[0].body


def test_the_yaml_is_as_a_person_would_write_it():
    run = Run(script="echo a\necho b\n")
    step = Step(run=run, for_each=ForEach(items=["n", "1e3", "30s", 1]), continue_on_error=True, name="a")
    assert Workflow(name="flow", spec=WorkflowSpec(steps=[step], image="busybox")).to_yaml().split("\n")[2:] == [
        "metadata:",
        "  name: flow",
        "spec:",
        "  image: busybox",
        "  steps:",
        "    - name: a",
        "      continueOnError: true",
        "      forEach:",
        '        items: ["n", "1e3", 30s, 1]',
        "      run:",
        "        script: |",
        "          echo a",
        "          echo b",
        "",
    ]


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/*.yaml")), ids=lambda file: file.stem)
def test_each_example_survives_the_models(file):
    for document in read_manifests(file.read_bytes(), file.name):
        if (kind := document.body["kind"]) in SPECS:
            spec = parse(SPECS[kind], document.body["spec"])
            written = read(getattr(models, kind)(name="a", spec=spec).to_yaml())
            assert (written["kind"], parse(SPECS[kind], written["spec"])) == (kind, spec)


@settings(deadline=None)
@given(st.lists(st.text() | st.text("01789+-._exXobyYnN~:<=# \n'\"", max_size=5), max_size=5))
@example(["a\n---\nb", "a\n\n", "<<", "=", "2027-01-01", "0o7", "1_0", "+.inf", "off", "\ufeffa"])
def test_any_text_is_read_back(texts):
    workflow = Workflow(name="a", spec=WorkflowSpec(params={"list": texts, "map": {text: text for text in texts}}))
    assert read(workflow.to_yaml()) == workflow.to_dict()


def test_a_check_finds_what_validate_finds():
    spec = WorkflowSpec(image="busybox", steps=[Step(name="a", call=Call(template="t", params={"x": 1}))])
    template = WorkflowTemplate(name="t", spec=TemplateSpec(steps=[Step(name="b", run=Run(script="true"))]))
    Workflow(name="flow", spec=spec).check()
    with pytest.raises(kubeloop.InvalidInput, match=r"spec\.steps\[0]\.call\.params: bad parameters for template t"):
        Workflow(name="flow", spec=spec).check(template)
    with pytest.raises(ValueError, match="max_concurent"):
        Step(name="a", max_concurent=1)


def test_a_manifest_may_not_use_the_python_names(client):
    manifest = Workflow(name="a", spec=WorkflowSpec()).to_dict()
    manifest["spec"] = {"steps": [{"name": "a", "for_each": {"items": [1]}, "run": {"script": "true"}}]}
    with pytest.raises(kubeloop.InvalidInput, match="for_each: unknown field"):
        client.submit(manifest)


@pytest.mark.slow
def test_a_type_checker_sees_the_types(tmp_path):
    lines = [
        "import kubeloop",
        "from kubeloop.models import ForEach, Step, Wait",
        "Step(name='a', for_each=ForEach(items=[1]), while_='x', wait=Wait(for_='approval'))",
        "kubeloop.map(len, ['a'], retries=2).wait().done",
        "Step(name='a', parallel='yes')",
        "kubeloop.map(len, ['a'], retries='2')",
        "kubeloop.mapp",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--cache-dir", ROOT / ".mypy_cache/user", "user.py"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert [line.split(":")[1] for line in printed.splitlines() if ": error" in line] == ["5", "6", "7"], printed
