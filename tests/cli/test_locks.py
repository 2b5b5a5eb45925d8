"""Locks between `--local` processes."""

import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.cli.conftest import KUBELOOP, step, write_workflow
from tests.ui.dashboard import until

SCRIPT = "me=$KUBELOOP_WORKFLOW; echo start $me >>log; until [ -e go-$me ]; do sleep 0.05; done; echo end $me >>log"


@pytest.fixture
def start():
    """Starts a Workflow that holds the lock until its file `go-NAME` exists, and waits until it prints the text."""
    write_workflow(step("t", SCRIPT, lock={"name": "db"}))
    Path("log").touch()
    processes = []

    def start(name, text):
        command = [KUBELOOP, "run", "--local", "flow.yaml", "--name", name]
        processes.append(
            process := subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        )
        assert any(text in line for line in process.stdout), f"it never printed {text}"
        return process

    yield start
    for name in "ab":
        Path(f"go-{name}").touch()
    for process in processes:
        with process:
            process.terminate()


def logged(*lines):
    until(lambda: len(Path("log").read_text().splitlines()) >= len(lines))
    return Path("log").read_text().splitlines() == list(lines)


def test_a_stopped_process_releases_its_lock_and_asks_again(start):
    first = start("a", "t: Running")
    assert logged("start a")
    second = start("b", "waiting for the lock db, held by a (t)")
    first.send_signal(signal.SIGINT)
    assert logged("start a", "start b")
    first.wait()
    first = start("a", "waiting for the lock db, held by b (t)")
    for name in "ab":
        Path(f"go-{name}").touch()
    assert (first.wait(), second.wait()) == (0, 0)
    assert logged("start a", "start b", "end b", "start a", "end a")


def test_the_program_of_a_killed_process_keeps_the_lock(start):
    first = start("a", "t: Running")
    assert logged("start a")
    first.kill()
    first.wait()
    start("b", "waiting for the lock db, held by a (t)")
    Path("go-a").touch()
    assert logged("start a", "end a", "start b")


def test_a_forgotten_workflow_leaves_no_lock_to_a_new_one_of_its_name(start):
    first = start("a", "t: Running")
    assert logged("start a")
    first.send_signal(signal.SIGINT)
    first.wait()
    shutil.rmtree("state/default/a")
    locked = Path("flow.yaml").read_text()
    write_workflow(step("t", SCRIPT))
    start("a", "t: Running")
    assert logged("start a", "start a")
    Path("flow.yaml").write_text(locked)
    start("b", "t: Running")
    assert logged("start a", "start a", "start b")
