"""Serves /healthz, /readyz and /metrics.

The server shares the operator's event loop, so a blocked loop fails the probes by not answering.
"""

import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from kubeloop.controller.dispatcher import Dispatcher
from kubeloop.controller.lease import Lease
from kubeloop.controller.metrics import Metrics

_STUCK_SECONDS = 120.0
_LONGEST_RECONCILE_SECONDS = 900.0


def why_stuck(lease: Lease, dispatcher: Dispatcher, now: float) -> str | None:
    """Why the liveness probe fails, or None. An API outage does not count, because a restart would not help."""
    if now - lease.tried_at > _STUCK_SECONDS + lease.seconds:
        return "the Lease has not been tried for too long"
    for running in dispatcher.by_uid.values():
        name = f"{running.backend.owner.namespace}/{running.backend.owner.name}"
        if running.task.done() and not running.task.cancelled() and running.task.exception():
            return f"the reconciler of {name} has died"
        if (began := running.reconciler.reconcile_began_at) is not None and now - began > _LONGEST_RECONCILE_SECONDS:
            return f"a pass over {name} does not end"
    return None


def why_not_ready(lease: Lease, now: float) -> str | None:
    """Why the readiness probe fails, or None. A standby replica is ready too."""
    if lease.reached_at is None or now - lease.reached_at > 2 * lease.seconds:
        return "the CRDs or the Lease cannot be reached: see the log"
    return None


@contextlib.asynccontextmanager
async def serving(port: int, lease: Lease, dispatcher: Dispatcher, metrics: Metrics) -> AsyncIterator[None]:
    """Serves the endpoints until the block ends. Port 0 turns the server off."""

    def probe(problem: Callable[[], str | None]) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handler(_: web.Request) -> web.Response:
            why = problem()
            return web.Response(status=503 if why else 200, text=f"{why or 'ok'}\n")

        return handler

    async def scrape(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application()
    app.router.add_get("/healthz", probe(lambda: why_stuck(lease, dispatcher, time.monotonic())))
    app.router.add_get("/readyz", probe(lambda: why_not_ready(lease, time.monotonic())))
    app.router.add_get("/metrics", scrape)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        if port:
            await web.TCPSite(runner, port=port).start()
        yield
    finally:
        await runner.cleanup()
