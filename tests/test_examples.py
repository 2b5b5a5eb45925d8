"""Each published example gives the right outputs with --local, through the command as a user runs it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.runner.storage_table import write_files

ROOT = Path(__file__).parents[1]
KUBELOOP = Path(sys.executable).with_name("kubeloop")
EXPECTED = yaml.safe_load((ROOT / "e2e/examples.yaml").read_text())

pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def start(tmp_path):
    """A function that starts a command with --local, in an empty folder with its own state."""
    processes = []

    def start(verb, *arguments):
        process = subprocess.Popen(
            [KUBELOOP, verb, "--local", *arguments],
            cwd=tmp_path,
            env={**os.environ, "KUBELOOP_STATE_DIR": str(tmp_path / "state"), "COLUMNS": "1000"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        with process:
            process.kill()


def finish(process):
    """Waits for the command to succeed, and returns what it printed."""
    printed = process.stdout.read()
    assert process.wait() == 0, printed
    return printed


def test_every_example_has_expectations():
    assert sorted(file.stem for file in (ROOT / "examples").glob("*.yaml")) == sorted(EXPECTED)


@pytest.mark.parametrize(
    "example", [pytest.param(name, marks=[pytest.mark.system] * ("bucket" in each)) for name, each in EXPECTED.items()]
)
def test_example(start, example, tmp_path):
    expected = EXPECTED[example]
    name = expected.get("name", example)
    options = ["--name", name] * ("scheduled" in expected) + ["-p", "bucket=notes"] * ("bucket" in expected)
    write_files(tmp_path / "notes", expected.get("bucket", {}))
    run = start("run", ROOT / f"examples/{example}.yaml", *options)
    if "answer" in expected:
        assert any(re.search("kubeloop (approve|answer)", line) for line in run.stdout), "run gave no way to answer"
        verb, *options = expected["answer"]
        finish(start(verb, name, *options))
    finish(run)

    def results(*step):
        return json.loads(finish(start("results", name, *step, "-o", "json")))

    for loop, values in expected.get("items", {}).items():
        assert [result["output"] for result in results(loop)] == values
    if "outputs" in expected:
        outputs = results()
        assert {key: outputs[key] for key in expected["outputs"]} == expected["outputs"]
        for key, text in expected.get("mentions", {}).items():
            assert text in str(outputs[key])
