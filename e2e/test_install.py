"""kubeloop works when installed, with nothing from the checkout or the development environment."""

import json
import shutil
import sys

import pytest

from e2e.harness.programs import ROOT, environment, execute
from e2e.harness.run import Run

OUTPUTS = ["0-lint", "1-docs", "2-migrate", "3-api", "4-web", "5-cli"]


def wheel(folder):
    # Build from a copy, because a build leaves files beside its source.
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    execute(sys.executable, "-m", "build", "--wheel", "--outdir", folder / "dist", folder / "source", cwd=folder)
    (built,) = (folder / "dist").glob("*.whl")
    return built


@pytest.mark.slow
@pytest.mark.no_operator
def test_kubeloop_from_a_wheel_and_from_a_git_url_runs_the_first_workflow(ns, elsewhere, tmp_path):
    venv = tmp_path / "venv"
    execute(sys.executable, "-m", "venv", "--without-pip", venv)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python"]
    for source, space in ((wheel(tmp_path), ns), (f"git+file://{ROOT}", elsewhere)):
        execute(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", source, cwd=tmp_path)
        check_installation(venv, space)
        execute(*pip, "uninstall", "--yes", "kubeloop")  # The dependencies stay, since they take most of the time.


def check_installation(venv, ns):
    kubeloop = venv / "bin/kubeloop"
    first = shutil.copy(ROOT / "examples/first.yaml", ns.folder)
    outside = {"cwd": ns.folder, "env": environment(KUBELOOP_STATE_DIR=ns.folder / "state")}

    execute(kubeloop, "run", "--local", first, **outside)
    results = execute(venv / "bin/kubectl-loop", "results", "--local", "build", "tasks", "-o", "json", **outside)
    assert [result["output"] for result in json.loads(results.stdout)] == OUTPUTS

    ns.operator.start(program=kubeloop)
    execute(kubeloop, "run", "-n", ns.name, first, **outside)
    run = Run(ns, "build")
    run.ends("Succeeded")
    assert run.outputs("tasks") == OUTPUTS
    ns.operator.stop()
