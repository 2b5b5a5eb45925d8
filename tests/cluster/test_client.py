"""ClusterClient, which the commands use, against the simulated API server."""

import asyncio

import pytest

from kubeloop.api.constants import API_VERSION
from kubeloop.client import control
from kubeloop.cluster.http import api
from kubeloop.cluster.http.api import ApiError
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import TransientError
from tests.cluster.runs import ended, inject_error, loop, names, running, start, wait_for_message
from tests.simulation.server import USER
from tests.simulation.store import NAME
from tests.simulation.workflows import step


def manifest(spec, kind="Workflow", api_version=API_VERSION, **metadata):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": NAME, **metadata}, "spec": spec}


async def test_applying_replaces_the_spec_and_keeps_what_others_have_set(world):
    await world.client.apply(manifest({"image": "a", "maxJobs": 1}, labels={"one": "1"}))
    await world.client.patch(NAME, {"suspend": True}, {"note": "kept"})
    applied = await world.client.apply(manifest({"image": "b"}, labels={"two": "2"}))
    assert applied == await world.client.get(NAME) == await world.client.apply(manifest({"image": "b"}))
    assert applied["spec"] == {"image": "b", "suspend": True}
    assert applied["metadata"]["labels"] == {"one": "1", "two": "2"}
    assert applied["metadata"]["annotations"] == {"note": "kept"}
    assert (await world.client.apply(manifest({"suspend": False})))["spec"] == {"suspend": False}


async def test_applying_tries_again_after_a_conflict(world):
    world.submit({})
    handle, edits = world.server.handle, [1, 2]

    def racing(request):
        if request.method == "PUT" and edits:
            world.edit({"metadata": {"labels": {"racer": str(edits.pop())}}})
        return handle(request)

    world.server.handle = racing
    applied = await world.client.apply(manifest({"image": "b"}))
    assert (applied["spec"], applied["metadata"]["labels"]) == ({"image": "b"}, {"racer": "1"})


@pytest.mark.parametrize("code", [409, 422])
async def test_a_lasting_refusal_is_passed_on(world, code):
    inject_error(world, "POST", "/workflows", code, message="no good")
    with pytest.raises(ApiError, match="no good"):
        await world.client.apply(manifest({}))


async def test_other_kinds_are_applied_where_they_belong(world):
    await world.client.apply(manifest({}, "ConfigMap", "v1"))
    await world.client.apply(manifest({}, "Namespace", "v1"))
    assert world.server.find("configmaps", NAME) and world.server.find("namespaces", NAME, namespace=None)
    with pytest.raises(TransientError, match="this cluster has no kind Gadget in v1"):
        await world.client.apply(manifest({}, "Gadget", "v1"))


async def test_missing_crds_are_told_from_a_missing_workflow(world):
    world.submit({})
    with pytest.raises(InputError, match=f"no Workflow flaw in the namespace team .did you mean {NAME}"):
        await control.workflow_named(world.client, "flaw")
    del world.server.kinds[API_VERSION]
    for ask in (world.client.get("flaw"), world.client.workflows(False), world.client.apply(manifest({}))):
        with pytest.raises(TransientError, match="CRDs are not installed"):
            await ask


async def test_a_list_is_read_in_chunks_from_one_namespace_or_all(world, monkeypatch):
    monkeypatch.setattr(api, "_LIST_CHUNK", 2)
    for name in "abcde":
        world.submit({}, name)
    world.server.create("workflows", manifest({}), "zoo")
    assert [found["metadata"]["name"] for found in await world.client.workflows(False)] == list("abcde")
    assert len(await world.client.workflows(True)) == 6


@pytest.mark.parametrize(("name", "waits"), [(NAME, 2), ("other", 30)])
async def test_waiting_for_a_change_ends_with_one_or_at_its_deadline(world, name, waits):
    workflow, began = world.submit({}), world.loop.now
    world.submit({}, "other")
    world.loop.later(2, world.server.patch, "workflows", name, {"spec": {"suspend": True}})
    await world.client.wait_for_change(workflow, 30)
    assert round(world.loop.now - began) == waits


@pytest.mark.parametrize("reply", [ApiError(403, "Forbidden", "no"), b'{"type":"ERROR","object":{"code":410}}', None])
async def test_without_a_watch_the_caller_is_kept_from_spinning(world, reply):
    async def stream(request):
        if isinstance(reply, Exception):
            raise reply
        if reply:
            yield reply

    world.server.stream, began = stream, world.loop.now
    await world.client.wait_for_change(world.submit({}), 30)
    assert round(world.loop.now - began) == 30


async def test_a_workflow_that_no_operator_has_seen_is_told_so(world):
    workflow = world.submit({"image": "work:1", "steps": [step("one")]})
    assert "kubeloop operator -n team" in await world.client.why_unattended(workflow)
    world.start_operator()
    await ended(world)
    assert await world.client.why_unattended(world.workflow) is None


async def test_an_answer_carries_its_users_name_and_goes_with_the_workflow(world):
    schema = {"type": "integer"}
    start(world, {"name": "ask", "wait": {"for": "tool-input", "schema": schema, "data": "x" * 5000}})
    await wait_for_message(world, "awaiting")
    (wait,) = await control.open_waits(world.client, world.workflow)
    assert (wait["schema"], wait["data"]) == (schema, "x" * 5000)
    for data, phase in (("one", "Refused"), (1, "Accepted")):
        verdict = await control.answer(
            world.client, world.workflow, {"id": wait["id"]}, reject=False, data=data, comment=""
        )
        assert verdict["phase"] == phase
    await ended(world)
    assert world.status["interruptions"][0]["by"] == USER
    world.server.delete("workflows", NAME)
    await asyncio.sleep(1)
    assert names(world, "answers") == []
    assert await world.client.answer_status({}, "gone") == {}


async def test_programs_are_listed_oldest_first_with_their_logs(world):
    blocked = step("blocked", needs=[])
    blocked["run"]["image"] = "absent"
    world.kubelet.missing_images.add("absent")
    start(world, loop(2, size=3000, seconds=2), blocked)
    await running(world, "each[1]")
    first, second = await world.client.log_sources(world.workflow)
    assert [(each.path, each.run, each.running, each.failed) for each in (first, second)] == [
        ("each[0]", 1, False, False),
        ("each[1]", 1, True, False),
    ]
    log = b"".join([chunk async for chunk in world.client.log(world.workflow, first, follow=False)])
    assert log == world.checker.started[0].container.stdout + b"\n"
