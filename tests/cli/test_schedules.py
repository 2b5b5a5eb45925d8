"""The commands for CronWorkflows: with files alone, and against the simulated cluster."""

import asyncio
import contextlib
import json
import re
import time
from pathlib import Path

import pytest

from kubeloop.cli.commands.backfill import BackfillOptions, backfill
from kubeloop.cli.commands.control import control_workflow
from kubeloop.cli.commands.status import show_list, show_status
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.client.control import workflow_named
from kubeloop.errors import InputError
from tests.cluster.runs import inject_error, names
from tests.simulation.workflows import step

MANIFEST = """\
apiVersion: kubeloop.dev/v1alpha1
kind: CronWorkflow
metadata: {name: nightly}
spec:
  schedule: "0 3 * * *"
  timeZone: Europe/Oslo
  workflow:
    image: busybox
    steps: [{name: a, run: {script: "true"}}]
"""


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("0 3", "0 33", "5:3: spec.schedule: its hour, `33`, is not valid"),
        ("Oslo", "Olso", "6:3: spec.timeZone: there is no time zone 'Europe/Olso' (did you mean Europe/Oslo?)"),
        ("Europe/Oslo", "PST", "there is no time zone 'PST': write it like"),
        ("Europe/Oslo", "UTC+2", "there is no time zone 'UTC+2': write it like"),
        ("name: a,", "name: a, needs: [b],", "spec.workflow.steps[0].needs[0]: there is no sibling named b"),
        ("    image: busybox\n", "", "8:23: spec.workflow.steps[0].run: has no image"),
        (
            "    image:",
            "    labels: {a: no spaces}\n    image:",
            "spec.workflow.labels.a: 'no spaces' is not a label's",
        ),
        ("    image:", "    spec: {}\n    image:", "directly under `workflow`"),
        ("  workflow:", "  startingDeadline: 0s\n  workflow:", "spec.startingDeadline: must be at least 1s"),
        ("  workflow:", "  startingDeadlineSeconds: 5\n  workflow:", "unknown field: use startingDeadline"),
        ("  workflow:", "  ttl: 1h\n  workflow:", "spec.ttl: unknown field: it belongs under `workflow`"),
        ("kubeloop.dev", "argoproj.io", "this is an Argo CronWorkflow"),
    ],
)
def test_validate(kubeloop, old, new, error):
    Path("cron.yaml").write_text(MANIFEST.replace(old, new))
    result = kubeloop("validate", "cron.yaml")
    assert result.code == 2
    assert error in result.err


def test_plan_shows_five_times_and_run_says_how_to_start_it(kubeloop):
    Path("cron.yaml").write_text(MANIFEST)
    assert len(set(re.findall(r"at \w{3} (\S+) 03:00 CES?T\n", kubeloop("plan", "cron.yaml").out))) == 5
    assert "`kubeloop run cronloop/nightly`" in kubeloop("run", "cron.yaml").err
    assert "name the CronWorkflow's file" in kubeloop("run", "--local", "cronloop/nightly").err


class Cluster:
    """An hourly CronWorkflow, created at 08:00 UTC, whose Workflows fail for the times in `failing`."""

    def __init__(self, world, monkeypatch, capsys):
        @contextlib.asynccontextmanager
        async def client(_):
            yield world.client

        monkeypatch.setattr(ConnectionOptions, "client", client)
        monkeypatch.setattr(time, "time", world.loop.time)
        self.world, self.capsys, self.failing, self.ran = world, capsys, set(), []
        world.checker.close()
        world.kubelet.program = self._play
        workflow = {"image": "work:1", "steps": [step("a", size=0, reads="<% workflow.scheduledAt %>")]}
        spec = {"schedule": "@hourly", "timeZone": "Europe/Oslo", "keep": {"succeeded": 0}, "workflow": workflow}
        world.submit(spec, "timed", "CronWorkflow")
        world.start_operator()

    def _play(self, container):
        self.ran.append(container)
        return 5, int(container.env["INPUT"][11:13] in self.failing)

    async def backfill(self, start, end=None, limit=1, everything=False, dry_run=False):
        """Returns the exit code, and the hours in UTC that ran."""
        await asyncio.sleep(2)
        self.ran.clear()
        code = await backfill(ConnectionOptions(), "timed", BackfillOptions(start, end, limit, everything, dry_run))
        return code, sorted(container.env["INPUT"][11:13] for container in self.ran)

    @property
    def peak(self):
        return max(sum(each.started_at <= at.started_at < each.ended_at for each in self.ran) for at in self.ran)


@pytest.fixture
def cluster(world, monkeypatch, capsys):
    return Cluster(world, monkeypatch, capsys)


async def test_backfill_runs_only_the_times_with_no_success(world, cluster):
    cluster.failing = {"04"}
    assert await cluster.backfill("2027-01-15T03:00", "2027-01-15T05:00Z", limit=2) == (1, ["02", "03", "04", "05"])
    assert cluster.peak == 2
    printed = cluster.capsys.readouterr()
    assert "Fri 2027-01-15 05:00 CET  timed-20270115t0400z: Failed: a: exit code 1" in printed.out
    assert "`keep` leaves only the last 0 Workflows that succeed and 3 that fail" in printed.err
    cluster.failing = set()
    assert await cluster.backfill("2027-01-15", dry_run=True) == (0, [])
    assert "10 scheduled times: 3 done, 7 to run" in cluster.capsys.readouterr().out
    assert names(world, "workflows") == ["timed-20270115t0400z"]
    assert await cluster.backfill("2027-01-15T02:00", "2027-01-15T07:00") == (0, ["01", "04", "06"])
    assert cluster.peak == 1
    assert await cluster.backfill("2027-01-15T02:00", "2027-01-15T03:00", everything=True) == (0, ["01", "02"])


async def test_backfill_does_not_repeat_a_time_that_succeeds_before_its_turn(world, cluster):
    await asyncio.sleep(3600)
    assert await cluster.backfill("2027-01-15T08:00") == (0, ["07", "08"])
    assert "timed-20270115t0900z: has succeeded meanwhile" in cluster.capsys.readouterr().out


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("yesterday", None, "--from: 'yesterday' is not a date or a time"),
        ("2027-01-14", "2027-01-13", "is after --to"),
        ("2028-01-01", "2028-01-02", "is in the future"),
        ("0001-01-01", None, "is before 1970"),
        ("2020-01-01", None, "more than 10,000 scheduled times"),
    ],
)
async def test_backfill_refuses_a_bad_range(world, cluster, start, end, words):
    with pytest.raises(InputError, match=words):
        await cluster.backfill(start, end)


async def test_list_status_suspend_and_resume(world, cluster):
    async def printed(command, *arguments):
        await command(ConnectionOptions(), *arguments)
        return cluster.capsys.readouterr().out

    assert "timed is suspended" in await printed(control_workflow, "cronloop/timed", "suspend", [])
    assert re.search(r"cronloop/timed +@hourly Europe/Oslo +Suspended", await printed(show_list, None, False, "text"))
    world.stop_operators()
    await asyncio.sleep(3600)
    world.start_operator()
    await asyncio.sleep(20)
    assert "Next: 2027-01-15T10:00:00Z (in 60m)" in await printed(control_workflow, "timed", "resume", [])
    status = await printed(show_status, "timed", False, False, "text")
    assert "missed 2027-01-15T09:00:00Z: the schedule was suspended" in status
    assert "kubeloop backfill timed --from 2027-01-15T09:00:00Z --to 2027-01-15T09:00:00Z" in status
    assert await printed(show_list, None, False, "json") == "[]\n"
    await cluster.backfill("2027-01-15T09:00Z")
    assert "kubeloop backfill" not in await printed(show_status, "timed", False, False, "text")
    world.stop_operators()
    await asyncio.sleep(3600)
    assert "overdue since 2027-01-15T10:00:00Z" in await printed(show_list, None, False, "text")
    with pytest.raises(InputError, match="timed is a CronWorkflow: name one of its Workflows"):
        await workflow_named(world.client, "cronloop/timed")
    assert [each["kind"] for each in json.loads(await printed(show_list, "cronloops", False, "json"))] == [
        "CronWorkflow"
    ]
    with pytest.raises(InputError, match="cancel one of its Workflows"):
        await printed(control_workflow, "timed", "cancel", [])
    with pytest.raises(InputError, match="did you mean timed"):
        await printed(show_status, "cronloop/timid", False, False, "text")

    inject_error(world, "GET", "/cronworkflows", 403)
    world.submit({})
    assert "flow" in await printed(show_list, None, False, "text")
