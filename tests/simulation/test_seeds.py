"""Runs a few hundred seeds of the simulation, and checks that a seed can be replayed."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

from tests.simulation.scenario import Scenario
from tests.simulation.workflows import WORKER_SHAPES

FAULTS = (
    "broken log, crash, crash at an await, cut-off Lease, edit, failed program, freeze, handover, late event, "
    "lost reply, odd answer, outage, quota, refused request, relist, stale event, token, "
    "drain, deleted pod, collected pod, deleted Job, taken by the kubelet, reboot, dead node, rejected pod, twin pod, "
    "queue, preemption, sidecar, policy"
)


def test_promises_hold_under_every_fault():
    injected = Counter()
    for seed in range(288):
        scenario = Scenario(seed)
        try:
            scenario.run()
        except Exception as error:
            error.add_note(f"to see what happened: python -m tests.simulation {seed} 1")
            raise
        injected += scenario.world.counts
    assert [fault for fault in FAULTS.split(", ") if not injected[fault]] == []


def test_promises_hold_for_workers():
    for seed in range(60):
        try:
            Scenario(seed, WORKER_SHAPES[seed % len(WORKER_SHAPES)]).run()
        except Exception as error:
            error.add_note(f"to see what happened: python -m tests.simulation {seed} 1 --workers")
            raise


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
