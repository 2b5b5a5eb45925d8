"""Fixtures that run each of the runner's tests under dash, bash and busybox."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.runner.container import Container


@pytest.fixture(autouse=True, scope="session")
def no_signal_is_ignored():
    """Undoes the ignoring of INT, QUIT and HUP, which pytest may inherit as a background command.

    A container runtime starts its process with no signal ignored.
    """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGQUIT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(scope="module", params=["dash", "bash", "busybox"])
def image(request, tmp_path_factory):
    """The shell and the PATH that stand in for an image. With busybox, the tools on that PATH are busybox's too."""
    program = shutil.which(request.param)
    assert program, f"install {request.param}"
    tools = tmp_path_factory.mktemp("bin")
    if request.param == "busybox":
        subprocess.run([program, "--install", "-s", tools], check=True)
    else:
        (tools / "sh").symlink_to(program)
    return str(tools / "sh"), f"{tools}:{os.environ['PATH']}"


@pytest.fixture
def container(image, tmp_path):
    return Container(*image, tmp_path)
