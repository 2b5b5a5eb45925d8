"""Fixtures that give each test an empty folder and its own local state, and end the runs that it leaves."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import kubeloop
from tests.cli.conftest import empty_folder, restore_sigint  # noqa: F401


@pytest.fixture
def client(empty_folder):  # noqa: F811
    yield (client := kubeloop.Client(local=True))
    for run in client.list():
        run.delete()


@pytest.fixture
def script(client):
    """Starts this Python as a file, and returns the process."""

    def start(text):
        Path("job.py").write_text(textwrap.dedent(text))
        return subprocess.Popen([sys.executable, "job.py"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    return start
