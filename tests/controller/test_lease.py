"""Leader election, on the simulated API server."""

import asyncio

import pytest

from kubeloop.cluster.http.api import Api
from kubeloop.controller.lease import Lease
from kubeloop.reconcile.backend import TransientError
from tests.cluster.runs import inject_error
from tests.simulation.store import NAMESPACE


def lease(world, holder, seconds=10, clock=None):
    return Lease(Api(world.server), NAMESPACE, "kubeloop", holder, seconds, clock or world.loop.time)


async def leading(world, holder, **options):
    """Acquires the Lease, and returns it with the task that renews it."""
    held = lease(world, holder, **options)
    await held.acquire()
    return held, asyncio.create_task(held.keep())


async def test_a_lease_that_is_renewed_is_never_taken(world):
    first, _ = await leading(world, "first")
    second = lease(world, "second", clock=lambda: world.loop.time() + 3600)  # The operators' clocks need not agree.
    waiting = asyncio.create_task(second.acquire())
    await asyncio.sleep(100)
    assert (world.leader, first.is_held, second.is_held, waiting.done()) == ("first", True, False, False)
    first.check()
    with pytest.raises(TransientError, match="writes nothing"):
        second.check()


@pytest.mark.parametrize(("ours", "theirs"), [(10, 10), (30, 5), (5, 30)])
async def test_the_holder_stops_acting_before_another_may_take_over(world, ours, theirs):
    first, began = lease(world, "first", ours), world.loop.now
    await first.acquire()
    waiting = asyncio.create_task(lease(world, "second", theirs).acquire())
    await world.until(lambda: not first.is_held)
    assert world.leader == "first"
    await waiting
    assert ours <= world.loop.now - began < ours + 2
    assert world.server.get("leases", "kubeloop")["spec"]["leaseTransitions"] == 1


async def test_of_many_that_wait_only_one_wins(world):
    await lease(world, "dead").acquire()
    rivals = [asyncio.create_task(leading(world, name)) for name in "abc"]
    await asyncio.sleep(60)
    assert sum(rival.done() for rival in rivals) == 1


async def test_a_released_lease_is_taken_at_once(world):
    first, keeping = await leading(world, "first")
    keeping.cancel()
    await first.release()
    began = world.loop.now
    await lease(world, "second").acquire()
    assert (first.is_held, world.leader) == (False, "second")
    assert world.loop.now - began < 0.1


async def test_only_the_holder_releases_it(world):
    await lease(world, "first").release()
    await lease(world, "first").acquire()
    await lease(world, "second").release()
    assert world.leader == "first"


async def test_release_gives_up_if_the_server_is_down(world):
    first = lease(world, "first")
    await first.acquire()
    inject_error(world, "PUT", "/leases")
    await first.release()
    assert (first.is_held, world.leader) == (False, "first")


@pytest.mark.parametrize("lands", [False, True], ids=["requests fail", "replies are lost"])
async def test_through_an_outage_it_stops_acting_and_goes_on_trying(world, lands):
    first, keeping = await leading(world, "first")
    stop_interfering = inject_error(world, "PUT", "/leases", 504, lands=lands)
    await asyncio.sleep(90)
    assert (first.is_held, keeping.done()) == (False, False)
    stop_interfering()
    await asyncio.sleep(3)
    assert first.is_held


async def test_a_create_whose_reply_was_lost_is_recognised(world):
    inject_error(world, "POST", "/leases", 504, lands=True)
    first, began = lease(world, "first"), world.loop.now
    await first.acquire()
    assert first.is_held
    assert world.loop.now - began < 2


@pytest.mark.parametrize(
    "lose",
    [
        lambda server: server.patch("leases", "kubeloop", {"spec": {"holderIdentity": "second"}}),
        lambda server: server.delete("leases", "kubeloop"),
    ],
    ids=["taken", "deleted"],
)
async def test_keeping_ends_once_it_is_no_longer_ours(world, lose):
    first, keeping = await leading(world, "first")
    lose(world.server)
    await asyncio.sleep(3)
    assert (first.is_held, keeping.done()) == (False, True)


async def test_the_deadline_counts_from_before_the_request(world):
    async def slowly(request):
        reply = world.server.handle(request)
        await asyncio.sleep(9 * (request.method != "GET"))
        return reply

    world.server.send = slowly
    first = lease(world, "first")
    await first.acquire()
    assert not first.is_held
