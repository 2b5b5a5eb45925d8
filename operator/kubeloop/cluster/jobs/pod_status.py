"""Turns a Pod's status into an Observation.

The state of the step's container decides, because the Pod's phase follows about a second later.

There is one exception. When the kubelet itself ends a pod (for node pressure, a shutdown, preemption or a deadline), it
first reports only the container's exit code, which may be 0. It gives the reason when it sets the phase. Until then,
the only sign is that the pod's sandbox has already stopped, which is not so after a program's own exit.
"""

from dataclasses import replace

from kubeloop.api.constants import Reason
from kubeloop.cluster.jobs.pod_builder import COLLECTOR, DOWNLOADER, MAIN, UPLOADER
from kubeloop.cluster.jobs.result_codec import InLog, read_message
from kubeloop.cluster.ownership import INTERRUPTED, STOPPED
from kubeloop.cluster.runner import is_runner
from kubeloop.engine.facts import Blocker, Observation, Stage, Unresponsive
from kubeloop.engine.launches import DATA_VOLUME
from kubeloop.engine.times import read_time
from kubeloop.formats.display import last_lines
from kubeloop.programs.failures import output_lost
from kubeloop.reconcile.backend import Object

# Patches that stop a Pod with the shortest deadline that Kubernetes allows. The annotation tells this deadline from a
# user's. INTERRUPT_POD is for a program that is still running, and STOP_POD is for what lingers after the program.
STOP_POD = {"metadata": {"annotations": {STOPPED: "true"}}, "spec": {"activeDeadlineSeconds": 1}}
INTERRUPT_POD = {"metadata": {"annotations": {INTERRUPTED: "true"}}, "spec": {"activeDeadlineSeconds": 1}}

# How long after a pod's grace period its node may take to report it stopped.
_REPORT_SECONDS = 10
# The kubelet retries for ever after these errors, and they never fail a Job. Someone may fix the cause meanwhile.
_FIXABLE = {
    "ErrImagePull",
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "CreateContainerConfigError",
    "CreateContainerError",
}
_UNFIXABLE = {"InvalidImageName"}
_STARTING = {"ContainerCreating", "PodInitializing", ""}
_UNKNOWN = {"ContainerStatusUnknown", "Unknown"}  # The kubelet's reason, and containerd's.
_START_FAILED = {"StartError", "ContainerCannotRun"}
# What the container runtime says if the kubelet, or a part of the runtime, went away while a container was starting.
_INTERRUPTED_START = (
    "context canceled",
    "context deadline exceeded",
    "signal: killed",
    "ttrpc: closed",
    "transport is closing",
)
_NO_SHELL = (
    "the image has no /bin/sh, which `script`, `output`, itemsPerJob and `outputs` outside /out need: "
    "set injectShell: true"
)


def read_pod(pod: Object, start_timeout: float) -> Observation | InLog:
    status = pod.get("status", {})
    name, main = _deciding_container(pod)
    conditions = {condition["type"]: condition for condition in status.get("conditions", ())}
    taken_away = _taken_away(pod, conditions)
    ended, has_final_phase = main.get("terminated"), status.get("phase") in ("Failed", "Succeeded")
    node = pod["spec"].get("nodeName", "")
    if ended:
        # Timestamps have whole seconds. An exit in the same second as the disruption may have been caused by it.
        if taken_away and not (ended.get("finishedAt") and read_time(ended["finishedAt"]) < taken_away[0]):
            return Observation(Stage.LOST, taken_away[1])
        if lost := _lost_by_its_node(ended):
            return lost
        if has_final_phase or conditions.get("PodReadyToStartContainers", {}).get("status") != "False":
            if not (ended["exitCode"] == 0 and has_collector(pod)):
                return _read_from(name, _ended(ended, pod))
            if (collected := _collected(ended, pod, has_final_phase=has_final_phase)) is not None:
                return collected
    elif has_final_phase:
        return Observation(Stage.LOST, taken_away[1]) if taken_away else _failed_early(status)
    stage = Stage.RUNNING if ended or "running" in main else Stage.PENDING
    # The kubelet always gives a reason when it sets Ready to False. The node controller, which sets the condition for
    # an unresponsive node, gives none.
    if (ready := conditions.get("Ready", {})).get("status") == "False" and not ready.get("reason"):
        why = f"node {node} is not responding: the pod keeps its slot until removed"
        return Observation(
            stage, why, unresponsive=Unresponsive(node, read_time(ready["lastTransitionTime"])), blocker=Blocker.OTHER
        )
    deadline = pod["metadata"].get("deletionTimestamp")
    overdue = Unresponsive(node, read_time(deadline) + _REPORT_SECONDS) if deadline and node else None
    if stage is Stage.RUNNING:
        why = f"waiting for its pod on node {node} to stop" if taken_away or ended else ""
        return Observation(stage, why, unresponsive=overdue)
    if taken_away:
        why = f"waiting for its pod{f' on node {node}' if node else ''} to be removed"
        return Observation(stage, why, unresponsive=overdue)
    if "running" in _state_of(pod, DOWNLOADER):
        return Observation(Stage.PENDING, "downloading its files")
    return _pending(status, conditions, start_timeout)


def _deciding_container(pod: Object) -> tuple[str, Object]:
    """The name and the state of the step's container, or once that has succeeded, of any uploader that follows it."""
    main = _state_of(pod, MAIN)
    if main.get("terminated", {}).get("exitCode") == 0 and any(
        each["name"] == UPLOADER for each in pod["spec"].get("containers", ())
    ):
        return UPLOADER, _state_of(pod, UPLOADER)
    return MAIN, main


def _read_from(container: str, read: Observation | InLog) -> Observation | InLog:
    return replace(read, container=container) if isinstance(read, InLog) else read


def transferring_container(pod: Object) -> str:
    """The running container whose log would say that a transfer is being tried again, or ""."""
    if not any(volume["name"] == DATA_VOLUME for volume in pod["spec"].get("volumes") or ()):
        return ""
    return next((name for name in (DOWNLOADER, MAIN, UPLOADER) if "running" in _state_of(pod, name)), "")


def was_stopped(pod: Object) -> bool:
    """Whether the operator has stopped this pod."""
    return not {STOPPED, INTERRUPTED}.isdisjoint(pod["metadata"].get("annotations") or ())


def may_hide_eviction(pod: Object) -> bool:
    """Whether an exit code of 0 could hide an eviction for exceeding a storage limit.

    The Pod's status does not show such an eviction. The runner reports it, but without the runner only an Event does.
    """
    containers, volumes = pod["spec"].get("containers", ()), pod["spec"].get("volumes") or ()
    if any(is_runner(each.get("command") or []) for each in containers):
        return False
    limits = (each.get("resources", {}).get("limits", ()) for each in containers)
    return any("ephemeral-storage" in each for each in limits) or any(
        "sizeLimit" in (volume.get("emptyDir") or ()) for volume in volumes
    )


def has_collector(pod: Object) -> bool:
    return any(container["name"] == COLLECTOR for container in pod["spec"].get("initContainers", ()))


def has_exited(pod: Object) -> bool:
    return "terminated" in _state_of(pod, MAIN)


def is_stranded(pod: Object) -> bool:
    """Whether the pod lost its sandbox after some container was created, and before the step's container started.

    That happens in a reboot. With restartPolicy Never, the kubelet then makes no new sandbox, and leaves the pod
    Pending for ever.
    """
    status = pod.get("status", {})
    conditions = {condition["type"]: condition["status"] for condition in status.get("conditions", ())}
    containers = (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))
    return (
        conditions.get("PodReadyToStartContainers") == "False"
        and "waiting" in _deciding_container(pod)[1]
        and any(container.get("containerID") for container in containers)
    )


def step_state(pod: Object) -> Object:
    return _state_of(pod, MAIN)


def _state_of(pod: Object, name: str) -> Object:
    status = pod.get("status", {})
    containers = (*status.get("containerStatuses", ()), *status.get("initContainerStatuses", ()))
    return next((each.get("state", {}) for each in containers if each["name"] == name), {})


def _collected(ended: Object, pod: Object, *, has_final_phase: bool) -> Observation | InLog | None:
    """The result of a program that exited with 0, or None until the collector has returned the output files."""
    own = _ended(ended | {"message": ""}, pod)
    if isinstance(own, Observation) and own.reason:
        return own
    collector = _state_of(pod, COLLECTOR).get("terminated", {})
    if (read := read_message(collector.get("message", ""), 0)) is not None:
        return _read_from(COLLECTOR, read)
    why = f"the sidecar {COLLECTOR} ended without returning it ({collector.get('reason', 'no reason given')})"
    return output_lost(why) if has_final_phase else None


def _taken_away(pod: Object, conditions: dict[str, Object]) -> tuple[float, str] | None:
    """The time and the reason, if something other than the program has begun to end the pod.

    An exit before that time is the program's own. A time of 0 means that no exit counts as its own. With several
    causes, the earliest time counts: a pod that is deleted after it was stopped has not ended by itself.
    """
    metadata, status = pod["metadata"], pod.get("status", {})
    causes: list[tuple[float, str]] = []
    if (disruption := conditions.get("DisruptionTarget", {})).get("status") == "True":
        # The kubelet sets its condition after the container has exited, so the condition's time says nothing.
        at = 0 if disruption.get("reason") == "TerminationByKubelet" else read_time(disruption["lastTransitionTime"])
        causes.append((at, disruption.get("message") or "its pod was disrupted"))
    if deadline := metadata.get("deletionTimestamp"):
        causes.append((read_time(deadline) - metadata.get("deletionGracePeriodSeconds", 0), "its pod was deleted"))
    if status.get("reason") == "DeadlineExceeded" and INTERRUPTED in (metadata.get("annotations") or ()):
        causes.append((0, "its pod was stopped"))
    if status.get("reason") == "Evicted":
        causes.append((0, f"its pod was evicted: {status.get('message', '')}"))
    return (min(at for at, _ in causes), causes[0][1]) if causes else None


def _ended(ended: Object, pod: Object) -> Observation | InLog:
    code, message, status = ended["exitCode"], ended.get("message", ""), pod["status"]
    if status.get("reason") == "DeadlineExceeded" and not was_stopped(pod):
        return Observation(Stage.ENDED, "its pod passed pod.activeDeadlineSeconds", Reason.TIMEOUT, code)
    if (read := read_message(message, code)) is not None:
        return read
    if code == 0:
        return Observation(Stage.ENDED, exit_code=0)
    if ended.get("reason") in _START_FAILED:
        if '"/bin/sh"' in message:
            message = _NO_SHELL
        return Observation(Stage.ENDED, f"cannot start: {message}", Reason.CANNOT_START, code)
    if ended.get("reason") == "OOMKilled":
        why = f"killed for using too much memory (OOMKilled, exit code {code}); raise resources.limits.memory"
        return Observation(Stage.ENDED, why, Reason.OUT_OF_MEMORY, code, last_lines=last_lines(message))
    return Observation(Stage.ENDED, exit_code=code, last_lines=last_lines(message))


def _lost_by_its_node(ended: Object) -> Observation | None:
    message = ended.get("message", "")
    if ended.get("reason") in _UNKNOWN:
        return Observation(Stage.LOST, "its node lost track of the container, as after a reboot")
    if ended.get("reason") in _START_FAILED and any(text in message for text in _INTERRUPTED_START):
        return Observation(Stage.LOST, f"its node broke off the container's start: {message}")
    return None


def _failed_early(status: Object) -> Observation:
    """The Observation of a pod that ended before the step's container had run to an exit."""
    if status.get("reason") == "DeadlineExceeded":
        return Observation(Stage.ENDED, "its pod passed pod.activeDeadlineSeconds", Reason.TIMEOUT)
    for init in status.get("initContainerStatuses", ()):
        ended = init.get("state", {}).get("terminated", {})
        if lost := _lost_by_its_node(ended):
            return lost
        if ended.get("exitCode"):
            if isinstance(read := read_message(ended.get("message", ""), ended["exitCode"]), Observation):
                return read
            why = f"init container {init['name']} failed with exit code {ended['exitCode']}"
            return Observation(Stage.ENDED, why, Reason.CANNOT_START, last_lines=last_lines(ended.get("message", "")))
    return Observation(Stage.LOST, status.get("message") or "its node lost track of the container")


def _pending(status: Object, conditions: dict[str, Object], start_timeout: float) -> Observation:
    if (scheduled := conditions.get("PodScheduled", {})).get("status") == "False":
        why = f"waiting for a node: {scheduled.get('message') or scheduled.get('reason')}"
        return Observation(Stage.PENDING, why, blocker=Blocker.OTHER)
    for container in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        waiting = container.get("state", {}).get("waiting", {})
        reason = waiting.get("reason", "")
        if reason not in _STARTING:
            who = "" if container["name"] == MAIN else f" container {container['name']}"
            limit = 0 if reason in _UNFIXABLE else start_timeout if reason in _FIXABLE else None
            why = f"cannot start{who}: {reason}: {waiting.get('message', '')}"
            return Observation(Stage.PENDING, why, start_timeout=limit, blocker=Blocker.OTHER)
    return Observation(Stage.PENDING)
