"""Watches Workflows, CronWorkflows, Answers, Jobs and Pods through kopf, and forwards each event to the Dispatcher.

Only `kopf.on.event` is used. Any other kind of handler would copy the spec into an annotation or add a finalizer.
"""

import asyncio
import itertools
import signal
from collections.abc import Callable
from functools import partial
from typing import Any

import aiohttp
import kopf

from kubeloop.cluster.auth.login import Login
from kubeloop.cluster.http.api import ANSWERS, CRON_WORKFLOWS, JOBS, PODS, WORKFLOWS, Resource
from kubeloop.cluster.ownership import UID_LABEL
from kubeloop.controller.dispatcher import Dispatcher
from kubeloop.controller.event_tap import Tap, tap_watches
from kubeloop.reconcile.backend import Object


class _NoDiffBase(kopf.DiffBaseStorage):
    """A storage that keeps nothing. kopf's default storage deep-copies each object on each event."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None


class _EndlessBackoffs:
    """Retry delays that never run out. kopf exits when they do, and the operator must outlast an API outage."""

    def __iter__(self) -> Any:
        return itertools.chain((0.2, 0.5, 1), itertools.repeat(2))


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.persistence.diffbase_storage = _NoDiffBase()
    settings.posting.enabled = False
    settings.scanning.disabled = True  # With scanning on, a namespaced operator starts a minute late.
    settings.networking.error_backoffs = _EndlessBackoffs()
    settings.queueing.idle_timeout = 0.5
    settings.watching.chunk_size = 250
    # The first three timeouts must rise in this order, or a dead connection goes unnoticed.
    settings.watching.server_timeout = 120
    settings.watching.inactivity_timeout = 130
    settings.watching.client_timeout = 140
    settings.watching.connect_timeout = 10
    for resource in (JOBS, PODS):
        settings.watching.label_selectors[resource.api_version, resource.plural] = UID_LABEL
    return settings


def stop_on_signals(stop: asyncio.Event) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)


async def _survive_401(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """Turns a 401 into a connection error, which kopf retries.

    On a 401, kopf exits unless it gets a new session. This session renews its own token, so a retry is enough.
    """
    response = await send(request)
    if response.status == 401:
        response.release()
        raise aiohttp.ClientConnectionError("the API server does not accept our credentials")
    return response


async def watch(
    login: Login, dispatcher: Dispatcher, namespaces: list[str], identity: str, stop: asyncio.Event
) -> None:
    """Runs the watches until `stop` is set. Call this only once, because kopf cannot start twice in one process."""
    registry = kopf.OperatorRegistry()
    tap = tap_watches(
        {
            WORKFLOWS.plural: Tap(partial(dispatcher.on_workflow, gone=False), needs_managed_fields=True),
            # A container's exit frees a slot, whereas few steps wait for a change of their Job.
            JOBS.plural: Tap(partial(dispatcher.on_job, gone=False), coalesce_seconds=0.5),
            PODS.plural: Tap(partial(dispatcher.on_pod, gone=False), coalesce_seconds=0.1),
        }
    )

    @kopf.on.login(registry=registry)
    async def log_in(**_: Any) -> kopf.AiohttpSession:
        return kopf.AiohttpSession(server=login.server, aiohttp_session=login.session(tap, _survive_401, connections=0))

    def route(resource: Resource, receive: Callable[[Object, bool], None]) -> None:
        @kopf.on.event(resource.api_version, resource.plural, id=resource.plural, registry=registry)
        async def forward(event: Any, **_: Any) -> None:
            receive(event["object"], event["type"] == "DELETED")

    route(WORKFLOWS, dispatcher.on_workflow)
    route(ANSWERS, dispatcher.on_answer)
    route(JOBS, dispatcher.on_job)
    if dispatcher.watches_cron_workflows:
        route(CRON_WORKFLOWS, dispatcher.schedules.on_cron_workflow)

    @kopf.on.event(PODS.api_version, PODS.plural, id=PODS.plural, registry=registry)
    async def forward_pod(event: Any, **_: Any) -> None:
        dispatcher.on_pod(event["object"], event["type"] == "DELETED", listed=event["type"] is None)

    own_tasks = asyncio.all_tasks()
    tasks = await kopf.spawn_tasks(
        registry=registry,
        settings=_settings(),
        identity=identity,  # type: ignore[arg-type]  # kopf's default identity needs a passwd entry.
        standalone=True,  # kopf's peering is not a leader election.
        clusterwide=not namespaces,
        namespaces=namespaces,
        stop_flag=stop,
    )
    stop_on_signals(stop)  # kopf has just replaced the signal handlers, and its own would take 5 s to stop.
    await kopf.run_tasks(tasks, ignored=own_tasks)
