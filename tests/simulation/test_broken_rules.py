"""Shows that the simulation can fail. Each case breaks one rule of crash safety, and some seed must detect that.

docs/architecture.md lists the rules, under "Why a crash repeats no work".
"""

import pytest

from kubeloop.cluster.backend import ClusterBackend
from kubeloop.cluster.http.api import JOBS, Api
from kubeloop.cluster.jobs import cache
from kubeloop.cluster.jobs.cached_job import CachedJob
from kubeloop.cluster.jobs.pod_status import read_pod
from kubeloop.cluster.jobs.stopper import JobStopper
from kubeloop.controller.lease import Lease
from kubeloop.engine import context
from kubeloop.engine.facts import Stage
from kubeloop.reconcile.reconciler import Reconciler
from tests.simulation import workflows
from tests.simulation.clock import Violation
from tests.simulation.fault_rates import FaultRates
from tests.simulation.scenario import Scenario


def jobs_are_deleted_before_their_end_is_stored(patch):
    act = ClusterBackend.act

    async def delete_and_act(self, actions):
        for cached_job in list(self._cache.open.values()):
            if cached_job.job and (observation := cached_job.observation()) and observation.stage is Stage.ENDED:
                await self._api.delete(JOBS.path(self.owner.namespace, cached_job.name), cached_job.job.uid)
        await act(self, actions)

    patch(ClusterBackend, "act", delete_and_act)


def jobs_start_before_the_state_is_stored(patch):
    write = Reconciler._write

    async def act_and_write(self, decision, spec):
        if self.status.get("phase") == "Running":
            await self.backend.act(decision.actions)
        await write(self, decision, spec)

    patch(Reconciler, "_write", act_and_write)


def a_job_counts_as_lost_while_it_can_still_run(patch):
    patch(CachedJob, "must_be_stopped", property(lambda self: False))
    without_pod = CachedJob._without_pod
    patch(CachedJob, "_without_pod", lambda self, job, lost: lost.observed if lost else without_pod(self, job, lost))


def an_exit_is_believed_before_the_kubelet_has_said_why(patch):
    def read_without_sandbox(pod, start_timeout):
        conditions = [c for c in pod["status"].get("conditions", ()) if c["type"] != "PodReadyToStartContainers"]
        return read_pod(pod | {"status": pod["status"] | {"conditions": conditions}}, start_timeout)

    patch(cache, "read_pod", read_without_sandbox)


def a_launch_is_given_up_without_taking_its_name(patch):
    patch(
        JobStopper,
        "take_name",
        lambda self, cached_job: setattr(cached_job, "create_may_land", False) or self._tasks.wake(),
    )


def sidecars_are_left_running(patch):
    patch(CachedJob, "lingering_pods", property(lambda self: []))


def status_is_written_before_its_pages(patch):
    write_page, write_status = ClusterBackend.write_page, ClusterBackend.write_status

    async def put_off(self, name, blob):
        vars(self).setdefault("put_off", {})[name] = blob

    async def write_both(self, status):
        await write_status(self, status)
        for name, blob in list(vars(self).get("put_off", {}).items()):
            await write_page(self, name, blob)
            del self.put_off[name]

    patch(ClusterBackend, "write_page", put_off)
    patch(ClusterBackend, "write_status", write_both)


def status_is_written_without_its_version(patch):
    write = Api.write

    async def write_blindly(self, method, path, body, *rest, **options):
        if isinstance(body, list):
            body = [operation for operation in body if operation["path"] != "/metadata/resourceVersion"]
        return await write(self, method, path, body, *rest, **options)

    patch(Api, "write", write_blindly)


def writes_do_not_check_the_lease(patch):
    patch(Lease, "check", lambda self: None)


def takeover_counts_only_the_jobs_in_its_cache(patch):
    """Removes two safeguards, since either is enough: the list at takeover, and the slots kept for absent Jobs."""
    load = ClusterBackend.load

    async def load_from_caches(self):
        async def skip():
            del self._reads.relist

        self._reads.relist = skip
        return await load(self)

    patch(ClusterBackend, "load", load_from_caches)
    patch(context, "programs_in", lambda root: ())


@pytest.mark.parametrize(
    ("break_rule", "shape", "fault_rates", "kinds"),
    [
        (jobs_are_deleted_before_their_end_is_stored, workflows.window, FaultRates(crash=0.15), "repeat"),
        (jobs_start_before_the_state_is_stored, workflows.chain, FaultRates(crash=0.3, lost_pod=0.4), "order"),
        (a_job_counts_as_lost_while_it_can_still_run, workflows.window, FaultRates(lost_pod=0.4), "untimely"),
        (an_exit_is_believed_before_the_kubelet_has_said_why, workflows.window, FaultRates(lost_pod=0.4), "results"),
        (a_launch_is_given_up_without_taking_its_name, workflows.chain, FaultRates(freeze=0.2, token=0.2), "untimely"),
        (sidecars_are_left_running, workflows.window, FaultRates(), "stuck litter"),
        (status_is_written_before_its_pages, workflows.batches, FaultRates(crash=0.15), "damage"),
        (status_is_written_without_its_version, workflows.window, FaultRates(freeze=0.1), "record repeat"),
        (writes_do_not_check_the_lease, workflows.window, FaultRates(freeze=0.1), "leaders"),
        (
            takeover_counts_only_the_jobs_in_its_cache,
            workflows.window,
            FaultRates(crash=0.15, lag=0.5, long_program=0.5),
            "repeat limit",
        ),
    ],
    ids=lambda value: value.__name__ if callable(value) else "",
)
def test_a_broken_rule_is_caught(monkeypatch, break_rule, shape, fault_rates, kinds):
    def is_caught(seed):
        try:
            Scenario(seed, shape, fault_rates).run()
        except Violation as violation:
            return str(violation).partition(":")[0] in kinds.split()
        return False

    with monkeypatch.context() as broken:
        break_rule(broken.setattr)
        seed = next(filter(is_caught, range(1000)), None)
    assert seed is not None
    Scenario(seed, shape, fault_rates).run()  # The same seed passes now, so the broken rule was the cause.
