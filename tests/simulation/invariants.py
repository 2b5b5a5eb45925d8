"""Records what the containers really did, and checks the operator's guarantees against that as the run goes on.

The checker also stands in for the programs. It gives each output a unique mark, such as `{out 3}`, so that it can tell
which outputs a later program has read.
"""

import json
import re
from dataclasses import dataclass, replace

from kubeloop.api.constants import ENDED
from kubeloop.cluster.ownership import ADDRESS, INTERRUPTED, PATH, RUN_LABEL
from tests.simulation.clock import Violation
from tests.simulation.kubelet import CUT_SHORT, Container
from tests.simulation.store import NAME

_MARK = re.compile(r"\{out (\d+)\}")


@dataclass(eq=False)
class Execution:
    """One pod of a Job, or one attempt at an item of a pack."""

    name: str
    run: int
    path: str
    address: str
    # The checks skip this execution, because the Lease cannot prevent it: a leader froze just before it sent a create,
    # and sent it after the Job of that name had been deleted.
    is_exempt: bool
    is_disturbed: bool = False  # An injected fault has lost, rejected or duplicated its pod.
    fails: bool = False  # An injected fault makes its program fail.
    is_stopped: bool = False  # The operator has stopped it.
    output_was_used: bool = False  # Another program has read its output.
    has_twin: bool = False  # Kubernetes runs a second pod for its Job.
    is_packed: bool = False
    is_twin: bool = False  # This is that second pod.
    is_retried_by_its_job: bool = False
    container: Container | None = None
    behavior: dict | None = None  # The program's DOES variable, which workflows.step() sets.
    items: tuple = ()  # For a pack, the attempts at its items so far.
    later_pods: tuple = ()  # For a Job's first pod, the pods that followed it.

    def mark(self, flag):
        """Sets the flag on this execution, on the later pods of its Job, and on their items."""
        setattr(self, flag, True)
        for execution in (*self.items, *self.later_pods):
            execution.mark(flag)

    @property
    def ended_by_itself(self):
        return self.container.ended_at is not None and self.container.stdout != CUT_SHORT

    @property
    def succeeded(self):
        return self.container.exit_code == 0 and self.ended_by_itself

    @property
    def inputs(self):
        env, files = self.container.env, self.container.files
        return " ".join((env.get("INPUT", ""), env.get("LOOP_ITEM", ""), *map(bytes.decode, files.values())))


class InvariantChecker:
    """Watches the API server and each container's start, and raises a Violation when a guarantee is broken."""

    def __init__(self, world):
        self._world, self._random, self._fault_rates = world, world.random, world.fault_rates
        self.executions = {}  # The first Execution of each Job, by the Job's UID.
        self.started, self.packs = [], []  # A pack's items are in `started`, and the pack itself is in `packs`.
        # These describe the request that the server is handling. It is late if its sender froze, or has stopped waiting
        # for the reply.
        self.request_is_late = self.request_follows_freeze = False
        # Pages that late requests created. No operator can know of them until the next one starts.
        self.late_pages = set()
        self.lost_pods = set()  # By pod UID, because a pod may be lost before its container starts.
        self._names, self._by_pod = set(), {}
        self._status, self._recorded, self._is_current = {}, set(), False
        world.server.watchers["jobs"].append(self._on_job)
        world.server.watchers["pods"].append(self._on_pod)
        world.server.watchers["workflows"].append(self._on_workflow)
        world.server.watchers["configmaps"].append(self._on_config_map)

    def close(self):
        watchers = self._world.server.watchers
        watchers["jobs"].remove(self._on_job)
        watchers["pods"].remove(self._on_pod)
        watchers["workflows"].remove(self._on_workflow)
        watchers["configmaps"].remove(self._on_config_map)

    def forget(self):
        """Drops the history, for a test that deletes the Workflow and creates it again."""
        self.started, self.packs, self._status, self._recorded = [], [], {}, set()

    def sources_of(self, execution):
        """The executions whose outputs appear in this execution's inputs."""
        return [self.started[int(number)] for number in _MARK.findall(execution.inputs)]

    def play(self, container):
        """Checks a container's start, and acts as its program. Returns the program's seconds and exit code."""
        first = self.executions[container.pod["metadata"]["ownerReferences"][0]["uid"]]
        if (pod := container.pod["metadata"]["uid"]) in self._by_pod:
            execution = self._item_of(self._by_pod[pod], container.env)
        else:
            execution = self._by_pod[pod] = first if first.container is None else self._later_pod_of(first, container)
            self._check_not_given_up(execution)
        execution.container, execution.behavior = container, json.loads(container.env.get("DOES", "{}"))
        self._world.note("starts", execution.name, execution.address)
        if container.pack is not None:
            self.packs.append(execution)
            return None, None
        if not execution.is_exempt:
            self._check_not_a_repeat(execution)
            for source in self.sources_of(execution):
                source.output_was_used = True
        mark = f"{{out {len(self.started)}}}"
        self.started.append(execution)
        lines = (
            f"{mark} {line} ".ljust(execution.behavior.get("size", 0), "$")
            for line in range(execution.behavior.get("lines") or 1)
        )
        container.stdout = "\n".join(lines).encode()
        seconds = execution.behavior.get("seconds") or self._random.choice((0.05, 0.5, 1, 3)) * self._random.uniform(
            0.5, 1.5
        )
        if self._random.random() < self._fault_rates.long_program and not execution.behavior.get("hangs"):
            seconds += 20
        if self._random.random() >= self._fault_rates.failure:
            return seconds, 0
        self._world.count("failed program")
        execution.fails = first.fails = True
        container.prints.append((0, b"it goes wrong\n"))
        return (3600, 1) if execution.behavior.get("hangs") and self._random.random() < 0.5 else (seconds, 1)

    def _later_pod_of(self, first, container):
        # If a queue resumes a pack's Job before the operator can stop it, the new pod repeats items, as a twin does.
        # So does any Job whose backoffLimit a policy has raised.
        if (container.pack is not None and first.is_disturbed) or first.is_retried_by_its_job:
            first.mark("has_twin")
            first.mark("is_disturbed")
        is_disturbed = first.has_twin or container.pod["metadata"]["uid"] in self.lost_pods
        execution = replace(
            first, items=(), later_pods=(), is_disturbed=is_disturbed, fails=False, output_was_used=False
        )
        execution.is_twin = first.has_twin
        first.later_pods += (execution,)
        return execution

    def _check_not_given_up(self, execution):
        """No pod may start after its Job has been replaced, or after the run has ended."""
        jobs = list(self.executions.values())
        later = jobs[next(at for at, each in enumerate(jobs) if each.name == execution.name) :]
        replaced = any(each.address == execution.address and each.name != execution.name for each in later)
        if not execution.is_exempt and (replaced or self._status.get("phase") in ENDED):
            raise Violation(f"untimely: {execution.name} starts a pod, though the run has given it up")

    def _item_of(self, pack, env):
        index = f"[{env['LOOP_INDEX']}]"
        path, address = pack.path.rpartition("[")[0] + index, pack.address.rpartition("/")[0]
        item = replace(
            pack, path=path, address=f"{address}/{index}/#{env['KUBELOOP_ATTEMPT']}", items=(), later_pods=()
        )
        item.is_packed = True
        pack.items += (item,)
        if not (item.is_exempt or item.has_twin) and item.run == self._status.get("run"):
            self._check_not_recorded(item)
        return item

    def _check_not_a_repeat(self, new):
        """A program may start again only in the cases that docs/guarantees.md allows."""
        key = new.container.env["KUBELOOP_KEY"]
        for old in self.started:
            if old.run != new.run or old.path != new.path or old.is_exempt or (new.has_twin and old.name == new.name):
                continue
            same_key, was = old.container.env["KUBELOOP_KEY"] == key, f"{new.path} ({new.name}) after {old.name}"
            # An item is not charged for a worker's crash or hang until it is the only one with no reply.
            is_suspect = old.container.crashed_its_worker or (old.is_stopped and old.behavior.get("is_worker"))
            if old.address == new.address and not (old.is_disturbed or is_suspect):
                raise Violation(f"repeat: {was}, whose pod was not lost")
            if old.address == new.address and not same_key:
                raise Violation(f"key: {was}, with another KUBELOOP_KEY")
            if same_key and old.container.ended_at is None:
                raise Violation(f"repeat: {was}, which is still running")
            if same_key and old.output_was_used:
                raise Violation(f"repeat: {was}, whose output has been used")
            success_counts = old.succeeded and not (old.is_disturbed or old.is_stopped)
            if success_counts and (same_key or not new.behavior.get("again")):
                raise Violation(f"repeat: {was}, which succeeded")

    def _on_pod(self, pod, gone):
        execution = self._by_pod.get(pod["metadata"]["uid"])
        if execution and INTERRUPTED in pod["metadata"].get("annotations", ()) and not execution.is_stopped:
            execution.mark("is_stopped")

    def _on_job(self, job, gone):
        metadata = job["metadata"]
        if execution := self.executions.get(metadata["uid"]):
            if (gone or job["spec"].get("activeDeadlineSeconds") == 0) and not job["status"]:
                execution.mark("is_stopped")
        elif ADDRESS in metadata.get("annotations", {}):
            name, annotations = metadata["name"], metadata["annotations"]
            execution = self.executions[metadata["uid"]] = Execution(
                name,
                int(metadata["labels"][RUN_LABEL]),
                annotations[PATH],
                annotations[ADDRESS],
                is_exempt=self.request_follows_freeze and name in self._names,
                is_retried_by_its_job=bool(job["spec"]["backoffLimit"]),
            )
            if not (execution.is_exempt or self.request_is_late):
                self._check_may_be_created(execution)
        self._names.add(metadata["name"])

    def _check_may_be_created(self, execution):
        """A new Job must agree with what status has already told the user."""
        status = self._status
        if status.get("phase") in (*ENDED, "Suspended") and self._is_current:
            raise Violation(f"untimely: {execution.name} is created while the run is {status['phase']}")
        if execution.run != status.get("run"):
            raise Violation(
                f"untimely: {execution.name} of run {execution.run} is created during run {status.get('run')}"
            )
        self._check_not_recorded(execution)

    def _check_not_recorded(self, execution):
        """Nothing may start for a step or item that status already shows as succeeded."""
        for done in sorted(self._recorded):
            if execution.path == done or execution.path.startswith((f"{done}.", f"{done}[")):
                raise Violation(
                    f"repeat: {execution.path} ({execution.name}), though status has recorded {done} as a success"
                )

    def _on_config_map(self, found, gone):
        if self.request_is_late:
            self.late_pages.add(found["metadata"]["name"])

    def _on_workflow(self, workflow, gone):
        if workflow["metadata"]["name"] != NAME:
            return
        old, status = self._status, workflow.get("status", {})
        self._is_current = status.get("observedGeneration") == workflow["metadata"]["generation"]
        self._status = status
        if status is old or not status:
            return
        self._world.note(
            "status", status.get("run"), status.get("phase"), status.get("progress"), status.get("message")
        )
        if status.get("run", 0) < old.get("run", 0):
            raise Violation(f"record: run {old['run']} has been overwritten by run {status.get('run')}")
        for warning in set(status.get("warnings", ())) - set(old.get("warnings", ())):
            if "was given up" in warning:
                self._give_up(warning.partition(": ")[0])
        if status.get("phase") in ENDED:
            for execution in (*self.started, *self.packs):
                if execution.container.ended_at is None and not execution.is_exempt:
                    raise Violation(f"untimely: the run has ended, and {execution.name} is still running")
        recorded = {path for path in _successes_in(status) if not self._may_rerun_on_retry(path)}
        # After a resume, status shows a success again only once the evaluation has reached that step.
        is_same = all(status.get(field) == old.get(field) for field in ("run", "handled", "history"))
        if is_same and old.get("phase") not in ENDED:
            for lost in sorted(self._recorded - recorded):
                if not self._may_rerun_on_retry(lost):
                    raise Violation(f"record: the success of {lost} is no longer in status")
        self._recorded = recorded

    def _give_up(self, path):
        """Allows the step to run again, because status says that a cancel gave up its unreadable result."""
        names = {execution.name for execution in self.started if execution.path == path}
        for execution in self.executions.values():
            if execution.name in names:
                execution.mark("is_stopped")

    def _may_rerun_on_retry(self, path):
        """Whether a retry token may rerun this succeeded step or item, because it holds a tolerated failure."""
        return "retry" in self._status.get("handled", ()) and any(
            (each.fails or each.is_disturbed) and each.path.startswith(f"{path}.") and each.path.endswith("]")
            for each in self.executions.values()
        )


def _successes_in(status):
    """The paths of the steps and items that status shows as succeeded. A loop itself is left out."""
    for name, step in status.get("steps", {}).items():
        if step["phase"] == "Succeeded" and "items" not in step:
            yield name
        for span in filter(None, step.get("items", {}).get("succeededIndexes", "").split(",")):
            first, _, last = span.partition("-")
            yield from (f"{name}[{index}]" for index in range(int(first), int(last or first) + 1))
