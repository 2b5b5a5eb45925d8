"""`-p`, `--param-file`, `--template`, and which Workflow a command line means."""

import json
import shlex
from pathlib import Path

import pytest

from tests.cli.conftest import step, write_workflow

WRITES_PARAM = step("a", 'printf %s "$V" >value', run={"env": [{"name": "V", "value": "<% params.v %>"}]})


def suggested_command(text, opening):
    """The arguments of the `kubeloop` command on the line of `text` that starts with `opening`."""
    line = next(line for line in text.splitlines() if line.strip().startswith(opening))
    return shlex.split(line.partition("kubeloop ")[2])


@pytest.mark.parametrize(
    ("text", "value", "note"),
    [
        ("[1.10,NO,007,3,true,a]", ["1.10", "NO", "007", 3, True, "a"], ""),
        ("{no: 0644}", {"no": "0644"}, ""),
        ("[1.10]", [1.1], "warning: -p v: YAML reads 1.10 as 1.1"),
    ],
)
def test_values_keep_their_spelling(local, text, value, note):
    write_workflow(WRITES_PARAM)
    result = local("run", "flow.yaml", "-p", f"v={text}")
    assert (json.loads(Path("value").read_text()), result.err.partition(";")[0]) == (value, note)


def test_a_long_integer_is_exact_locally_and_refused_for_a_cluster(kubeloop, local):
    write_workflow(WRITES_PARAM)
    Path("v.json").write_text("[89014103211118510720,89014103211118510721]")
    local("run", "flow.yaml", "--param-file", "v=v.json")
    assert Path("value").read_text() == Path("v.json").read_text()
    result = kubeloop("run", "flow.yaml", "--param-file", "v=v.json")
    assert (result.code, "params.v has an integer too large" in result.err) == (2, True)


def test_settings_of_a_file(local):
    write_workflow(WRITES_PARAM)
    Path("v.csv").write_text("web\ndb\n")
    words = ("run", "flow.yaml", "--param-file", "v=v.csv")
    assert "--param-file-option v.SETTING=VALUE" in local(*words).err
    assert local(*words, "--param-file-option", "v.columns=host").err == ""
    assert Path("value").read_text() == '[{"host":"web"},{"host":"db"}]'
    for option, why in {
        "v.heder=true": "did you mean header?",
        "w.header=true": "no --param-file w",
        "v": "NAME.SETTING",
        "v.delimiter=ab": "one character",
    }.items():
        assert why in local(*words, "--param-file-option", option).err


def test_an_endless_file_is_not_read_whole(kubeloop):
    write_workflow(WRITES_PARAM)
    for words in (["/dev/zero"], ["flow.yaml", "--param-file", "v=/dev/zero"]):
        assert "/dev/zero: it is larger than the limit of 64 MiB" in kubeloop("validate", *words).err


def test_a_template_runs_in_a_new_workflow_which_the_advice_names(local):
    spec = {"parameters": {"v": {"type": "string"}}, "steps": [WRITES_PARAM, step("b", "[ -e mended ]")]}
    template = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "WorkflowTemplate", "metadata": {"name": "t"}}
    Path("t.yaml").write_text(json.dumps(template | {"spec": spec}))
    assert "v is required" in local("run", "t.yaml", "--template", "t").err
    assert "is in none of the files" in local("run", "--template", "t").err
    assert "say which to retry with --name" in local("run", "t.yaml", "--template", "t", "-p", "v=3", "--retry").err
    failed = local("run", "t.yaml", "--template", "t", "-p", "v=3")
    assert (failed.code, Path("value").read_text()) == (1, "3")
    Path("value").rename("mended")
    assert local(*suggested_command(failed.out, "To retry")).code == 0
    assert (Path("value").exists(), len(local("list", "-o", "json").json())) == (False, 1)


def test_a_second_folder_does_not_get_the_first_ones_success(local, monkeypatch):
    write_workflow(step("a", "touch built"))
    local("run", "flow.yaml")
    Path("second").mkdir()
    monkeypatch.chdir("second")
    refused = local("run", "../flow.yaml")
    assert (refused.code, "flow last ran in" in refused.err) == (2, True)
    for opening in ("To keep both", "For a new run"):
        assert local(*suggested_command(refused.err, opening)).code == 0
        Path("built").unlink()


def test_the_summary_says_how_to_run_an_edited_step(local):
    write_workflow(step("build", "echo old >built"), step("deploy", "false"))
    local("run", "flow.yaml")
    write_workflow(step("build", "echo new >built"), step("deploy", "cp built deployed"))
    fixed = local("run", "flow.yaml")
    assert (fixed.code, Path("deployed").read_text(), "Not run since being edited: build" in fixed.out) == (
        0,
        "old\n",
        True,
    )
    assert "did you mean build?" in local("retry", "flow", "--step", "biuld").err
    assert "edited" not in local(*suggested_command(fixed.out, "To run the edit")).out
    assert Path("deployed").read_text() == "new\n"


def test_csv_quotes_a_carriage_return(local):
    write_workflow(step("a"), outputs={"x": "a\r=1+1"})
    local("run", "flow.yaml")
    assert local("results", "flow", "-o", "csv").out == 'x\r\n"a\r=1+1"\r\n'
