"""Prometheus metrics. Only those of CronWorkflows have a series for each object, so the others are fixed in number."""

import time
from collections import Counter as Tally
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from kubeloop.api.constants import Phase
from kubeloop.cluster.http.api import ApiError, Request, Transport
from kubeloop.engine.times import read_time
from kubeloop.reconcile.backend import Object

_SECONDS = (0.001, 0.0025, 0.005, 0.0075, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_ITEM_PHASES = ("pending", "running", "succeeded", "failed", "cancelled", "skipped")


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.leader = Gauge("kubeloop_leader", "1 if this operator holds the Lease.", registry=registry)
        self.handover = Histogram(
            "kubeloop_handover_seconds",
            "From seeing a container's exit to sending the create of the next Job.",
            buckets=_SECONDS,
            registry=registry,
        )
        self.reconciles = Histogram(
            "kubeloop_pass_seconds", "One pass over a Workflow, with its requests.", buckets=_SECONDS, registry=registry
        )
        self.api_errors = Counter(
            "kubeloop_api_errors",
            "Requests that the API server refused, or with code 0 did not answer. Leaves out 404 and 409.",
            ["method", "code"],
            registry=registry,
        )
        self.runs_ended = Counter("kubeloop_runs_ended", "Runs that have ended.", ["phase"], registry=registry)

    def count_phases(self, statuses: Callable[[], Iterable[Object]]) -> None:
        """Adds the gauges of runs and items by phase. Each scrape calls `statuses` for the Workflows' statuses."""
        self.registry.register(_PhaseCollector(statuses))

    def report_schedules(self, cron_workflows: Callable[[], Iterable[Object]], are_on: Callable[[], bool]) -> None:
        description = "0 if the operator runs no CronWorkflows, for lack of their CRD or of the rights to it."
        Gauge("kubeloop_cronworkflows_enabled", description, registry=self.registry).set_function(are_on)
        self.registry.register(_ScheduleCollector(cron_workflows))


class _ScheduleCollector(Collector):
    def __init__(self, cron_workflows: Callable[[], Iterable[Object]]) -> None:
        self._cron_workflows = cron_workflows

    def collect(self) -> Iterator[GaugeMetricFamily]:
        labels = ["namespace", "cronworkflow"]
        since_success = GaugeMetricFamily(
            "kubeloop_cronworkflow_seconds_since_success",
            "Since one of its Workflows last succeeded, or else since the CronWorkflow was created.",
            labels=labels,
        )
        suspended = GaugeMetricFamily("kubeloop_cronworkflow_suspended", "1 if it is suspended.", labels=labels)
        for cron in self._cron_workflows():
            metadata = cron["metadata"]
            since = cron.get("status", {}).get("lastSuccessfulTime", metadata["creationTimestamp"])
            since_success.add_metric([metadata["namespace"], metadata["name"]], time.time() - read_time(since))
            suspended.add_metric([metadata["namespace"], metadata["name"]], bool(cron["spec"].get("suspend")))
        yield from (since_success, suspended)


class _PhaseCollector(Collector):
    def __init__(self, statuses: Callable[[], Iterable[Object]]) -> None:
        self._statuses = statuses

    def collect(self) -> Iterator[GaugeMetricFamily]:
        statuses = list(self._statuses())
        phases = Tally(status.get("phase", Phase.PENDING) for status in statuses)
        runs = GaugeMetricFamily("kubeloop_runs", "Workflows, by the phase of their latest run.", labels=["phase"])
        for phase in Phase:
            if phase is not Phase.SKIPPED:
                runs.add_metric([phase.value], phases[phase])
        loops = [step["items"] for status in statuses for step in status.get("steps", {}).values() if "items" in step]
        items = GaugeMetricFamily("kubeloop_items", "Items of the outermost loops of those runs.", labels=["phase"])
        for name in _ITEM_PHASES:
            items.add_metric([name.title()], sum(counts.get(name, 0) for counts in loops))
        yield from (runs, items)


class ErrorCountingTransport:
    """Wraps a Transport, and counts its failed requests in the metrics."""

    def __init__(self, transport: Transport, metrics: Metrics) -> None:
        self._transport, self._errors = transport, metrics.api_errors

    async def send(self, request: Request) -> tuple[int, bytes]:
        try:
            code, content = await self._transport.send(request)
        except ApiError:
            self._errors.labels(request.method, 0).inc()
            raise
        if code >= 400 and code not in (404, 409):
            self._errors.labels(request.method, code).inc()
        return code, content

    def stream(self, request: Request) -> AsyncGenerator[bytes, None]:
        return self._transport.stream(request)
