"""A model of the kubelet, and of the runner in the container. The caller decides what each program does."""

import base64
from dataclasses import dataclass, field
from functools import partial

from kubeloop.cluster.jobs.pod_builder import MAIN
from kubeloop.cluster.ownership import PACK, WORKER
from kubeloop.expressions.kubelet_expansion import expand
from tests.simulation.pack import Pack
from tests.simulation.runner_results import returned
from tests.simulation.worker import Worker

CUT_SHORT = b"cut short"  # The stdout of a program that did not end by itself.


@dataclass
class Container:
    """One start of a step's container, or one attempt at an item of a pack, and what became of it."""

    pod: dict
    env: dict
    files: dict
    started_at: float
    ended_at: float | None = None
    exit_code: int | None = None
    stdout: bytes = b""
    prints: list = field(default_factory=list)  # Log output, as pairs of (seconds after the start, bytes).
    pack: Pack | Worker | None = None
    crashed_its_worker: bool = False
    item: "Container | None" = None  # For a pack, the attempt that is running now.

    def end(self, now, code):
        self.ended_at, self.exit_code = now, code
        if self.item is not None:
            self.item.ended_at, self.item.exit_code, self.item.stdout = now, code, CUT_SHORT


class Kubelet:
    def __init__(self, server, random, program):
        """`program` takes a new Container, sets its `stdout` and `prints`, and returns its seconds and exit code.

        `program` is called for a pack's own container too. That result is ignored, and the pack ends when its items
        have.
        """
        self._server, self._loop, self._random, self.program = server, server.loop, random, program
        self.running = {}  # The running Containers, by the pod's name.
        self.missing_images = set()
        self.rejects = lambda pod: False
        self._is_terminating = {}  # By the pod's name. Every known pod has an entry.
        self._silent = set()  # The pods whose node is down.
        self._stranded = set()  # The pods that a reboot has left Pending for ever.
        server.watchers["pods"].append(self._on_event)

    def ignore(self, pod):
        """Leaves a pod alone, so that a test can write its status."""
        self._is_terminating[pod["metadata"]["name"]] = True

    def evict(self, name):
        """Evicts the pod through the API, as a drain does."""
        self._write(name, conditions=[self._condition("DisruptionTarget", True, "EvictionByEvictionAPI")])
        self._server.delete("pods", name)

    def take(self, name, code=None):
        """Terminates the pod, as for node pressure, a shutdown or preemption. Only its last status gives the cause."""
        if not self._is_terminating[name]:
            self._is_terminating[name] = True
            self._loop.later(self._random.choice((0.05, 0.3, 2.5)), self._kill, name, "TerminationByKubelet", code)

    def reboot(self, name):
        """Reboots the pod's node."""
        if self._cut_power(name):
            self._loop.later(self._random.uniform(1, 8), self._after_reboot, name)

    def die(self, name):
        """Takes the pod's node down for good. After that, only the node controller writes to the pod."""
        if self._cut_power(name):
            self._loop.later(5, self._write, name, {}, [self._condition("Ready", False)])

    def strand(self, name):
        """Leaves a pod Pending until it is deleted, as a reboot does if its container was created but not started."""
        created = [{"name": MAIN, "containerID": "containerd://1", "state": {"waiting": {}}}]
        self._is_terminating[name] = False
        self._stranded.add(name)
        self._write(name, {"containerStatuses": created}, [self._condition("PodReadyToStartContainers", False)])

    def _cut_power(self, name):
        if name in self._silent or self._server.get("pods", name)["status"].get("phase") in ("Succeeded", "Failed"):
            return False
        self._silent.add(name)
        self._interrupt(name, 255)
        return True

    def _after_reboot(self, name):
        if name in self._is_terminating:
            self._silent.remove(name)
            self._is_terminating[name] = True
            shown = self._server.get("pods", name)["status"].get("containerStatuses", [{"state": {}}])[0]["state"]
            if not shown and self._random.random() < 0.5:
                self.strand(name)
                return
            if "terminated" not in shown:
                shown = {"terminated": {"exitCode": 255, "reason": "Unknown", "finishedAt": self._server.stamp()}}
            self._show(name, shown, "Running", has_sandbox=False)
            self._loop.later(0.2, self._end_pod, name)

    def _interrupt(self, name, code):
        if container := self.running.pop(name, None):
            container.stdout = CUT_SHORT
            container.end(self._loop.now, code)

    def _on_event(self, pod, gone):
        name = pod["metadata"]["name"]
        if gone:
            del self._is_terminating[name]
            self._interrupt(name, 137)
            self._server.logs.pop(pod["metadata"]["uid"], None)
        elif name not in self._is_terminating:
            self._is_terminating[name] = False
            self._loop.later(self._random.uniform(0.05, 0.6), self._start, name)
        elif not self._is_terminating[name] and (
            "deletionTimestamp" in pod["metadata"] or "activeDeadlineSeconds" in pod["spec"]
        ):
            self._is_terminating[name] = True
            self._loop.later(self._random.choice((0.05, 0.3, 2.5)), self._kill, name)

    def _start(self, name):
        if self._is_terminating.get(name, True) or name in self._silent or name in self._stranded:
            return
        pod = self._server.get("pods", name)
        if self.rejects(pod):
            self._write(name, {"phase": "Failed", "reason": "OutOfcpu", "message": "Pod was rejected"})
            return
        main = pod["spec"]["containers"][0]
        files = self._mount(pod)
        if files is None or main["image"] in self.missing_images:
            reason = "ContainerCreating" if files is None else "ImagePullBackOff"
            self._show(name, {"waiting": {"reason": reason, "message": main["image"]}}, phase="Pending")
            self._loop.later(2, self._start, name)
            return
        env = {}
        for variable in main.get("env", ()):
            env[variable["name"]] = expand(variable["value"], env)
        container = self.running[name] = Container(pod, env, files, self._loop.now)
        container.pack = Pack(main["command"][2], files) if PACK in pod["metadata"].get("annotations", ()) else None
        if WORKER in pod["metadata"].get("annotations", ()):
            container.pack = Worker(main["command"][2], files, self._random)
        seconds, code = self.program(container)
        self._server.logs[pod["metadata"]["uid"]] = b""
        self._show(name, {"running": {"startedAt": self._server.stamp()}}, phase="Running")
        if container.pack is not None:
            steps = container.pack.run(partial(self._attempt, container), partial(self._print, container))
            self._advance_pack(name, container, steps)
            return
        for after, text in container.prints:
            self._loop.later(after, self._print, container, text)
        self._loop.later(seconds, self._exit, name, code)

    def _advance_pack(self, name, container, steps):
        if container.ended_at is None:
            try:
                self._loop.later(next(steps), self._advance_pack, name, container, steps)
            except StopIteration as end:
                self._exit(name, end.value)

    def _attempt(self, container, env, timeout, *, may_crash=False):
        item = container.item = Container(container.pod, container.env | env, {}, self._loop.now)
        seconds, code = self.program(item)
        for _, text in item.prints:
            self._print(container, text)
        is_late = timeout is not None and seconds > timeout
        yield timeout if is_late else seconds
        container.item = None
        item.end(self._loop.now, 143 if is_late else code)
        item.crashed_its_worker = may_crash and code != 0
        if is_late:
            item.stdout = CUT_SHORT
            return "timeout", b""
        return code, b"" if code else item.stdout

    def _mount(self, pod):
        """The files of the projected volume, or None if one of its ConfigMaps is missing."""
        pieces = {}
        for volume in pod["spec"].get("volumes", ()):
            for source in volume.get("projected", {}).get("sources", ()):
                found = self._server.find("configmaps", source["configMap"]["name"])
                if found is None:
                    return None
                for item in source["configMap"]["items"]:
                    pieces[item["path"]] = base64.b64decode(found["binaryData"][item["key"]])
        files = {}
        for path in sorted(pieces):
            name = path.partition("/")[0].removeprefix("f-") if "/" in path else path
            files[name] = files.get(name, b"") + pieces[path]
        return files

    def _print(self, container, text):
        if container.ended_at is None:
            self._server.logs[container.pod["metadata"]["uid"]] += text

    def _exit(self, name, code, *, is_killed=False):
        if (container := self.running.pop(name, None)) is None:
            return
        uid = container.pod["metadata"]["uid"]
        message, frame = _report(container) if code == 0 else (self._server.logs[uid][-2048:].decode(), b"")
        self._server.logs[uid] += frame
        message = (container.pack and container.pack.message) or message
        container.end(self._loop.now, code)
        ended = {"exitCode": code, "reason": "Error" if code else "Completed", "finishedAt": self._server.stamp()}
        self._show(name, {"terminated": ended | {"message": message[:4096]}}, "Running", has_sandbox=not is_killed)
        if not is_killed and len(container.pod["spec"]["containers"]) == 1:
            self._loop.later(self._random.uniform(0.1, 1.2), self._end_pod, name)

    def _kill(self, name, cause=None, code=None):
        if name in self._silent:
            return
        if container := self.running.get(name):
            container.stdout = CUT_SHORT
            code = self._random.choice((143, 143, 0)) if code is None else code  # Some programs exit with 0 on SIGTERM.
            self._exit(name, 143 if container.pack else code, is_killed=True)
        self._loop.later(self._random.uniform(0.01, 1.2), self._end_pod, name, cause)

    def _end_pod(self, name, cause=None):
        if name not in self._is_terminating or name in self._silent:
            return
        pod = self._server.get("pods", name)
        if pod["status"].get("phase") not in ("Succeeded", "Failed"):
            state = pod["status"].get("containerStatuses", [{"state": {}}])[0]["state"]
            status = {"phase": "Succeeded" if state.get("terminated", {}).get("exitCode") == 0 else "Failed"}
            if "activeDeadlineSeconds" in pod["spec"]:
                status = {"phase": "Failed", "reason": "DeadlineExceeded"}
            self._write(name, status, [self._condition("DisruptionTarget", True, cause)] if cause else ())
        if "deletionTimestamp" in pod["metadata"]:
            self._server.delete("pods", name)

    def _show(self, name, state, phase, *, has_sandbox=True):
        status = {"phase": phase, "containerStatuses": [{"name": MAIN, "state": state}]}
        self._write(name, status, [self._condition("PodReadyToStartContainers", has_sandbox)])

    def _condition(self, kind, holds, reason=None):
        condition = {"type": kind, "status": str(holds), "lastTransitionTime": self._server.stamp()}
        return condition | ({"reason": reason} if reason else {})

    def _write(self, name, status=None, conditions=()):
        if (pod := self._server.find("pods", name)) is not None:
            by_type = {each["type"]: each for each in (*pod["status"].get("conditions", ()), *conditions)}
            status = pod["status"] | (status or {}) | {"conditions": list(by_type.values())}
            self._server.update("pods", pod | {"status": status}, status=True)


def _report(container):
    """The termination message of a program that succeeded, and what the runner adds to its log."""
    command = container.pod["spec"]["containers"][0].get("command", ())
    if container.pack or len(command) < 3 or "\n_kl_keeps=stdout\n" not in command[2]:
        return "", b""
    message, frame = returned(container.stdout)
    return message, container.stdout + frame
