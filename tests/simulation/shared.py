"""Runs one seed with several Workflows at once, which share locks, and a CronWorkflow that adds more of them.

scenario.py checks what one Workflow guarantees. This checks what holds between Workflows, under the same faults of the
operator and the API server, while pods are lost and a user cancels, retries, suspends and deletes Workflows.
"""

import asyncio
import json
from collections import defaultdict

from kubeloop.api.constants import ENDED, token_annotation
from kubeloop.cluster.ownership import UID_LABEL
from kubeloop.engine.times import read_time
from kubeloop.schedule.children import child_from, cron_uid_of
from kubeloop.schedule.state import decode_cron_state
from tests.simulation.clock import Violation
from tests.simulation.fault_rates import FaultRates
from tests.simulation.operators import OPTIONS
from tests.simulation.world import World

CRON = "timed"


def _program(name, *holds, **fields):
    """A step whose HOLDS variable lists, for each lock that it runs under, the lock and who holds it."""
    holders = json.dumps([[lock, f"<% workflow.uid %>/{holder}"] for lock, holder in holds])
    return {"name": name, "run": {"command": ["work"], "env": [{"name": "HOLDS", "value": holders}]}, **fields}


def _lock(name, slots):
    return {"lock": {"name": name, "slots": slots[name]}}


def whole(random, slots, first, second):
    steps = [_program("one", (first, "")), _program("two", (first, ""))]
    return {"steps": steps, "finally": [_program("tidy", (first, ""))], **_lock(first, slots)}


def one_step(random, slots, first, second):
    retry = random.choice(({}, {"retry": {"limit": 1}}, {"totalTimeout": "8s"}))
    return {"steps": [_program("one", (first, "one"), **_lock(first, slots), **retry)]}


def each_item(random, slots, first, second):
    loop = {"forEach": {"range": {"stop": random.randint(2, 4)}}, "parallel": True, **_lock(first, slots)}
    return {"steps": [_program("each", (first, "<% index %>"), **loop)], "maxJobs": random.randint(1, 3)}


def nested(random, slots, first, second):
    """Two of these with the locks in opposite orders can deadlock."""
    inner = [_program("one", (first, "")), _program("two", (first, ""), (second, "two"), **_lock(second, slots))]
    return {"steps": [{"name": "outer", "steps": inner, **_lock(first, slots)}]}


class SharedScenario:
    def __init__(self, seed, make=None, fault_rates=None):
        self.world = world = World(seed)
        self._random, self._server, self._loop = world.random, world.server, world.loop
        vars(world.fault_rates).update(vars(fault_rates or FaultRates.chosen_by(world.random)))
        self.make = make or (locks, schedule)[seed % 2]
        self._slots = {name: self._random.randint(1, 2) for name in "ab"}
        self._containers = []  # Each is the container, its Workflow's UID, and its holds.
        self._deleted = set()  # The UIDs of the Workflows that the user has deleted.
        self._late_jobs = set()  # Jobs whose create arrived after their Workflow had been deleted.
        self._cron = None
        self._begun = defaultdict(set)  # The UIDs of the Workflows that have begun, by scheduled time.
        self._children, self._missed, self._admitted = {}, [], set()
        world.checker.close()
        world.kubelet.program = self._play_program
        for plural, watcher in (
            ("jobs", self._on_job),
            ("pods", self._on_pod),
            ("workflows", self._on_workflow),
            ("cronworkflows", self._on_cron),
        ):
            self._server.watchers[plural].append(watcher)

    def run(self):
        """Raises a Violation if an invariant is broken."""
        self.world.run(self._play())

    def workflow_spec(self):
        shape = self._random.choice((whole, one_step, each_item, nested, nested))
        spec = shape(self._random, self._slots, *self._random.choice(("ab", "ab", "ba")))
        return spec | {"image": "work:1"} | self._random.choice(({}, {}, {"ttl": "0s"}, {"ttl": "5s"}))

    async def _play(self):
        world = self.world
        world.note(self.make.__name__, self._slots, repr(world.fault_rates))
        world.keep_operators()
        self.make(self)
        world.inject_repeatedly("disruption", world.disrupt)
        world.inject_repeatedly("token", self._interfere)
        await asyncio.sleep(self._random.uniform(10, 40))
        world.note("the storm ends")
        world.fault_rates.clear()
        for workflow in self._server.all("workflows"):
            self._patch(workflow, {"spec": {"suspend": False}})
        if self._cron is not None:
            await self._end_schedule()
        await self._until(self._all_have_ended, "a Workflow never ends")
        await self._check_locks_are_free()

    async def _until(self, holds, what):
        try:
            await self.world.until(holds, every=1)
        except Violation:
            found = (*self._server.all("cronworkflows"), *self._server.all("workflows"))
            messages = {each["metadata"]["name"]: each.get("status", {}).get("message") for each in found}
            raise Violation(f"stuck: {what}: {messages}") from None

    def _all_have_ended(self):
        workflows = self._server.all("workflows")
        return all(child_from(each).result is not None and "ttl" not in each["spec"] for each in workflows)

    async def _check_locks_are_free(self):
        """A Workflow that needs each lock to itself gets it only if no grant has been left behind."""
        steps = [_program(name, lock={"name": name}) for name in self._slots]
        self.world.submit({"image": "work:1", "steps": steps}, "last")
        await self._until(
            lambda: self._server.get("workflows", "last").get("status", {}).get("phase") == "Succeeded",
            "a lock is never released",
        )

    # The user.

    def _patch(self, workflow, patch):
        self._server.patch("workflows", workflow["metadata"]["name"], patch)

    def _interfere(self):
        if not (workflows := self._server.all("workflows")):
            return
        workflow = self._random.choice(workflows)
        verb = self._random.choice(("delete", "delete", "cancel", "retry", "suspend"))
        self.world.count(verb)
        self.world.note("user:", verb, workflow["metadata"]["name"])
        if verb == "delete":
            self._deleted.add(workflow["metadata"]["uid"])
            self._server.delete("workflows", workflow["metadata"]["name"])
        elif verb == "suspend":
            self._patch(workflow, {"spec": {"suspend": not workflow["spec"].get("suspend")}})
        elif verb == "cancel" or cron_uid_of(workflow) is None:  # A retry by hand is outside concurrencyPolicy.
            self._patch(workflow, {"metadata": {"annotations": {token_annotation(verb): str(self._server.version)}}})

    # Locks.

    def _on_job(self, job, gone):
        metadata = job["metadata"]
        exists = any(each["metadata"]["uid"] == metadata["labels"][UID_LABEL] for each in self._server.all("workflows"))
        if (
            metadata["uid"] == f"uid-{metadata['resourceVersion']}"
            and self.world.checker.request_is_late
            and not exists
        ):
            self._late_jobs.add(metadata["uid"])

    def _on_pod(self, pod, gone):
        def lose(name):
            if self._server.find("pods", name):
                self.world.count("lost pod")
                self._random.choice((self.world.kubelet.evict, self.world.kubelet.take))(name)

        if not (gone or pod["status"]) and self._random.random() < self.world.fault_rates.lost_pod:
            self._loop.later(self._random.uniform(0, 4), lose, pod["metadata"]["name"])

    def _play_program(self, container):
        metadata, rates = container.pod["metadata"], self.world.fault_rates
        self.world.note("starts", metadata["name"], container.env["HOLDS"])
        self.world.count("container")
        # Garbage collection removes a late Job at once, but its pod may start first. docs/locks.md says so.
        if metadata["ownerReferences"][0]["uid"] not in self._late_jobs:
            self._containers.append((container, metadata["labels"][UID_LABEL], json.loads(container.env["HOLDS"])))
            self._check_exclusion()
        seconds = self._random.choice((0.05, 1, 3)) + 20 * (self._random.random() < rates.long_program)
        return seconds, int(self._random.random() < rates.failure)

    def _check_exclusion(self):
        self._containers = [entry for entry in self._containers if entry[0].ended_at is None]
        for name, slots in self._slots.items():
            holders = {holder for _, _, holds in self._containers for lock, holder in holds if lock == name}
            if len(holders) > slots:
                raise Violation(f"lock: {sorted(holders)} run under {name}, which has {slots} slots")

    def _on_workflow(self, workflow, gone):
        metadata, status = workflow["metadata"], workflow.get("status", {})
        self.world.note("status", metadata["name"], status.get("phase"), status.get("message"), "gone" * gone)
        child = child_from(workflow)
        if "deadlock" in status.get("message", "") and child.result:
            self.world.count("deadlock")
        if gone and child.uid not in self._deleted and (child.has_begun or not cron_uid_of(workflow)):
            self._check_deletion(workflow, child)
        self._check_stored_holders()
        if cron_uid_of(workflow):
            self._on_child(child, gone)

    def _check_stored_holders(self):
        """A holder counts from its first program to its end, including the time between two of its programs."""
        holders = defaultdict(list)
        for workflow in self._server.all("workflows"):
            status = workflow.get("status", {})
            started = {name for name, step in status.get("steps", {}).items() if step["phase"] != "Pending"}
            for lock in status.get("locks", ()):
                if lock["phase"] == "Held" and "step" not in lock and started:
                    holders[lock["name"]].append(workflow["metadata"]["name"])
        for name, names in holders.items():
            if len(names) > self._slots[name]:
                raise Violation(f"lock: {names} all hold {name}, which has {self._slots[name]} slots")

    def _check_deletion(self, workflow, child):
        self.world.count("expiry")
        if child.result is None:
            raise Violation(f"deletion: {child.name} is deleted, though it has not ended or has been retried")
        ttl = {"0s": 0, "5s": 5, None: float("inf")}[workflow["spec"].get("ttl")]
        if not cron_uid_of(workflow) and self._loop.now < child.result.finished_at + ttl:
            raise Violation(f"deletion: {child.name} is deleted before its ttl has passed")

    # The schedule.

    def add_schedule(self):
        random = self._random
        spec = {
            "schedule": f"@every {random.choice((4, 9))}s",
            "concurrencyPolicy": random.choice(("Allow", "Forbid", "Replace", "Queue")),
            "keep": {"succeeded": random.randint(0, 2), "failed": random.randint(0, 2)},
            "workflow": self.workflow_spec(),
        }
        self._cron = self.world.submit(spec | random.choice(({}, {"startingDeadline": "6s"})), CRON, "CronWorkflow")

    def _on_cron(self, cron, gone):
        state = decode_cron_state(cron.get("status", {}).get("state", ""))
        self.world.note("schedule", cron.get("status", {}).get("state"))
        self._missed += [each for each in state.missed if each not in self._missed]
        self._admitted.update(active.scheduled_at for active in state.active.values())

    def _on_child(self, child, gone):
        self._children[child.uid] = None if gone else child
        if not child.has_begun:
            return
        self._begun[child.scheduled_at].add(child.uid)
        if len(self._begun[child.scheduled_at]) > 1:
            raise Violation(f"schedule: {child.name} runs a second time")
        if self._loop.now < child.scheduled_at:
            raise Violation(f"schedule: {child.name} runs early")
        running = [
            each.name for each in self._children.values() if each and each.has_begun and not self._has_ended(each)
        ]
        if len(running) > 1 and self._cron["spec"]["concurrencyPolicy"] != "Allow":
            raise Violation(f"schedule: {running} overlap")

    def _has_ended(self, child):
        return self._server.get("workflows", child.name)["status"]["phase"] in ENDED

    async def _end_schedule(self):
        """Stops new times from coming, and checks that each earlier one has either run or been reported as missed."""
        world, origin = self.world, int(read_time(self._cron["metadata"]["creationTimestamp"]))
        interval = int(self._cron["spec"]["schedule"].removeprefix("@every ").removesuffix("s"))
        await asyncio.sleep(OPTIONS.grace)
        # The edit below erases the schedule, so an operator that had never seen it could not know its times.
        await self._until(lambda: "status" in self._server.get("cronworkflows", CRON), "no operator sees the schedule")
        times = range(origin + interval, int(self._loop.now) + 1, interval)
        self._server.patch("cronworkflows", CRON, {"spec": {"schedule": "0 0 1 1 *"}})

        def is_settled():
            status = self._server.get("cronworkflows", CRON).get("status", {})
            is_idle = not (status.get("queued") or status.get("active"))
            return status.get("observedGeneration") == 2 and is_idle and self._all_have_ended()

        await self._until(is_settled, "the schedule never settles")
        for time in times:
            is_missed = any(each.first <= time <= each.last for each in self._missed)
            world.count("missed time" if is_missed else "scheduled time")
            if is_missed == (time in self._admitted) or (is_missed and self._begun[time]):
                raise Violation(
                    f"schedule: {time} was {'both' if is_missed else 'neither'} started and reported missed"
                )
        keep = sum(self._cron["spec"]["keep"].values())
        await self._until(
            lambda: sum(map(bool, self._children.values())) <= keep, "more Workflows stay than `keep` allows"
        )


def locks(scenario):
    for number in range(scenario.world.random.randint(3, 5)):
        delay = scenario.world.random.uniform(0, 8)
        scenario.world.loop.later(delay, scenario.world.submit, scenario.workflow_spec(), f"flow-{number}")


def schedule(scenario):
    scenario.add_schedule()
    scenario.world.submit(scenario.workflow_spec())
