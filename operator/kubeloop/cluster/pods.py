"""Reads a Pod as an observation. The step's container counts, not the Pod's phase, which follows a second later.

But when the kubelet itself ends a pod (node pressure, a shutdown, preemption, a deadline), it first reports only the
container's exit, which may be 0. It says why when it sets the phase. Until then, the one sign is that the pod's
sandbox has already stopped, as it has not after a program's own exit.
"""

from kubeloop.api.names import Reason
from kubeloop.cluster.manifests import MAIN
from kubeloop.cluster.ownership import STOPPED
from kubeloop.cluster.wrapping import InLog, read_pack_end, read_report
from kubeloop.engine.facts import Observation, Stage, Unresponsive
from kubeloop.engine.times import read_time
from kubeloop.language.display import last_lines
from kubeloop.runtime.backend import Object

# The least deadline that a Pod may have. The annotation tells it from one that the user has set.
STOP_POD = {"metadata": {"annotations": {STOPPED: "true"}}, "spec": {"activeDeadlineSeconds": 1}}

# How long after a pod's grace period its node may take to report it stopped.
_REPORT_SECONDS = 10
# The kubelet tries these for ever, and they never fail a Job.
_MENDABLE = {
    "ErrImagePull",
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "CreateContainerConfigError",
    "CreateContainerError",
}
_HOPELESS = {"InvalidImageName"}
_ON_ITS_WAY = {"ContainerCreating", "PodInitializing", ""}
_UNKNOWN = {"ContainerStatusUnknown", "Unknown"}  # the kubelet's word, and containerd's
_START_FAILED = {"StartError", "ContainerCannotRun"}
# What the runtime says when the kubelet, or a part of itself, went away in the middle of a start.
_CUT_SHORT = (
    "context canceled",
    "context deadline exceeded",
    "signal: killed",
    "ttrpc: closed",
    "transport is closing",
)


def read_pod(pod: Object, patience: float) -> Observation | InLog:
    status = pod.get("status", {})
    main: Object = next((found for found in status.get("containerStatuses", ()) if found["name"] == MAIN), {})
    conditions = {condition["type"]: condition for condition in status.get("conditions", ())}
    taken = _taken_away(pod, conditions)
    ended, has_final_phase = main.get("state", {}).get("terminated"), status.get("phase") in ("Failed", "Succeeded")
    node = pod["spec"].get("nodeName", "")
    if ended:
        # Times have whole seconds. Within the same one, the exit may be the signal's doing.
        if taken and not (ended.get("finishedAt") and read_time(ended["finishedAt"]) < taken[0]):
            return Observation(Stage.LOST, taken[1])
        if lost := _lost_by_its_node(ended):
            return lost
        if has_final_phase or conditions.get("PodReadyToStartContainers", {}).get("status") != "False":
            return _ended(ended, pod)
    elif has_final_phase:
        return Observation(Stage.LOST, taken[1]) if taken else _failed_early(status)
    stage = Stage.RUNNING if ended or "running" in main.get("state", {}) else Stage.PENDING
    # The kubelet always gives a reason for "not ready". The node controller, stepping in for it, gives none.
    if (ready := conditions.get("Ready", {})).get("status") == "False" and not ready.get("reason"):
        why = f"node {node} is not responding: the pod keeps its slot until removed"
        return Observation(stage, why, unresponsive=Unresponsive(node, read_time(ready["lastTransitionTime"])))
    deadline = pod["metadata"].get("deletionTimestamp")
    overdue = Unresponsive(node, read_time(deadline) + _REPORT_SECONDS) if deadline and node else None
    if stage is Stage.RUNNING:
        why = f"waiting for its pod on node {node} to stop" if taken or ended else ""
        return Observation(stage, why, unresponsive=overdue)
    if taken:
        why = f"waiting for its pod{f' on node {node}' if node else ''} to be removed"
        return Observation(stage, why, unresponsive=overdue)
    return _pending(status, conditions, patience)


def was_stopped(pod: Object) -> bool:
    """By us, after the step's container had ended."""
    return STOPPED in (pod["metadata"].get("annotations") or ())


def _taken_away(pod: Object, conditions: dict[str, Object]) -> tuple[float, str] | None:
    """When and why, if something has set about ending the pod."""
    metadata, status = pod["metadata"], pod.get("status", {})
    if (disruption := conditions.get("DisruptionTarget", {})).get("status") == "True":
        # The kubelet stamps its own condition after the container has exited, so that time tells nothing.
        at = 0 if disruption.get("reason") == "TerminationByKubelet" else read_time(disruption["lastTransitionTime"])
        return at, disruption.get("message") or "its pod was disrupted"
    if deadline := metadata.get("deletionTimestamp"):
        return read_time(deadline) - metadata.get("deletionGracePeriodSeconds", 0), "its pod was deleted"
    if status.get("reason") == "Evicted":
        return 0, f"its pod was evicted: {status.get('message', '')}"
    return None


def _ended(ended: Object, pod: Object) -> Observation | InLog:
    code, message, status = ended["exitCode"], ended.get("message", ""), pod["status"]
    if status.get("reason") == "DeadlineExceeded" and not was_stopped(pod):
        return Observation(Stage.ENDED, "its pod passed pod.activeDeadlineSeconds", Reason.TIMEOUT, code)
    if reports := read_pack_end(message):
        return Observation(Stage.ENDED, exit_code=code, reports=reports)
    if code == 0:
        return read_report(message)
    if ended.get("reason") in _START_FAILED:
        if '"/bin/sh"' in message:
            message = "the image has no /bin/sh, which `script`, `output` and itemsPerJob need: set injectShell: true"
        return Observation(Stage.ENDED, f"cannot start: {message}", Reason.CANNOT_START, code)
    if ended.get("reason") == "OOMKilled":
        why = f"killed for using too much memory (OOMKilled, exit code {code}); raise resources.limits.memory"
        return Observation(Stage.ENDED, why, Reason.OUT_OF_MEMORY, code, last_lines=last_lines(message))
    return Observation(Stage.ENDED, exit_code=code, last_lines=last_lines(message))


def _lost_by_its_node(ended: Object) -> Observation | None:
    message = ended.get("message", "")
    if ended.get("reason") in _UNKNOWN:
        return Observation(Stage.LOST, "its node lost track of the container, as after a reboot")
    if ended.get("reason") in _START_FAILED and any(sign in message for sign in _CUT_SHORT):
        return Observation(Stage.LOST, f"its node broke off the container's start: {message}")
    return None


def _failed_early(status: Object) -> Observation:
    if status.get("reason") == "DeadlineExceeded":
        return Observation(Stage.ENDED, "its pod passed pod.activeDeadlineSeconds", Reason.TIMEOUT)
    for init in status.get("initContainerStatuses", ()):
        ended = init.get("state", {}).get("terminated", {})
        if lost := _lost_by_its_node(ended):
            return lost
        if ended.get("exitCode"):
            why = f"init container {init['name']} failed with exit code {ended['exitCode']}"
            return Observation(Stage.ENDED, why, Reason.CANNOT_START, last_lines=last_lines(ended.get("message", "")))
    return Observation(Stage.LOST, status.get("message") or "its node lost track of the container")


def _pending(status: Object, conditions: dict[str, Object], patience: float) -> Observation:
    if (scheduled := conditions.get("PodScheduled", {})).get("status") == "False":
        return Observation(Stage.PENDING, f"waiting for a node: {scheduled.get('message') or scheduled.get('reason')}")
    for container in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        waiting = container.get("state", {}).get("waiting", {})
        reason = waiting.get("reason", "")
        if reason not in _ON_ITS_WAY:
            who = "" if container["name"] == MAIN else f" container {container['name']}"
            limit = 0 if reason in _HOPELESS else patience if reason in _MENDABLE else None
            return Observation(
                Stage.PENDING, f"cannot start{who}: {reason}: {waiting.get('message', '')}", patience=limit
            )
    return Observation(Stage.PENDING)
