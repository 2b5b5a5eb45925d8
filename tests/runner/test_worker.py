"""Runs the table of workers under each shell and with --local, and checks how replies come back."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tests.engine.driver import Driver
from tests.runner.container import as_shown
from tests.runner.test_conformance import KUBELOOP
from tests.runner.worker_table import ROWS, TIMED_ROWS, Row, as_steps, differences, for_one


def test_as_jobs(container):
    def observe(launch):
        own = replace(container, folder=container.folder / launch.job)
        own.run(launch)
        return own.worker_observation(launch.job)

    driver = Driver(*as_steps(ROWS), onFailure="finish")
    with ThreadPoolExecutor(8) as pool:
        while launches := [driver.launch(path) for path in driver.running]:
            driver.jobs |= zip((launch.job for launch in launches), pool.map(observe, launches), strict=True)
            driver.settle()
    assert differences(ROWS, driver.status, lambda name: driver.read(name, "results")) == {}


def test_replies_that_the_log_has_lost_come_back_at_the_exit(container):
    driver = Driver(*as_steps({"t": Row("echo printed; " + for_one('say "\\"output\\": [$(seq -s , 9000)]"'))}))
    container.run(launch := driver.launches[0])
    assert as_shown(container.log) == b"printed\n"
    lines = container.log.splitlines(keepends=True)
    container.log = b"".join(lines[:3] + lines[5:])
    driver.observe(launch.path, container.worker_observation(launch.job))
    assert (driver.read("t"), len(driver.launches)) == ([0, list(range(1, 9001)), 2, 3], 1)
    assert "warnings" not in driver.status


def test_with_local(tmp_path):
    def kubeloop(*words):
        env = os.environ | {"KUBELOOP_STATE_DIR": str(tmp_path / "state")}
        return subprocess.run([KUBELOOP, *words, "--local"], cwd=tmp_path, env=env, capture_output=True).stdout

    rows = ROWS | TIMED_ROWS
    manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": "flow"}}
    (tmp_path / "flow.yaml").write_text(
        json.dumps(manifest | {"spec": {"steps": as_steps(rows), "onFailure": "finish"}})
    )
    kubeloop("run", "flow.yaml")
    status = json.loads(kubeloop("status", "flow", "-o", "json"))
    assert differences(rows, status, lambda name: json.loads(kubeloop("results", "flow", name, "-o", "json"))) == {}
    assert b"why" in kubeloop("logs", "flow", "crashes-on-one", "--item", "1", "--failed")
