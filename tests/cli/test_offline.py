"""`validate`, `plan`, and mistakes on the command line."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from tests.cli.conftest import KUBELOOP, step, write_workflow

EXAMPLES = Path(__file__).parents[2] / "examples"
MISTAKES = """\
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: flow}
spec:
  image: busybox
  steps:
    - name: build
      maxConcurent: 2
      run: {script: make}
"""


def test_validate_gives_the_position_and_the_likely_name(kubeloop):
    Path("flow.yaml").write_text(MISTAKES)
    result = kubeloop("validate", "flow.yaml")
    assert result.code == 2
    assert result.err.startswith("error: flow.yaml:8:7: spec.steps[0].maxConcurent: ")
    assert "did you mean maxConcurrent?" in result.err


def test_validate_takes_a_folder(kubeloop):
    result = kubeloop("validate", EXAMPLES)
    assert (result.code, result.err, result.out.startswith("Valid: ")) == (0, "", True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no manifest"),
        ("a: 1", "needs apiVersion, kind and metadata"),
        ("{apiVersion: kubeloop.dev/v1, kind: Workflw, metadata: {name: A}, steps: []}", "did you mean Workflow?"),
        ("{apiVersion: v1, kind: ConfigMap, metadata: {name: a}, data: {n: 1}}", "put it in quotes"),
        ("{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {a: '!'}}", "must be base64"),
        ("{apiVersion: kubeloop.dev/v1alpha1, kind: Answer, metadata: {name: a}, spec: {workflow: w}}", "id and key"),
    ],
)
def test_bad_files(kubeloop, text, message):
    Path("flow.yaml").write_text(text)
    result = kubeloop("validate", "flow.yaml")
    assert (result.code, message in result.err) == (2, True), result.err


def test_plan_shows_the_batches(kubeloop):
    assert kubeloop("plan", EXAMPLES / "first.yaml").out == (
        "build\n"
        "├── tasks  (6 items; 2 at a time)\n"
        "│       batch 0 [0-1]: lint, docs\n"
        "│       alone [2]: migrate\n"
        "│       batch 1 [3-5]: api, web, cli\n"
        "└── report  (after tasks)\n"
    )


def test_plan_follows_calls_and_says_what_it_cannot_know(kubeloop):
    assert (
        "calls check-host)\n    │   batch 0 [0-2]: alpha, beta, gamma\n    └── check"
        in kubeloop("plan", EXAMPLES / "fan-out.yaml").out
    )
    assert "items known at run time" in kubeloop("plan", EXAMPLES / "task-list.yaml").out


def test_plan_as_mermaid_keeps_text_as_text(kubeloop):
    loop = {"forEach": {"items": "<% params.items %>", "where": "item != 'b'"}}
    write_workflow(step("a"), {"name": "b", "steps": [step("c", **loop)]})
    assert kubeloop("plan", "flow.yaml", "-o", "mermaid", "-p", """items=['"]<i>', b]""").out.splitlines() == [
        "flowchart TD",
        '  s0["a"]',
        '  subgraph s1["b"]',
        '    s2["c<br/>1 item<br/>one at a time<br/>alone [0]: #34;]#60;i#62;"]',
        "  end",
        "  s0 --> s1",
    ]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["status", "flwo", "--local"], 2, "there is no Workflow flwo in the namespace default (did you mean flow?)"),
        (["-n", "other", "--local", "status", "flow"], 2, "in the namespace other"),
        (["results", "flow", "biuld", "--local"], 2, "did you mean build?"),
        (["logs", "flow", "biuld", "--local"], 2, "did you mean build?"),
        (["run", "nowhere.yaml"], 2, "nowhere.yaml: No such file"),
        (["run", "flow.yaml", "--retry", "--restart"], 2, "not both"),
        (["run", "flow.yaml", "-p", "name"], 2, "write it as NAME=VALUE"),
        (["run", "flow.yaml"], 3, "there is no kubeconfig at"),
    ],
)
def test_mistakes_get_a_short_message(kubeloop, words, code, message):
    write_workflow(step("build"))
    kubeloop("run", "flow.yaml", "--local")
    result = kubeloop(*words)
    assert (result.code, message in result.err, result.err.count("\n")) == (code, True, 1), result.err


def test_a_cluster_that_does_not_answer(kubeloop):
    with socket.socket() as unused:  # The port is bound but not listening, so connections to it are refused.
        unused.bind(("127.0.0.1", 0))
        Path("kubeconfig").write_text(
            f"clusters: [{{name: c, cluster: {{server: 'http://127.0.0.1:{unused.getsockname()[1]}'}}}}]\n"
            "users: [{name: u, user: {token: t}}]\ncontexts: [{name: x, context: {cluster: c, user: u}}]\n"
            "current-context: x\n"
        )
        result = kubeloop("list")
    assert (result.code, "no answer from the cluster" in result.err, "use --local" in result.err) == (3, True, True)


def test_version_and_help(kubeloop):
    assert kubeloop("--version").out.startswith("kubeloop 0.")
    assert "Examples:\n    kubeloop results build" in kubeloop("results", "--help").out


@pytest.mark.parametrize(
    ("steps", "spec", "message"),
    [
        ([step("a", withItems=[1])], {}, "unknown field: use forEach: {items: [...]}"),
        ([step("a", retry=3)], {}, "write it like retry: {limit: 3}"),
        ([step("a", timeout=30)], {}, "write it like timeout: 30s"),
        ([step("a", "echo {{item}}")], {}, "{{item}} stays as it is"),
        ([step("a", "echo {{workflow.scheduledTime}}")], {}, "{{workflow.scheduledTime}} stays as it is"),
        (
            [step("a")],
            {"lock": {"name": "{{workflow.parameters.env}}"}},
            "lock.name: {{workflow.parameters.env}} stays",
        ),
        ([step("a")], {"ttl": 3600}, "spec.ttl: must be a string, not an integer: write it like ttl: 7d"),
        ([step("a")], {"params": {"false": 2}}, "spec.params.false: YAML reads the keys y, n"),
        ([step("a", output="text"), step("b", when="steps.a.output == 3")], {}, "a string with a number"),
        ([step("a", output="text"), step("b", when="steps.a.output > 3")], {}, "is text, and not a number"),
    ],
)
def test_habits_from_other_tools_get_advice(kubeloop, steps, spec, message):
    write_workflow(*steps, **spec)
    assert message in kubeloop("validate", "flow.yaml").err


def test_parameters_are_checked_against_the_manifest(kubeloop):
    write_workflow(step("a", forEach={"items": "<% params.files %>"}), params={"files": ["x"]})
    assert (
        'must be a list, as in the manifest: write it like ["x"]'
        in kubeloop("validate", "flow.yaml", "-p", "files=a,b").err
    )
    assert "nothing in the Workflow reads params.a" in kubeloop("validate", "flow.yaml", "-p", "a=1").err
    assert kubeloop("validate", "flow.yaml", "-p", "files=[a, b]").err == ""


def test_an_unknown_field_hides_no_mistake_in_another_step(kubeloop):
    write_workflow(
        step("a", foreach={"items": [1]}, parallel=True), step("b", timeout="5 minutes", when="steps.a.failures == 0")
    )
    errors = kubeloop("validate", "flow.yaml").err.splitlines()
    assert [error.split(": ")[2] for error in errors] == ["spec.steps[0].foreach", "spec.steps[1].timeout"]


def test_a_value_that_yaml_changes_gets_a_warning(kubeloop):
    Path("flow.yaml").write_text(MISTAKES.replace("maxConcurent: 2", "forEach: {items: [3.9, 3.10]}"))
    result = kubeloop("validate", "flow.yaml")
    assert (result.code, "line 8" in result.err, "3.10" in result.err) == (0, True, True), result.err


def test_names_are_completed(kubeloop):
    write_workflow(step("a"))
    kubeloop("run", "flow.yaml", "--local")
    asked = {"_KUBELOOP_COMPLETE": "complete_bash", "COMP_WORDS": "kubeloop status --local fl", "COMP_CWORD": "3"}
    assert subprocess.run([KUBELOOP], env=os.environ | asked, capture_output=True, text=True).stdout == "flow\n"
    for_kubectl = os.path.join(os.path.dirname(KUBELOOP), "kubectl_complete-loop")
    assert subprocess.check_output([for_kubectl, "--local", "status", ""], text=True) == "flow\n"
    assert subprocess.check_output([for_kubectl, "sus"], text=True) == "suspend\n"


def test_any_text_prints_under_the_c_locale():
    write_workflow({"name": "a", "wait": {"duration": "0s"}}, outputs={"city": "Köln"})
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "Köln".encode() in subprocess.check_output([KUBELOOP, "run", "--local", "flow.yaml"], env=env)
