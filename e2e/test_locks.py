"""Locks limit their holders across Workflows, through a kill of the operator and the deletion of a holder."""

import time

import pytest

from e2e.harness.specs import loop, step


@pytest.mark.slow
def test_two_slots_hold_across_a_kill(ns, log):
    lock = {"name": "db", "slots": 2}
    log.hold("a", "t0")
    runs = [ns.submit(step("a"), name="whole", lock=lock)]
    ns.await_started("a")
    runs.append(ns.submit(loop("t", 3, parallel=True, lock=lock), name="items"))
    ns.await_started("t0")
    runs.append(ns.submit(step("b", lock=lock, timeout="5s"), name="late"))
    runs[2].await_message("waiting for the lock db, held by items (t[0]), whole")
    ns.operator.kill()
    ns.operator.start()
    runs[2].annotate("retry", "only to see that the new leader is there")
    ns.assert_only_started("a", "t0")

    log.release("t0")
    for run in runs[1:]:
        run.await_phase("Succeeded")
    log.release("a")
    runs[0].ends("Succeeded")
    assert log.started() == ["a", "t0", "t1", "b", "t2"]
    assert log.peak() == 2


@pytest.mark.parametrize("operator", ["up", "away"])
def test_a_deleted_holder_keeps_the_lock_until_its_pod_has_stopped(ns, log, operator):
    lock, evidence = {"name": "db"}, [{"name": "evidence", "mountPath": "/evidence"}]
    stubborn = "trap '' TERM; touch /evidence/up; until [ -e /evidence/stop ]; do sleep 0.1; done"
    ns.submit(
        {"name": "a", "lock": lock, "run": {"command": ["sh", "-c", stubborn], "volumeMounts": evidence}}, name="a"
    )
    ns.until((log.folder / "up").exists, "the holder to start")
    waiter = ns.submit(step("b", lock=lock), name="b")
    waiter.await_message("held by a (a)")
    if operator == "away":
        ns.operator.stop()
    ns.call("DELETE", "workflows/a")
    if operator == "away":
        ns.operator.start()
    waiter.await_message("held by the deleted Workflow a (pod a-a-")
    time.sleep(1.5)
    assert log.started() == []
    (log.folder / "stop").touch()
    waiter.ends("Succeeded")
