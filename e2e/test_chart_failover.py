"""In mid-run the standby takes over in time, and each item runs once."""

import time

import pytest

from e2e.harness.release import Signaller, release  # noqa: F401
from e2e.harness.specs import loop, tags

# ruff: noqa: F811  (`release` is a fixture)
pytestmark = pytest.mark.no_operator

ITEMS = 5


def submit(ns):
    ns.log.hold(*tags("t", ITEMS))
    run = ns.submit(loop("t", ITEMS, 'echo "$LOOP_INDEX"', output="json", parallel=True, maxConcurrent=1))
    ns.await_started("t0")
    return run


def assert_each_ran_once(ns, run):
    ns.log.release_all()
    run.ends("Succeeded")
    assert sorted(ns.log.started()) == tags("t", ITEMS)
    assert ns.log.signalled() == []
    assert len(ns.list("jobs")) == ITEMS
    assert run.outputs("t") == list(range(ITEMS))


@pytest.mark.alone
def test_the_standby_takes_over_after_a_deletion_and_after_a_kill(ns, log, release):
    release.install(replicaCount=2)
    signaller = Signaller(release)
    run = submit(ns)

    def takeover(disrupt, item):
        """The seconds until another operator holds the Lease, and until that operator has created a Job."""
        old, began = release.holder(), time.monotonic()
        disrupt()
        ns.until(lambda: release.holder() != old, "the leader to lose the Lease")
        log.release(f"t{item}")  # The item ends only now, so that the new leader creates the next Job.
        ns.until(release.holder, "a new leader")
        leading = time.monotonic() - began
        ns.until(lambda: len(ns.list("jobs")) == item + 2, "the next Job")
        return leading, time.monotonic() - began

    leader = release.leader()
    deleted = takeover(lambda: ns.call("DELETE", f"pods/{leader}"), 0)

    ns.await_started("t1")
    ns.kubectl("rollout", "status", f"deployment/{release.name}", "--timeout=2m")
    processes = signaller.processes_of(release.leader())
    killed = takeover(lambda: signaller.send("KILL", processes), 1)

    for what, (leading, working) in {"deletion": deleted, "kill -9": killed}.items():
        print(f"measured: after {what}, the Lease in {leading:.1f} s and the next Job in {working:.1f} s")
    assert deleted[0] < 5
    assert deleted[1] < 10  # This time includes the wait for a container to exit.
    assert killed[1] < 25
    assert_each_ran_once(ns, run)


@pytest.mark.slow
def test_a_leader_frozen_past_its_lease_does_no_harm(ns, log, release):
    # The liveness probe must not kill the frozen leader before it is thawed.
    release.install(replicaCount=2, lease={"seconds": 8}, livenessProbe={"failureThreshold": 100})
    signaller = Signaller(release)
    run = submit(ns)
    frozen = release.leader()
    processes = signaller.processes_of(frozen)

    def status_of_frozen():
        return release.pods()[frozen]["status"]["containerStatuses"][0]

    restarts = status_of_frozen()["restartCount"]
    signaller.send("STOP", processes)
    try:
        log.release("t0", "t1")  # The frozen leader will wake to find that t0 has ended, and that t1 is due.
        run.await_items("t", succeeded=2)
        ns.await_started("t2")
    finally:
        signaller.send("CONT", processes)

    ns.until(lambda: status_of_frozen()["restartCount"] > restarts, "the thawed leader to exit")
    assert "another operator has taken the Lease" in release.log(frozen, previous="true")
    ns.assert_only_started("t0", "t1", "t2")
    assert run.status()["steps"]["t"]["items"]["succeeded"] == 2
    assert_each_ran_once(ns, run)
