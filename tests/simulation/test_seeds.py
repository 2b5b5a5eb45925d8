"""Runs a few hundred seeds of the simulation, and checks that a seed can be replayed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulation.scenario import Scenario, run_seeds
from tests.simulation.workflows import WORKER_SHAPES

FAULTS = (
    "broken log, crash, crash at an await, cut-off Lease, edit, failed program, freeze, handover, late event, "
    "lost reply, odd answer, outage, quota, refused request, relist, stale event, token, "
    "drain, deleted pod, collected pod, deleted Job, taken by the kubelet, reboot, dead node, rejected pod, twin pod, "
    "queue, preemption, sidecar, policy"
)


def test_promises_hold_under_every_fault():
    injected = run_seeds(288, Scenario)
    assert [fault for fault in FAULTS.split(", ") if not injected[fault]] == []


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(32594, id="a queue resumes a Job just before its stop"),
        pytest.param(44440, id="one decision gives up a result and resumes the run"),
        pytest.param(78489, id="two cancels each give up the same result"),
        pytest.param(94990, id="a stopped program exits with 0, and its pod is then deleted"),
    ],
)
def test_a_seed_that_has_found_a_fault(seed):
    Scenario(seed).run()


def test_promises_hold_for_workers():
    run_seeds(60, lambda seed: Scenario(seed, WORKER_SHAPES[seed % len(WORKER_SHAPES)]), "--workers")


def test_a_seed_replays_exactly_in_another_process():
    scenario = Scenario(seed := 19)
    scenario.run()
    replay = subprocess.run(
        [sys.executable, "-m", "tests.simulation", str(seed), "1"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "random"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert replay.stdout == "\n".join(scenario.world.trace_lines()) + "\n"
