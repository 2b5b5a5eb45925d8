"""State or a page that cannot be read stops the run. Status names the damage, and the operator never guesses."""

import asyncio
import base64
import zlib

import pytest

from kubeloop.cluster import pages
from kubeloop.engine.state.model import FORMAT
from kubeloop.reconcile import state_codec
from tests.cluster.runs import (
    condition,
    ended,
    loop,
    names,
    restart_operator,
    running,
    start,
    started,
    wait_for_message,
)
from tests.simulation.store import NAME
from tests.simulation.workflows import step


async def stopped_midway(world):
    """Starts a run whose last step needs a page, and stops the operator before that step."""
    pause = {"name": "pause", "wait": {"duration": "5s"}}
    start(world, step("big", size=9000), pause, step("use", files="<% steps.big.output %>"))
    await wait_for_message(world, "sleeping")
    world.stop_operators()


def page_of_output(world):
    def holds_output(found):
        return b"$$$$" in zlib.decompress(base64.b64decode(found["binaryData"]["part"]))

    return next(filter(holds_output, world.server.all("configmaps")))


def page_of_state(world):
    return next(
        page for page in world.server.all("configmaps") if world.status["state"][3:] in page["metadata"]["name"]
    )


@pytest.mark.parametrize("page_of", [page_of_output, page_of_state])
@pytest.mark.parametrize(
    ("data", "verdict"),
    [(None, "missing"), ({}, "damaged"), ({"part": b"noise"}, "damaged"), ({"part": zlib.compress(b"{}")}, "damaged")],
    ids=["deleted", "emptied", "not compressed", "other content"],
)
async def test_a_bad_page_stops_the_run_until_it_is_restored(world, monkeypatch, page_of, data, verdict):
    monkeypatch.setattr(state_codec, "INLINE_BYTES", 0)
    await stopped_midway(world)
    page = page_of(world)
    name, state, before = page["metadata"]["name"], world.status["state"], names(world, "configmaps")
    world.server.delete("configmaps", name)
    if data is not None:
        encoded = {key: base64.b64encode(value).decode() for key, value in data.items()}
        world.server.create("configmaps", page | {"binaryData": encoded})

    world.start_operator()
    await wait_for_message(world, f" is {verdict}", 30)
    await asyncio.sleep(100)
    assert "-".join(name.split("-")[-2:]) in world.status["message"]
    assert (condition(world, "Stalled")["status"], condition(world, "Stalled")["reason"]) == ("True", "DamagedState")
    assert world.status["state"] == state
    assert started(world) == ["big"]
    assert len(names(world, "configmaps")) == len(before) - (data is None)

    if data is not None:
        world.server.delete("configmaps", name)
    world.server.create("configmaps", page)
    assert await ended(world) == "Succeeded"
    assert started(world) == ["big", "use"]
    assert condition(world, "Stalled")["status"] == "False"


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (f"{FORMAT + 1}:anything", f"format {FORMAT + 1}, and this kubeloop reads up to {FORMAT}"),
        (f"{FORMAT + 1}:@s0-page", "upgrade kubeloop"),
        (f"{FORMAT}:!!!", "status.state is damaged"),
        (f"{FORMAT}:{base64.b64encode(zlib.compress(b'[1]')).decode()}", "status.state is damaged"),
        ("no format at all", "status.state is damaged"),
    ],
)
async def test_state_that_cannot_be_read_is_left_untouched(world, state, words):
    start(world, loop(size=9000), keepJobs={"succeeded": 0, "failed": 0})
    await running(world, "each[1]")
    await asyncio.sleep(1.5)
    world.stop_operators()
    await asyncio.sleep(1)
    world.server.patch("workflows", NAME, {"status": {"state": state}})
    before = (names(world, "jobs"), names(world, "configmaps"), world.status["steps"])

    world.start_operator()
    await wait_for_message(world, words, 30)
    world.set_token("restart")
    await asyncio.sleep(100)
    assert world.status["state"] == state
    assert (names(world, "jobs"), names(world, "configmaps"), world.status["steps"]) == before


@pytest.mark.parametrize("size", [0, 99, 100, 101, 300])
async def test_a_page_comes_back_whole_from_its_parts(world, monkeypatch, size):
    monkeypatch.setattr(pages, "PART_BYTES", 100)
    owner = pages.Identity(NAME, "team", world.submit({})["metadata"]["uid"])
    api, blob = pages.Api(world.server), world.random.randbytes(size)
    await pages.Pages(api, owner, world.loop.time, 1).write("page", blob)
    assert await pages.read_page(api, owner, "page") == blob

    world.server.delete("configmaps", names(world, "configmaps")[-1])
    assert await pages.read_page(api, owner, "page") is None


async def test_an_idle_workflow_is_not_written_after_a_restart(world):
    start(world, loop())
    await ended(world)
    before = world.workflow
    await restart_operator(world)
    await asyncio.sleep(100)
    assert world.workflow is before
