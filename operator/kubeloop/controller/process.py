"""The process behind `kubeloop operator`.

It waits for the Lease, and leads until it gets a stop signal or loses the Lease. Then it releases the Lease and exits.
"""

import asyncio
import contextlib
import gc
import logging
import secrets
import socket
import sys
import time
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any

from kubeloop.api.constants import API_VERSION
from kubeloop.cluster.auth.login import Login, Target
from kubeloop.cluster.client import NO_CRDS
from kubeloop.cluster.http.api import ANSWERS, TEMPLATES, WORKFLOWS, Api, Http
from kubeloop.cluster.jobs.manager import JobOptions
from kubeloop.controller.dispatcher import Dispatcher
from kubeloop.controller.health import serving
from kubeloop.controller.lease import Lease
from kubeloop.controller.metrics import ErrorCountingTransport, Metrics
from kubeloop.controller.watches import stop_on_signals, watch
from kubeloop.engine.facts import Settings
from kubeloop.reconcile.backend import TransientError

log = logging.getLogger("kubeloop")


@dataclass(frozen=True)
class Options:
    target: Target
    namespaces: list[str]  # An empty list means all namespaces.
    lease_namespace: str | None
    lease_name: str
    lease_seconds: int
    settings: Settings
    jobs: JobOptions
    metrics_port: int = 0


async def operate(options: Options) -> int:
    """Runs the operator. Returns the exit code: 0 after a stop signal, and 1 if the Lease was lost."""
    # The next two settings keep one Workflow's work from delaying another Workflow's next Job. Without them, a full
    # garbage collection would walk every imported object, and each step of the event loop would wait 5 ms for the GIL
    # while a thread is in decide().
    gc.freeze()
    sys.setswitchinterval(0.001)
    gc.set_threshold(10_000)  # One watch event allocates about as many objects as the default threshold.
    login = await Login.open(options.target)
    identity = f"{socket.gethostname()}_{secrets.token_hex(4)}"
    stop, metrics = asyncio.Event(), Metrics()
    stop_on_signals(stop)
    # The Lease uses a session with no connection limit, so that a renewal never queues behind other requests.
    async with login.session() as session, login.session(connections=0) as unlimited:
        lease_api = Api(ErrorCountingTransport(Http(unlimited, login.server), metrics))
        namespace = options.lease_namespace or next(iter(options.namespaces), login.namespace)
        lease = Lease(lease_api, namespace, options.lease_name, identity, options.lease_seconds, time.monotonic)
        api = Api(ErrorCountingTransport(Http(session, login.server, streams=unlimited), metrics), lease.check)
        dispatcher = Dispatcher(
            api, [*options.namespaces] or [None], options.settings, options.jobs, time.time, metrics
        )
        metrics.leader.set_function(lambda: lease.is_held)
        try:
            async with serving(options.metrics_port, lease, dispatcher, metrics):
                await _first_of(stop.wait(), _stand_by(lease_api, lease))
                if not stop.is_set():
                    log.info("leading, in %s", ", ".join(options.namespaces) or "all namespaces")
                    await _first_of(lease.keep(), _lead(login, dispatcher, options.namespaces, identity, stop))
                if not stop.is_set():
                    log.error("another operator has taken the Lease or it was deleted, so this one exits")
        finally:
            await dispatcher.close()
            await lease.release()
    return 0 if stop.is_set() else 1


async def _stand_by(api: Api, lease: Lease) -> None:
    """Waits until the CRDs are installed, and then until this operator holds the Lease."""
    # kopf would start without the CRDs, and watch nothing.
    needed = {resource.plural for resource in (WORKFLOWS, TEMPLATES, ANSWERS)}
    while True:
        try:
            found = await api.get(f"/apis/{API_VERSION}") or {}
            if needed <= {resource["name"] for resource in found.get("resources", ())}:
                break
            log.warning(NO_CRDS)
        except TransientError as error:
            log.warning("%s", error)
        lease.tried_at = time.monotonic()
        await asyncio.sleep(2)
    await lease.acquire()


async def _lead(
    login: Login, dispatcher: Dispatcher, namespaces: list[str], identity: str, stop: asyncio.Event
) -> None:
    await _first_of(stop.wait(), dispatcher.prepare())
    await _first_of(stop.wait(), dispatcher.resync_forever(), watch(login, dispatcher, namespaces, identity, stop))


async def _first_of(*work: Coroutine[Any, Any, object]) -> None:
    """Runs the coroutines until one ends, and cancels the rest. If that one raised an exception, so does this."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        with contextlib.suppress(asyncio.CancelledError):
            task.result()
