"""The operator's Events, logs, metrics and probes."""

import json
import socket

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from e2e.harness.specs import ask, loop, step


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.mark.no_operator
def test_a_run_shows_in_events_logs_and_metrics(ns, log):
    port = free_port()
    ns.operator.start("--metrics-port", str(port), "--log-level", "debug")
    log.fail("t1", "t2", "t3")
    items = loop("t", 5, 'echo "$SECRET"', env={"SECRET": "<% params.secret %>"}, output="text", continueOnError=True)
    last = step("last", 'echo "$SECRET"; exit 3', env={"SECRET": "<% params.secret %>"}, wait=ask("approval"))
    run = ns.submit(items, last, params={"secret": "hush-hush"})
    run.await_waits(1)
    run.command("approve")
    run.ends("Failed")

    def events():
        found = ns.list("events", fieldSelector="involvedObject.kind=Workflow")
        return {event["reason"]: event for event in found} if len(found) >= 3 else None

    posted = ns.until(events, "its Events")
    assert sorted(posted) == ["Failed", "Started", "Waiting"]
    assert (posted["Failed"]["type"], "last: exit code 3" in posted["Failed"]["message"]) == ("Warning", True)

    text = ns.operator.log.read_text()
    lines = [json.loads(line) for line in text.splitlines()[1:]]
    assert "hush-hush" not in text
    assert any(
        (e.get("workflow"), e.get("step"), e.get("phase")) == (f"{ns.name}/flow", "last", "Failed") for e in lines
    )

    assert [requests.get(f"http://127.0.0.1:{port}/{probe}").status_code for probe in ("healthz", "readyz")] == [
        200,
        200,
    ]
    families = text_string_to_metric_families(requests.get(f"http://127.0.0.1:{port}/metrics").text)
    values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert (values["kubeloop_leader",], values["kubeloop_runs", "Failed"]) == (1, 1)
    assert (values["kubeloop_items", "Succeeded"], values["kubeloop_items", "Failed"]) == (2, 3)
    assert values["kubeloop_handover_seconds_count",] >= 1
    assert values["kubeloop_pass_seconds_count",] >= 5
