"""Workers with --local: the manual's programs, and a run that is killed."""

import re
from pathlib import Path

import pytest
import yaml

from tests.cli.conftest import step, write_workflow
from tests.runner.worker_table import PRELUDE

PAGE = (Path(__file__).parents[2] / "docs/workers.md").read_text()
PLAIN = yaml.safe_load(re.search(r"```yaml\n(.*?)```", PAGE, re.S)[1])["steps"][0]["run"]["script"]
BATCHING, ASYNC = (f"#!/usr/bin/env python3\n{code}" for code in re.findall(r"```python\n(.*?)```", PAGE, re.S))


def write_workers(script, count, **fields):
    loop = {"forEach": {"range": {"stop": count}}, "parallel": True, "maxConcurrent": 1}
    write_workflow(step("t", script, run={"worker": True}, **loop, **fields))


def outputs(local):
    return [result["output"] for result in local("results", "flow", "t", "-o", "json").json()]


@pytest.mark.parametrize("script", [PLAIN, BATCHING, ASYNC], ids=["plain", "batching", "async"])
def test_the_workers_in_the_manual(local, script):
    write_workers(script, 1500)
    assert local("run", "flow.yaml").code == 0
    assert outputs(local) == [n * n for n in range(1500)]


def test_replies_outlast_a_killed_run(local, background):
    stalls = "[ $i != 2 ] || [ -e again ] || { touch again; sleep 600; }"
    write_workers(PRELUDE + f"one() {{ echo $i >>ran; {stalls}; plain; }}; each one", 4, itemsPerJob=4)
    process = background("2/4")
    process.kill()
    process.wait()
    Path("again").touch()
    assert local("run", "flow.yaml").code == 0
    assert outputs(local) == [0, 1, 2, 3]
    assert [Path("ran").read_text().split().count(index) for index in "013"] == [1, 1, 1]
