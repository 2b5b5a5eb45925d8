"""Runs kubectl and kubeloop as a user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
KUBELOOP = Path(sys.executable).with_name("kubeloop")


def environment(**extra):
    # A wide terminal, so that no message is wrapped in the middle of what a test looks for.
    return {**os.environ, "COLUMNS": "1000", "NO_COLOR": "1", **{name: str(value) for name, value in extra.items()}}


def execute(*command, check=True, stdin="", cwd=None, env=None):
    command = [str(word) for word in command]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, cwd=cwd, env=env or environment())
    assert not check or done.returncode == 0, f"{' '.join(command)} exited {done.returncode}:\n{said(done)}"
    return done


def said(done):
    """A finished command's stdout and stderr together."""
    return done.stdout + done.stderr


def write_manifests(path, *manifests):
    path.write_text("\n---\n".join(json.dumps(manifest, indent=2, ensure_ascii=False) for manifest in manifests))
    return path
