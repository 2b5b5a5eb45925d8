"""`ttl` in the simulated cluster."""

import asyncio

import pytest

from kubeloop.engine.facts import Settings
from kubeloop.engine.times import read_time
from tests.cluster.runs import ended, names, restart_operator, start
from tests.engine.driver import Driver, failing
from tests.engine.specs import job
from tests.simulation.store import NAME
from tests.simulation.workflows import step

DAY = 86400


@pytest.mark.parametrize(
    ("ttl", "default", "succeeded", "failed"),
    [
        (None, None, None, None),
        ("7d", None, 7 * DAY, 7 * DAY),
        ({"succeeded": "0s"}, None, 0, None),
        ({"failed": "never"}, DAY, DAY, None),
        ("never", DAY, None, None),
        (None, DAY, DAY, DAY),
    ],
)
def test_when_a_run_expires(ttl, default, succeeded, failed):
    def run():
        return Driver(job("a"), ttl=ttl, settings=Settings(default_ttl=default) if default else None)

    def seconds(run):
        return read_time(run.status["expiresAt"]) - run.now if "expiresAt" in run.status else None

    assert seconds(run()) is None
    assert seconds(run().finish()) == succeeded
    assert seconds(run().finish(failing("a"))) == seconds(run().annotate("cancel")) == failed


@pytest.mark.parametrize(
    ("ttl", "words"),
    [
        ("a week", "spec.ttl: 'a week' is not a duration"),
        ({"failed": "<% params.x %>"}, "spec.ttl.failed: '<% params.x %>' is not a duration"),
        (3600, "write it like ttl: 7d"),
        ({"success": "1h"}, "spec.ttl.success: unknown field (did you mean succeeded?)"),
    ],
)
def test_a_bad_ttl_is_refused(ttl, words):
    assert words in Driver(job("a"), ttl=ttl).spec.problem


def test_an_edit_of_ttl_starts_no_run_and_an_invalid_edit_deletes_nothing():
    run = Driver(job("a"), ttl="1h").finish().edit(ttl="2h")
    assert (run.status["run"], read_time(run.status["expiresAt"]) - run.now) == (1, 7200)
    assert run.edit(ttl="for ever").actions.expiry.at is None


async def test_it_is_deleted_on_time_with_all_that_it_owns_across_a_restart(world):
    start(world, step("a", size=9000), ttl="100s")
    await ended(world)
    finished = world.loop.now
    assert names(world, "jobs") and names(world, "configmaps")
    await restart_operator(world)
    await world.until(lambda: not names(world, "workflows"))
    assert 99.5 < world.loop.now - finished < 100.5
    await asyncio.sleep(1)
    assert [names(world, plural) for plural in ("jobs", "pods", "configmaps")] == [[], [], []]


async def test_a_restart_that_the_operator_has_not_yet_seen_is_not_lost(world):
    start(world, step("a", seconds=50), ttl="10s")
    await ended(world)
    await asyncio.sleep(5)
    world.silent_watches.add("workflows")
    world.set_token("restart")
    await asyncio.sleep(20)
    assert (world.status["run"], world.status["phase"], "expiresAt" in world.status) == (2, "Running", False)


@pytest.mark.parametrize(
    ("metadata", "tool"),
    [
        ({"annotations": {"meta.helm.sh/release-name": "app"}}, "Helm"),
        ({"labels": {"app.kubernetes.io/managed-by": "Helm"}}, "Helm"),
        ({"labels": {"kustomize.toolkit.fluxcd.io/name": "app"}}, "Flux"),
        ({"annotations": {"argocd.argoproj.io/tracking-id": "app"}}, "Argo CD"),
        ({"managedFields": [{"manager": "argocd-controller"}]}, "Argo CD"),
    ],
)
async def test_a_workflow_that_a_tool_would_create_again_stays(world, metadata, tool):
    world.submit({"image": "work:1", "steps": [step("a")], "ttl": "0s"})
    world.server.patch("workflows", NAME, {"metadata": metadata})
    world.start_operator()
    await ended(world)
    await asyncio.sleep(10)
    assert world.status["warnings"][0].startswith(f"ttl is ignored: {tool} manages this Workflow")
    assert "expiresAt" not in world.status
