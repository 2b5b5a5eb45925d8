"""Runs the conformance table as plain processes, as Jobs, in a pack and with --local, under each shell."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from kubeloop.programs.pack_log import PackLog
from tests.engine.driver import Driver
from tests.runner.table import COMMANDS, ROWS, VARIABLES, as_step, differences

KUBELOOP = Path(sys.executable).with_name("kubeloop")


def as_a_plain_container_would(command, path):
    """Runs the command without the runner, kills what it leaves behind, and returns its stdout and exit code."""
    env = {"PATH": path} | VARIABLES
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=env, start_new_session=True, **streams) as process:
        chunks = []
        os.set_blocking(process.stdout.fileno(), False)
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.02)
            chunks.append(process.stdout.read() or b"")
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    return b"".join(chunks).decode().removesuffix("\n"), process.returncode


def test_the_table_says_what_a_plain_process_does(image):
    for name, row in ROWS.items():
        try:
            stdout, code = as_a_plain_container_would(row.command, image[1])
        except OSError:
            assert row.error.startswith("cannot start"), name
        else:
            assert (f"exit code {code}" if code else "") == row.error, name
            assert code or row.differs_in_a_plain_container or stdout == row.output, name


def test_as_jobs(container):
    driver = Driver(as_step(), params={"rows": COMMANDS})
    containers = [replace(container, folder=container.folder / launch.job) for launch in driver.launches]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda each, launch: each.run(launch), containers, driver.launches))
    for each, launch in zip(containers, driver.launches, strict=True):
        driver.observe(launch.path, each.observation)
    logs = [each.log.decode() for each in containers]
    assert differences(driver.read("t", "results"), driver.status["warnings"], logs.__getitem__) == {}


def test_in_a_pack(container):
    driver = Driver(as_step(itemsPerJob=99), params={"rows": COMMANDS})
    (launch,) = driver.launches
    container.run(launch)
    driver.observe(launch.path, container.pack_observation(launch.job))
    log, logs = PackLog(launch.job), [""] * len(ROWS)
    for text, _ in map(log.read, container.log.split(b"\n")[:-1]):
        if text is not None:
            logs[log.index] += f"{text.decode()}\n"
    assert differences(driver.read("t", "results"), driver.status["warnings"], logs.__getitem__) == {}


def test_with_local(image, tmp_path):
    def kubeloop(*words):
        env = os.environ | {"PATH": image[1], "KUBELOOP_STATE_DIR": str(tmp_path / "state")}
        # A shell starts kubeloop in the background, and so with INT and QUIT ignored.
        command = ["/bin/sh", "-c", '"$@" & wait $!', "sh", KUBELOOP, *words, "--local"]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True).stdout

    manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": "flow"}}
    spec = {"params": {"rows": COMMANDS}, "steps": [as_step()]}
    (tmp_path / "flow.yaml").write_text(json.dumps(manifest | {"spec": spec}))
    kubeloop("run", "flow.yaml")
    results = json.loads(kubeloop("results", "flow", "t", "-o", "json"))
    warnings = json.loads((tmp_path / "state/default/flow/status.json").read_text())["warnings"]
    assert differences(results, warnings, lambda index: kubeloop("logs", "flow", "t", "--item", str(index))) == {}
