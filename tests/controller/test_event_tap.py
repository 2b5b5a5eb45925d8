"""The tap is tested under kopf's own reader, since it depends on how kopf reads a watch."""

import json

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer
from kopf._cogs.clients.api import iter_jsonlines

from kubeloop.controller.event_tap import tap_watches


def event(kind, version):
    return {"type": kind, "object": {"metadata": {"name": "é", "resourceVersion": str(version)}}}


def bookmark(version):
    return {"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": str(version)}}}


EVENTS = [event("ADDED", 1), event("MODIFIED", 2), event("DELETED", 3), {"type": "ERROR", "object": {"code": 410}}]


async def seen_by_kopf(path, receive):
    async def serve(request):
        await (response := web.StreamResponse()).prepare(request)
        await response.write("".join(json.dumps(each, ensure_ascii=False) + "\n" for each in EVENTS).encode())
        return response

    app = web.Application()
    app.router.add_get("/{plural}", serve)
    async with (
        TestServer(app) as server,
        aiohttp.ClientSession(middlewares=[tap_watches({"pods": receive})]) as session,
    ):
        response = await session.get(server.make_url(path))
        return [json.loads(line) async for line in iter_jsonlines(response.content, chunk_size=7)]


async def test_changes_are_taken_out_and_kopf_keeps_its_place():
    received = []
    assert await seen_by_kopf("/pods?watch=true", received.append) == [bookmark(1), bookmark(2), *EVENTS[2:]]
    assert received == [each["object"] for each in EVENTS[:2]]


async def test_other_requests_are_left_alone():
    received = []
    for path in ("/pods", "/workflows?watch=true"):
        assert await seen_by_kopf(path, received.append) == EVENTS
    assert received == []


async def test_an_error_in_the_receiver_does_not_end_the_watch():
    assert await seen_by_kopf("/pods?watch=true", lambda pod: pod["spec"]) == EVENTS
