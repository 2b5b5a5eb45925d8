"""Fixtures that run the `kubeloop` command in an empty folder, and helpers that write its manifest."""

import json
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from kubeloop.cli.main import main

KUBELOOP = Path(sys.executable).with_name("kubeloop")


@dataclass
class CommandResult:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def step(name, script="true", **fields):
    output, run = fields.pop("output", None), fields.pop("run", {})
    return {"name": name, "run": {"script": script, "output": output, **run}, **fields}


def write_workflow(*steps, **spec):
    """Writes flow.yaml, which holds a Workflow named `flow`."""
    manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": "flow"}}
    Path("flow.yaml").write_text(json.dumps(manifest | {"spec": {"image": "busybox", "steps": steps, **spec}}))


@pytest.fixture(autouse=True, scope="session")
def restore_sigint():
    """A shell starts background commands with SIGINT ignored, and the commands under test would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBELOOP_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)


@pytest.fixture
def kubeloop(monkeypatch, capfd):
    """Runs a command in this process."""

    def kubeloop(*words):
        monkeypatch.setattr(sys, "argv", ["kubeloop", *map(str, words)])
        with pytest.raises(SystemExit) as exited:
            main()
        return CommandResult(exited.value.code, *capfd.readouterr())

    return kubeloop


@pytest.fixture
def local(kubeloop):
    """Runs a command in this process, with --local."""
    return lambda *words: kubeloop(*words, "--local")


@pytest.fixture
def background():
    """Starts `run --local` in a child process, and returns the process once it has printed the given text."""
    processes = []

    def start(text):
        command = [KUBELOOP, "run", "--local", "flow.yaml"]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        processes.append(process)
        assert any(text in line for line in process.stdout), f"it never printed {text}"
        return process

    yield start
    for process in processes:
        with process:
            process.terminate()
