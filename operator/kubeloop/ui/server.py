"""The dashboard's HTTP server. Its routes are not a public API: only the scripts in static/ call them."""

import contextlib
import errno
import secrets
import socket
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from kubeloop.client import control, schedules
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.state.values import DamagedState
from kubeloop.errors import InputError
from kubeloop.formats import json_codec
from kubeloop.formats.display import printable
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.schedule.children import Trigger, build_workflow
from kubeloop.ui import details, items, runs
from kubeloop.ui.guard import ADDRESS, Guard
from kubeloop.ui.outline import find, outline_of
from kubeloop.ui.pages import PageCache

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_LONG_POLL_SECONDS = 5.0
_OPERATOR_WAIT_SECONDS = 2.0


class _AnswerRequest(msgspec.Struct):
    id: str
    reject: bool = False
    data: str = "null"  # The data stays JSON text, because JavaScript would round a long integer.
    comment: str = ""


@contextlib.asynccontextmanager
async def serving(client: WorkflowClient, port: int, where: str) -> AsyncIterator[Guard]:
    """Serves the dashboard while the block lasts. `where` is the heading's name for the cluster or this machine."""
    with _listen(port) as listener:
        guard, app = Guard(listener.getsockname()[1]), web.Application(middlewares=[_errors_as_responses])
        app.add_routes(_Routes(client, where).definitions())
        guard.protect(app)
        runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield guard
        finally:
            await runner.cleanup()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((ADDRESS, port))
    except (OSError, OverflowError) as error:
        why = "it is in use" if getattr(error, "errno", None) == errno.EADDRINUSE else error
        raise InputError(f"cannot listen on port {port}: {why}. `--port 0` picks a free one") from error


@web.middleware
async def _errors_as_responses(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (InputError, msgspec.DecodeError) as error:
        raise web.HTTPBadRequest(text=printable(str(error))) from error
    except (TransientError, DamagedState, OSError) as error:
        raise web.HTTPBadGateway(text=printable(str(error))) from error


def _json(value: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


class _Routes:
    def __init__(self, client: WorkflowClient, where: str) -> None:
        self._client, self._where, self._pages = client, where, PageCache(client)
        self._files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}

    def definitions(self) -> list[web.RouteDef]:
        run = "/api/runs/{name:[a-z0-9][a-z0-9.-]*}"
        return [
            web.get("/", self._file),
            web.get("/static/{file}", self._file),
            web.get("/api/site", self._connection_info),
            web.get("/api/runs", self._list),
            web.get("/api/schedules", self._list_schedules),
            web.post("/api/schedules/{name:[a-z0-9][a-z0-9.-]*}/{verb:suspend|resume|run}", self._control_schedule),
            web.get(run, self._run),
            web.get(run + "/items", self._items),
            web.get(run + "/logs", self._logs),
            web.post(run + "/answer", self._answer),
            web.post(run + "/{verb:suspend|resume|cancel|retry}", self._control),
        ]

    async def _workflow(self, request: web.Request) -> Object:
        return await control.workflow_named(self._client, request.match_info["name"])

    async def _file(self, request: web.Request) -> web.Response:
        if (path := self._files.get(request.match_info.get("file", "index.html"))) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def _connection_info(self, request: web.Request) -> web.Response:
        return _json({"where": self._where, "namespace": self._client.namespace})

    async def _list(self, request: web.Request) -> web.Response:
        return _json([runs.summary_of(workflow) for workflow in await self._client.workflows(everywhere=False)])

    async def _list_schedules(self, request: web.Request) -> web.Response:
        return _json([runs.schedule_summary_of(cron) for cron in await schedules.listable_cron_workflows(self._client)])

    async def _control_schedule(self, request: web.Request) -> web.Response:
        name, verb = request.match_info["name"], request.match_info["verb"]
        cron = await schedules.cron_workflow_named(self._client, name)
        if verb != "run":
            await self._client.patch_cron_workflow(name, {"suspend": True if verb == "suspend" else None})
            return _json({"warning": control.gitops_warning(cron, verb)})
        workflow = build_workflow(cron, int(time.time()), Trigger.MANUAL)
        workflow["metadata"]["name"] = workflow["metadata"].pop("generateName") + secrets.token_hex(3)
        return _json({"started": (await self._client.apply(workflow))["metadata"]["name"]})

    async def _run(self, request: web.Request) -> web.Response:
        """A long poll: if the browser already has this version of the run, waits a few seconds for a newer one."""
        workflow, deadline = await self._workflow(request), time.monotonic() + _LONG_POLL_SECONDS
        while runs.version_of(workflow) == request.query.get("after") and (left := deadline - time.monotonic()) > 0:
            await self._client.wait_for_change(workflow, left)
            workflow = await self._workflow(request)
        if request.query.get("after") and not control.status_is_current(workflow):
            # Give the operator time to see the change. Otherwise each press of a button would briefly show the warning
            # that no operator has picked it up.
            await self._client.wait_for_change(workflow, _OPERATOR_WAIT_SECONDS)
            workflow = await self._workflow(request)
        return _json(await runs.overview_of(self._client, self._pages, workflow, request.query.get("path", "")))

    async def _items(self, request: web.Request) -> web.Response:
        workflow, path = await self._workflow(request), request.query.get("path", "")
        reader = await self._pages.reader_of(workflow)
        node = find(await outline_of(reader, path), path)
        return _json(await items.changes_in(node, reader, workflow, request.query.get("after", "")))

    async def _logs(self, request: web.Request) -> web.Response:
        return _json(await details.logs_of(self._client, await self._workflow(request), request.query.get("path", "")))

    async def _answer(self, request: web.Request) -> web.Response:
        body = msgspec.json.decode(await request.read(), type=_AnswerRequest)
        workflow, data = await self._workflow(request), json_codec.loads(body.data)
        wait = {"id": body.id}
        status = await control.answer(self._client, workflow, wait, reject=body.reject, data=data, comment=body.comment)
        return _json({"phase": status["phase"], "message": printable(status["message"])})

    async def _control(self, request: web.Request) -> web.Response:
        workflow, verb = await self._workflow(request), request.match_info["verb"]
        await control.send_control(self._client, request.match_info["name"], verb)
        return _json({"warning": control.gitops_warning(workflow, verb)})
