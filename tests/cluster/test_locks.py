"""Locks in the simulated cluster: across a change of leader, and when a holder is deleted."""

import asyncio

import pytest

from tests.cluster.runs import inject_error, restart_operator


class Holders:
    """Submits Workflows that each hold the lock db while one long program runs."""

    def __init__(self, world):
        self.world, self.containers = world, {}
        world.checker.close()
        world.kubelet.program = self._play
        world.start_operator()

    def _play(self, container):
        self.containers[container.env["KUBELOOP_WORKFLOW"]] = container
        return 300, 0

    async def submit(self, name):
        step = {"name": "t", "lock": {"name": "db"}, "run": {"command": ["work"]}}
        self.world.submit({"image": "work:1", "steps": [step]}, name)
        await asyncio.sleep(5)

    def message(self, name):
        return self.world.server.get("workflows", name)["status"].get("message", "")

    def pod_of(self, name):
        return self.containers[name].pod["metadata"]["name"]


@pytest.fixture
def holders(world):
    return Holders(world)


async def test_holders_and_the_order_of_waiters_outlast_a_crash(world, holders):
    for name in "cba":
        await holders.submit(name)
    await restart_operator(world)
    await asyncio.sleep(2)
    assert holders.message("a") == "t: waiting for the lock db, held by c (t)"
    await world.until(lambda: len(holders.containers) == 3, 1000)
    assert list(holders.containers) == ["c", "b", "a"]
    assert 0 < holders.containers["b"].started_at - holders.containers["c"].ended_at < 1


@pytest.mark.parametrize("is_away", [False, True], ids=["operator up", "operator away"])
async def test_a_deleted_holder_keeps_the_lock_until_its_pod_has_stopped(world, holders, is_away):
    for name in "ab":
        await holders.submit(name)
    world.kubelet.ignore(holders.containers["a"].pod)  # It does not stop when it is deleted.
    if is_away:
        world.stop_operators()
    world.server.delete("workflows", "a")
    world.start_operator()
    await asyncio.sleep(100)
    assert (
        holders.message("b")
        == f"t: waiting for the lock db, held by the deleted Workflow a (pod {holders.pod_of('a')})"
    )
    assert list(holders.containers) == ["a"]
    world.server.delete("pods", holders.pod_of("a"), force=True)
    await world.until(lambda: "b" in holders.containers, 1.5)


async def test_a_holder_whose_state_is_damaged_keeps_the_lock(world, holders):
    await holders.submit("a")
    world.stop_operators()
    world.server.patch("workflows", "a", {"status": {"state": "2:damaged"}})
    world.start_operator()
    await holders.submit("b")
    await asyncio.sleep(30)
    assert holders.message("b") == "t: waiting for the lock db, held by a (t)"
    world.server.delete("workflows", "a")
    await world.until(lambda: "b" in holders.containers, 10)


async def test_nothing_is_granted_until_the_holders_have_been_read(world, holders):
    heal = inject_error(world, "GET", "/pods")
    await holders.submit("a")
    assert holders.message("a") == "t: waiting for the lock db: cannot read who holds it: it is broken"
    heal()
    await world.until(lambda: "a" in holders.containers, 5)


async def test_a_hand_over_does_not_rewrite_a_long_queue_at_once(world, holders):
    for number in range(30):
        await holders.submit(f"w{number:02}")
    await world.until(lambda: "w01" in holders.containers, 400)
    await asyncio.sleep(3)
    assert sum("held by w01" in holders.message(f"w{number:02}") for number in range(2, 30)) == 10
    await asyncio.sleep(20)
    assert all("held by w01" in holders.message(f"w{number:02}") for number in range(2, 30))
