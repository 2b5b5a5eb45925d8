"""A CronWorkflow makes one Workflow for each of its times, and the commands know the kind."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from e2e.harness.programs import said
from e2e.harness.specs import cron_workflow, step, workflow
from tests.ui.dashboard import dashboard

PAUSE = workflow({"name": "pause", "wait": {"duration": "0s"}}, outputs={"at": "<% workflow.scheduledAt %>"})


def status_of(ns):
    return ns.call("GET", "cronworkflows/timed").get("status", {})


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def succeeded(ns):
    """The scheduled time of each Workflow that has succeeded, as its expressions read it."""
    statuses = (found.get("status", {}) for found in ns.list("workflows"))
    return sorted(seconds(status["outputs"]["at"]) for status in statuses if status.get("phase") == "Succeeded")


@pytest.mark.slow
def test_each_time_runs_once_or_is_reported_across_a_deletion_and_a_kill(ns):
    ns.apply(cron_workflow("@every 2s", PAUSE, keep={"succeeded": 100}))
    ns.kubectl("wait", "--for=condition=Ready", "cronloop/timed")
    first = ns.until(lambda: status_of(ns).get("lastResult"), "the first result")
    ns.call("DELETE", f"workflows/{first['workflow']}")
    ns.operator.kill()
    ns.operator.start()
    ns.until(lambda: status_of(ns).get("missed") and len(succeeded(ns)) >= 3, "the schedule to go on")
    ns.kubeloop("suspend", "cronloop/timed")
    ns.until(lambda: not status_of(ns).get("active"), "the last Workflow to end")

    status, ran, deleted = status_of(ns), succeeded(ns), seconds(first["scheduledAt"])
    missed = [
        at for each in status["missed"] for at in range(int(seconds(each["first"])), int(seconds(each["last"])) + 1, 2)
    ]
    times = sorted([deleted, *ran, *missed])
    assert times == [times[0] + 2 * number for number in range(len(times))]
    events = ns.list("events", fieldSelector="involvedObject.kind=CronWorkflow,reason=Missed")
    assert any(status["missed"][0]["first"] in event["message"] for event in events)
    ns.call("DELETE", "cronworkflows/timed")
    ns.until(lambda: not ns.list("workflows"), "its Workflows to go with it")


def test_replace_cancels_the_earlier_workflow_before_the_next_starts(ns, log):
    log.hold("work")
    flow = ns.with_evidence(workflow(step("work"), finally_=[step("tidy")]))
    ns.apply(cron_workflow("@every 5s", flow, concurrencyPolicy="Replace"))
    ns.await_started("work", "tidy", "work")
    assert log.peak() == 1
    assert status_of(ns)["lastResult"]["phase"] == "Cancelled"


@pytest.mark.oldest
def test_a_mistake_shows_when_it_is_applied(ns):
    assert "must have five fields" in said(ns.apply(cron_workflow("0 0 3 * * *", PAUSE), check=False))
    assert "must name a time zone" in said(ns.apply(cron_workflow("@daily", PAUSE, timeZone="Mars/Base"), check=False))
    ns.apply(cron_workflow("0 25 * * *", workflow(step("a", needs=["b"])), timeZone="Asia/Kolkata"))
    ns.kubectl("wait", "--for=condition=Stalled", "cronloop/timed")
    assert "its hour, `25`" in ns.kubectl("get", "cronloops").stdout
    assert "spec.workflow.steps[0].needs[0]" in status_of(ns)["message"]


def test_run_backfill_and_the_dashboard(ns):
    ns.apply(cron_workflow("0 0 * * *", PAUSE, keep={"succeeded": 1}, suspend=True))
    ns.kubectl("wait", "--for=condition=Ready", "cronloop/timed")
    assert ": Succeeded" in ns.kubeloop("run", "cronloop/timed").stdout
    ns.until(lambda: "timed-manual-" in status_of(ns).get("lastResult", {}).get("workflow", ""), "its result")

    start = str(datetime.now(UTC).date() - timedelta(days=10))
    span = ("--from", start, "--to", str(datetime.fromisoformat(start).date() + timedelta(days=3)))
    assert ns.kubeloop("backfill", "timed", *span, "--max-concurrent", "2").stdout.endswith("\n4 succeeded\n")
    ns.until(lambda: len(ns.list("workflows")) == 1, "`keep` to delete the others")
    assert "4 scheduled times: 4 done, 0 to run" in ns.kubeloop("backfill", "timed", *span).stdout

    with dashboard("--no-open", "-n", ns.name) as ui:
        assert [(each["name"], each["suspended"]) for each in ui.get("schedules")] == [("timed", True)]
        ui.await_phase(ui.post("schedules/timed/run")["started"], "Succeeded")
        ui.post("schedules/timed/resume")
    status = ns.until(
        lambda: json.loads(ns.kubeloop("status", "timed", "-o", "json").stdout).get("nextScheduleTime"), "it"
    )
    assert 0 < seconds(status) - time.time() <= 86400
