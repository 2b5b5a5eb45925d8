"""The tap is tested between aiohttp's own parser and kopf's own reader, since it depends on both."""

import asyncio
import json
import re

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from kopf._cogs.clients.api import iter_jsonlines
from kubernetes.client import V1ObjectMeta

from kubeloop.controller.event_tap import Tap, tap_watches
from kubeloop.controller.read_coalescing import ReadCoalescer


def event(kind, version):
    return {"type": kind, "object": {"metadata": {"name": "é", "resourceVersion": str(version)}}}


def bookmark(version):
    return {"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": str(version)}}}


EVENTS = [event("ADDED", 1), event("MODIFIED", 2), event("DELETED", 3), {"type": "ERROR", "object": {"code": 410}}]


async def seen_by_kopf(path, receive, events=EVENTS, *, early=0, piece=7, **options):
    """The first `early` bytes arrive with the headers, and the rest in pieces."""
    content = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in events).encode()
    has_headers = asyncio.Event()

    async def serve(request):
        await (response := web.StreamResponse()).prepare(request)
        await response.write(content[:early])
        if early < len(content):
            await has_headers.wait()
        for at in range(early, len(content), piece):
            await response.write(content[at : at + piece])
        return response

    async def await_early_bytes(request, send):
        response = await send(request)
        if early >= len(content):
            await response.content.wait_eof()
        while response.content.total_bytes < min(early, len(content)):
            await asyncio.sleep(0.001)
        return response

    app = web.Application()
    app.router.add_get("/{plural}", serve)
    middlewares = [tap_watches({"pods": Tap(receive, **options)}), await_early_bytes]
    async with TestServer(app) as server, aiohttp.ClientSession(middlewares=middlewares) as session:
        response = await session.get(server.make_url(path))
        has_headers.set()
        return [json.loads(line) async for line in iter_jsonlines(response.content)]


@pytest.mark.parametrize("early", [0, 20, 100])
@pytest.mark.parametrize("piece", [1, 7])
async def test_changes_are_taken_out_and_kopf_keeps_its_place(early, piece):
    received = []
    seen = await seen_by_kopf("/pods?watch=true", received.append, early=early, piece=piece)
    assert seen == [bookmark(1), *EVENTS[2:]]
    assert received == [each["object"] for each in EVENTS[:2]]


async def test_no_bookmark_takes_kopf_back_before_an_event_that_it_has_seen():
    assert await seen_by_kopf("/pods?watch=true", lambda pod: None, piece=10_000) == EVENTS[2:]


async def test_a_watch_that_has_already_ended_goes_to_kopf_whole():
    assert await seen_by_kopf("/pods?watch=true", pytest.fail, early=10_000) == EVENTS


async def test_a_line_that_is_no_event_goes_to_kopf():
    assert await seen_by_kopf("/pods?watch=true", pytest.fail, [{"kind": "Status"}]) == [{"kind": "Status"}]


async def test_a_watch_that_ends_resumes_after_its_last_change():
    changes = [event("MODIFIED", version) for version in (1, 2, 3)]
    assert await seen_by_kopf("/pods?watch=true", lambda pod: None, changes) == [bookmark(1), bookmark(3)]


@pytest.mark.parametrize("is_needed", [False, True])
async def test_managed_fields_alone_are_left_out_unless_they_are_needed(is_needed):
    names = (name for name in V1ObjectMeta().to_dict() if name != "self_link")
    metadata = {re.sub("_(.)", lambda found: found[1].upper(), name): "1" for name in names}
    pod, received = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"a": 1}, "status": {"b": 2}}, []
    await seen_by_kopf(
        "/pods?watch=true", received.append, [{"type": "ADDED", "object": pod}], needs_managed_fields=is_needed
    )
    if not is_needed:
        del metadata["managedFields"]
    assert received == [pod]


async def test_reads_are_held_only_after_a_whole_event_and_released_when_the_watch_ends(monkeypatch):
    calls = []
    for name in ("hold", "release"):
        monkeypatch.setattr(ReadCoalescer, name, lambda _, name=name: calls.append(name))
    await seen_by_kopf("/pods?watch=true", lambda pod: None, piece=1)
    assert calls == ["hold"] * len(EVENTS) + ["release"]


async def test_other_requests_are_left_alone():
    received = []
    for path in ("/pods", "/workflows?watch=true"):
        assert await seen_by_kopf(path, received.append) == EVENTS
    assert received == []


async def test_an_error_in_the_receiver_does_not_end_the_watch():
    assert await seen_by_kopf("/pods?watch=true", lambda pod: pod["spec"]) == EVENTS
