"""The operator's Events, log lines and probes."""

import json
import logging
from types import SimpleNamespace

import pytest

from kubeloop.controller.events import events_between
from kubeloop.controller.health import why_not_ready, why_stuck
from kubeloop.controller.logs import JsonFormatter
from kubeloop.engine.actions import LostPod
from kubeloop.engine.facts import Blocker, Observation, Stage
from tests.engine.driver import Driver, failing

LOOP = {"name": "t", "forEach": {"range": {"stop": 50}}, "run": {"script": "work"}}


def reasons(flow, change):
    """The reasons of the Events that this change causes."""
    before = flow.status
    change(flow)
    return [event.reason for event in events_between(before, flow.status, flow.headline.is_blocked)]


def test_events_follow_the_run_and_not_its_items():
    flow = Driver(LOOP)
    assert [event.reason for event in events_between({}, flow.status, False)] == ["Started"]
    assert reasons(flow, lambda f: f.end("t[0]")) == []
    no_node = Observation(Stage.PENDING, "waiting for a node: none fits", blocker=Blocker.OTHER)
    assert reasons(flow, lambda f: f.observe("t[1]", no_node)) == ["Blocked"]
    assert reasons(flow, lambda f: f.end("t[1]").edit(suspend=True)) == ["Suspended"]
    assert reasons(flow, lambda f: f.edit(suspend=False)) == ["Resumed"]
    assert reasons(flow, lambda f: f.finish(failing("t[9]"))) == ["Failed"]
    assert reasons(flow, lambda f: f.annotate("retry")) == ["Resumed"]
    assert reasons(flow, lambda f: f.edit(maxJobs=0)) == ["EditHeld"]
    assert reasons(flow, lambda f: f.finish()) == ["InvalidSpec"]


def test_a_log_line_is_one_line_and_leaves_out_an_error_s_text():
    secret = "hush"
    try:
        raise ValueError(secret)
    except ValueError as error:
        record = logging.LogRecord(
            "kubeloop", logging.ERROR, "", 0, "a\nb\x1b", (), (ValueError, error, error.__traceback__)
        )
    line = JsonFormatter().format(record)
    assert (line.isprintable(), secret in line, json.loads(line)["error"]) == (True, False, "ValueError")


@pytest.mark.parametrize(
    ("tried_at", "reconcile_began_at", "error", "why"),
    [
        (1990, 1990, None, None),
        (1000, None, None, "the Lease has not been tried for too long"),
        (1990, 1000, None, "a pass over ns/flow does not end"),
        (1990, None, KeyError(), "the reconciler of ns/flow has died"),
    ],
)
def test_liveness(tried_at, reconcile_began_at, error, why):
    running = SimpleNamespace(
        backend=SimpleNamespace(owner=SimpleNamespace(namespace="ns", name="flow")),
        reconciler=SimpleNamespace(reconcile_began_at=reconcile_began_at),
        task=SimpleNamespace(done=lambda: error is not None, cancelled=lambda: False, exception=lambda: error),
    )
    assert why_stuck(SimpleNamespace(tried_at=tried_at, seconds=15), SimpleNamespace(by_uid={"": running}), 2000) == why


@pytest.mark.parametrize(("reached_at", "is_ready"), [(None, False), (1900, False), (1990, True)])
def test_readiness(reached_at, is_ready):
    assert (why_not_ready(SimpleNamespace(reached_at=reached_at, seconds=15), 2000) is None) == is_ready


@pytest.mark.parametrize("fields", [{}, {"itemsPerJob": 5}], ids=["a Job", "a pack"])
def test_a_lost_pod_is_reported_once_and_a_stopped_one_is_not(fields):
    flow = Driver(LOOP | {"parallel": True} | fields)
    path = flow.launches[0].path
    flow.observe(path, Observation(Stage.LOST, "its pod was deleted")).sleep(1).annotate("cancel")
    assert (flow.phase, flow.lost_pods) == ("Cancelled", [LostPod("t[0]", "its pod was deleted")])
