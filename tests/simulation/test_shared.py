"""Runs seeds with several Workflows at once, and shows that their checks can fail."""

import pytest

from kubeloop.cluster.locks import NamespaceLocks
from kubeloop.controller.schedules import Schedules
from kubeloop.reconcile.lock_table import Requester
from tests.simulation import shared
from tests.simulation.clock import Violation
from tests.simulation.fault_rates import FaultRates
from tests.simulation.scenario import run_seeds
from tests.simulation.shared import SharedScenario

SEEN = "crash, freeze, lost reply, outage, lost pod, delete, cancel, retry, suspend, expiry, deadlock, missed time"


def test_locks_schedules_and_expiry_hold_under_every_fault():
    injected = run_seeds(60, SharedScenario, "--shared")
    assert [fault for fault in SEEN.split(", ") if not injected[fault]] == []


def a_new_leader_does_not_read_the_holders(patch):
    async def skip(self):
        self._is_loaded = True

    patch(NamespaceLocks, "_read_holders", skip)


def a_deletion_releases_a_lock_at_once(patch):
    def release(self, uid, late_create_seconds=0):
        self._file(uid, Requester("", []))
        self._publish()

    patch(NamespaceLocks, "on_workflow_deleted", release)
    patch(NamespaceLocks, "on_ownerless", lambda self, found: None)


def a_workflow_runs_before_it_is_admitted(patch):
    patch(Schedules, "_is_admitted", lambda self, workflow: True)


@pytest.mark.parametrize(
    ("break_rule", "make", "fault_rates", "kind"),
    [
        (
            a_new_leader_does_not_read_the_holders,
            shared.locks,
            FaultRates(crash=0.15, lag=0.5, long_program=0.5),
            "lock",
        ),
        (a_deletion_releases_a_lock_at_once, shared.locks, FaultRates(token=0.5, long_program=0.5), "lock"),
        (a_workflow_runs_before_it_is_admitted, shared.schedule, FaultRates(freeze=0.15), "schedule"),
    ],
    ids=lambda value: value.__name__ if callable(value) else "",
)
def test_a_broken_rule_is_caught(monkeypatch, break_rule, make, fault_rates, kind):
    def is_caught(seed):
        try:
            SharedScenario(seed, make, fault_rates).run()
        except Violation as violation:
            return str(violation).startswith(f"{kind}:")
        return False

    with monkeypatch.context() as broken:
        break_rule(broken.setattr)
        seed = next(filter(is_caught, range(100)), None)
    assert seed is not None
    SharedScenario(seed, make, fault_rates).run()  # The same seed passes now, so the broken rule was the cause.
