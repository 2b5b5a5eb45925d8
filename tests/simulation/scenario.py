"""Runs one seed. A Workflow runs under injected faults, and once those stop, it must succeed with correct results."""

import asyncio
import contextlib
from collections import Counter

from kubeloop.api.constants import Reason
from kubeloop.cluster import pages
from kubeloop.cluster.http import api
from kubeloop.cluster.jobs import manager
from kubeloop.cluster.ownership import controller_of
from kubeloop.engine.state import result_log
from kubeloop.reconcile import state_codec
from tests.simulation import addons, workflows
from tests.simulation.clock import Violation
from tests.simulation.fault_rates import FaultRates
from tests.simulation.limits import check_limits, check_needs
from tests.simulation.operators import OPTIONS
from tests.simulation.results import Results
from tests.simulation.user import User
from tests.simulation.world import World

# A seed shrinks some of these, so that a few items take the paths that thousands would.
_SIZES = (
    (state_codec, "INLINE_BYTES", 200),
    (result_log, "TAIL_BYTES", 100),
    (result_log, "SEGMENTS_PER_PAGE", 2),
    (pages, "PART_BYTES", 8000),
    (api, "_LIST_CHUNK", 2),
    (manager, "_CREATES_PER_RECONCILE", 1),
)


def run_seeds(count, scenario_for, option=""):
    """Runs the first seeds, and returns how often each fault was injected. `option` replays them from the shell."""
    injected = Counter()
    for seed in range(count):
        scenario = scenario_for(seed)
        try:
            scenario.run()
        except Exception as error:
            error.add_note(f"to see what happened: python -m tests.simulation {seed} 1 {option}")
            raise
        injected += scenario.world.counts
    return injected


class Scenario:
    def __init__(self, seed, make=None, fault_rates=None):
        """The seed chooses the Workflow's shape and the fault rates, unless `make` and `fault_rates` give them."""
        self.world = world = World(seed)
        self._random, self._loop = world.random, world.loop
        vars(world.fault_rates).update(vars(fault_rates or FaultRates.chosen_by(world.random)))
        self.make = make or workflows.SHAPES[seed % len(workflows.SHAPES)]
        self._shape = workflows.build(self.make, world.random)
        self._user = User(world, self._shape)
        self._queue = None
        world.on_crash, world.kubelet.rejects = self._lose_some, self._rejects
        world.server.watchers["pods"].append(self._on_pod)
        world.server.watchers["workflows"].append(self._on_workflow)

    def run(self):
        """Raises a Violation if an invariant is broken."""
        with contextlib.ExitStack() as restore:
            for module, name, small in _SIZES:
                if self._random.random() < 0.25:
                    restore.callback(setattr, module, name, getattr(module, name))
                    setattr(module, name, small)
            self.world.run(self._play())

    async def _play(self):
        world, fault_rates, user = self.world, self.world.fault_rates, self._user
        world.note(self.make.__name__, repr(fault_rates))
        if self._random.random() < 0.15:
            world.count("quota")
            world.jobs.quota[self._random.choice(("jobs", "pods"))] = self._random.randint(1, 3)
        self._install_addons()
        world.keep_operators()
        user.submit()
        for rate, inject in (("disruption", world.disrupt), ("edit", user.edit), ("token", user.set_token)):
            world.inject_repeatedly(rate, inject)

        faults_end_at = self._loop.now + self._random.uniform(5, 60)
        await world.until(lambda: self._loop.now > faults_end_at or world.has_ended, every=1)
        world.note("the storm ends")
        fault_rates.clear()
        user.resume()
        await self._retry_until_success()
        if self._random.random() < 0.25:
            await self._check_garbage_collection()
        check_limits(world.checker.started, world.checker.packs, workflows.steps_of(self._shape), user)
        check_needs(world.checker.started, workflows.lists_of(self._shape))
        await world.until(self._answers_are_settled, every=1)
        await Results(world, self._shape).check()

    def _install_addons(self):
        world, random = self.world, self._random
        if random.random() < 0.15:
            world.count("queue")
            self._queue = addons.Queue(world.server, lambda: random.choice((0.1, 0.1, 1, 8)))
        if random.random() < 0.15:
            world.count("sidecar")
            addons.inject_sidecars(world.server)
        if random.random() < 0.15:
            world.count("policy")
            fields = random.choice(
                ({"activeDeadlineSeconds": 7200}, {"activeDeadlineSeconds": 7200}, {"backoffLimit": 2})
            )
            addons.set_on_jobs(world.server, on_update=random.random() < 0.3, **fields)

    async def _retry_until_success(self):
        """Retries the run until nothing in it has failed.

        One retry may not be enough, because the faults leave things behind, such as a rejection that waits for its key.
        """
        world = self.world
        for _ in range(20):
            await world.until(lambda: world.has_ended, every=1)
            if world.status["phase"] == "Succeeded" and not (await world.reader()).root.outcome.has_tolerated_failures:
                return
            world.set_token("retry")
        raise Violation(f"stuck: retrying does not help: {world.status.get('message')}")

    def _answers_are_settled(self):
        """Whether every Answer that must get a verdict has one. Verdicts are written after the Workflow's status.

        An unused Answer that names a key may stay pending for ever.
        """
        used = {execution.container.env.get("INPUT") for execution in self.world.checker.started}
        due = [
            each
            for each in self.world.server.all("answers")
            if "id" in each["spec"] or each["metadata"]["name"] in used
        ]
        return all(answer.get("status", {}).get("phase") in ("Accepted", "Refused") for answer in due)

    async def _check_garbage_collection(self):
        """Checks that no pod stays active, and that old pages and the Jobs past `keepJobs` are deleted."""
        world, server = self.world, self.world.server
        keep = sum(world.workflow["spec"].get("keepJobs", {"all": 200}).values())

        def is_clean():
            current = (f"-r{world.status['run']}-", state_codec.state_page(world.status["state"]) or "no page")
            ours = [found["metadata"]["name"] for found in server.all("configmaps") if controller_of(found)]
            spare = [name for name in ours if not any(part in name for part in (*current, *world.checker.late_pages))]
            active = [pod for pod in server.all("pods") if pod["status"].get("phase") not in ("Succeeded", "Failed")]
            return not (spare or active or len(server.all("jobs")) > keep)

        await asyncio.sleep(OPTIONS.grace + 1)
        try:
            await world.until(is_clean, 200, every=5)
        except Violation:
            left = [found["metadata"]["name"] for plural in ("jobs", "configmaps") for found in server.all(plural)]
            raise Violation(f"litter: {keep} Jobs may stay, and there are {left}") from None

    def _on_pod(self, pod, gone):
        if gone or pod["status"]:
            return
        if self._random.random() < self.world.fault_rates.lost_pod:
            self._loop.later(self._random.uniform(0, 4), self._lose, pod["metadata"]["name"])
        if self._random.random() < self.world.fault_rates.twin_pod:
            self._loop.later(0.04, self._add_twin, controller_of(pod))

    def _add_twin(self, uid):
        self.world.count("twin pod")
        self.world.note("a twin for", self.world.checker.executions[uid].name)
        for flag in ("has_twin", "is_disturbed"):
            self.world.checker.executions[uid].mark(flag)
        self.world.jobs.add_twin(uid, surplus_for=self._random.uniform(0.1, 4))

    def _rejects(self, pod):
        if is_rejected := self._random.random() < self.world.fault_rates.rejected_pod:
            self.world.count("rejected pod")
            self.world.checker.executions[controller_of(pod)].mark("is_disturbed")
        return is_rejected

    def _lose_some(self):
        """Loses some pods, including finished ones, because whatever crashes the operator may take pods down too."""
        for pod in self.world.server.all("pods"):
            if self._random.random() < self.world.fault_rates.lost_pod:
                self._loop.later(self._random.uniform(0, 12), self._lose, pod["metadata"]["name"])

    def _lose(self, name):
        world, server = self.world, self.world.server
        if (pod := server.find("pods", name)) is None:
            return
        job, kubelet = pod["metadata"]["ownerReferences"][0], world.kubelet
        ways = {
            "drain": kubelet.evict,
            "deleted pod": lambda name: server.delete("pods", name),
            "collected pod": lambda name: server.delete("pods", name, force=True),
            "deleted Job": lambda name: server.find("jobs", job["name"]) and server.delete("jobs", job["name"]),
            "taken by the kubelet": kubelet.take,
            "reboot": kubelet.reboot,
            "dead node": self._lose_node,
        }
        how = "preemption" if self._queue and self._random.random() < 0.7 else self._random.choice(list(ways))
        world.count(how)
        world.note("loses", name, how)
        world.checker.executions[job["uid"]].mark("is_disturbed")
        world.checker.lost_pods.add(pod["metadata"]["uid"])
        ways.get(how, lambda name: self._queue.preempt(job["name"]))(name)

    def _lose_node(self, name):
        def remove():
            if self.world.server.find("pods", name):
                self.world.server.delete("pods", name, force=True)

        self.world.kubelet.die(name)
        self._loop.later(self._random.uniform(1, 40), remove)

    def _on_workflow(self, workflow, gone):
        """Checks that no fault of the operator or the API fails a run. A lost pod may, if the message names a limit."""
        status = workflow.get("status", {})
        if any(condition["reason"] == Reason.DAMAGED_STATE for condition in status.get("conditions", ())):
            raise Violation(f"damage: {status['message']}")
        if status.get("phase") == "Failed" and not self._user.has_rejected:
            of_run = [
                execution for execution in self.world.checker.executions.values() if execution.run == status["run"]
            ]
            is_past_limit = "maxLostPods" in status["message"] or "timed out" in status["message"]
            if not any(execution.fails or (execution.is_disturbed and is_past_limit) for execution in of_run):
                raise Violation(f"failure: nothing went wrong, and yet {status['message']}")
