"""The Observation that each kind of Pod status gives."""

import pytest

from kubeloop.api.constants import Reason
from kubeloop.cluster.jobs.pod_builder import COLLECTOR
from kubeloop.cluster.jobs.pod_status import INTERRUPT_POD, STOP_POD, read_pod
from kubeloop.cluster.jobs.result_codec import InLog
from kubeloop.engine.facts import Stage, Unresponsive
from kubeloop.engine.times import read_time

START_TIMEOUT = 300
SUM = "a" * 64
BEFORE, THEN, AFTER = "2027-01-01T10:00:04Z", "2027-01-01T10:00:05Z", "2027-01-01T10:00:06Z"
DELETED = {"deletionTimestamp": "2027-01-01T10:00:35Z", "deletionGracePeriodSeconds": 30}  # Deleted at THEN.
DISRUPTED = [{"type": "DisruptionTarget", "status": "True", "lastTransitionTime": THEN, "message": "preempted"}]
BY_KUBELET = [DISRUPTED[0] | {"reason": "TerminationByKubelet", "lastTransitionTime": AFTER, "message": "low disk"}]
NO_SANDBOX = [{"type": "PodReadyToStartContainers", "status": "False"}]
SANDBOX = [{"type": "PodReadyToStartContainers", "status": "True"}]
SILENT = [{"type": "Ready", "status": "False", "lastTransitionTime": THEN}]
RUNNING = {"running": {}}
INTERRUPTED_START = 'failed to start containerd task "fced": context canceled: unknown'


def pod(state=None, metadata=None, node="node-1", ready=True, init=None, **status):
    if state is not None:
        sidecar = {"name": "injected", "state": {"running": {}}}
        status["containerStatuses"] = [sidecar, {"name": "main", "state": state, "ready": ready}]
    if init is not None:
        status["initContainerStatuses"] = [{"name": "setup", "state": init}]
    return {"metadata": metadata or {}, "spec": {"nodeName": node} if node else {}, "status": status}


def exited(code, message="", reason="", at=THEN):
    return {"terminated": {"exitCode": code, "message": message, "reason": reason, "finishedAt": at}}


def waiting(reason, message="why"):
    return {"waiting": {"reason": reason, "message": message}}


def named_cases(names, cases):
    return pytest.mark.parametrize(names, cases.values(), ids=cases.keys())


@named_cases(
    ("found", "words", "start_timeout"),
    {
        "new": (pod(), "", None),
        "creating": (pod(waiting("ContainerCreating")), "", None),
        "initialising": (pod(waiting("PodInitializing"), init=RUNNING), "", None),
        "unschedulable": (
            pod(conditions=[{"type": "PodScheduled", "status": "False", "message": "0/3 nodes"}]),
            "waiting for a node: 0/3 nodes",
            None,
        ),
        "gated": (
            pod(conditions=[{"type": "PodScheduled", "status": "False", "reason": "SchedulingGated"}]),
            "waiting for a node: SchedulingGated",
            None,
        ),
        "no image": (pod(waiting("ImagePullBackOff")), "cannot start: ImagePullBackOff: why", START_TIMEOUT),
        "no Secret": (pod(waiting("CreateContainerConfigError")), "cannot start: CreateContainerConfigError: why", 300),
        "bad image name": (pod(waiting("InvalidImageName")), "cannot start: InvalidImageName: why", 0),
        "unknown reason": (pod(waiting("Novel")), "cannot start: Novel: why", None),
        "no image for an init container": (
            pod(waiting("PodInitializing"), init=waiting("ErrImagePull")),
            "cannot start container setup: ErrImagePull: why",
            START_TIMEOUT,
        ),
        "being deleted": (pod(metadata=DELETED), "waiting for its pod on node node-1 to be removed", None),
        "being deleted, on no node": (pod(metadata=DELETED, node=None), "waiting for its pod to be removed", None),
    },
)
def test_pending(found, words, start_timeout):
    observation = read_pod(found, START_TIMEOUT)
    assert (observation.stage, observation.message, observation.start_timeout) == (Stage.PENDING, words, start_timeout)


@named_cases(
    ("found", "words"),
    {
        "running": (pod(RUNNING, phase="Running"), ""),
        "not ready by its probe": (
            pod(
                RUNNING, ready=False, conditions=[{"type": "Ready", "status": "False", "reason": "ContainersNotReady"}]
            ),
            "",
        ),
        "terminating": (pod(RUNNING, DELETED), "waiting for its pod on node node-1 to stop"),
        "stopped by the kubelet, which has yet to say why": (
            pod(exited(0), phase="Running", conditions=NO_SANDBOX),
            "waiting for its pod on node node-1 to stop",
        ),
        "a disruption that was called off": (pod(RUNNING, conditions=[DISRUPTED[0] | {"status": "False"}]), ""),
        "unreachable": (
            pod(RUNNING, DELETED, conditions=SILENT),
            "node node-1 is not responding: the pod keeps its slot until removed",
        ),
    },
)
def test_running(found, words):
    observation = read_pod(found, START_TIMEOUT)
    assert (observation.stage, observation.message) == (Stage.RUNNING, words)


@named_cases(
    ("found", "code", "reason", "words"),
    {
        "success, before the phase follows": (pod(exited(0), phase="Running", conditions=SANDBOX), 0, "", ""),
        "success, with its phase": (pod(exited(0), phase="Succeeded", conditions=NO_SANDBOX), 0, "", ""),
        "success, before we stopped its sidecar": (
            pod(exited(0), STOP_POD["metadata"], phase="Failed", reason="DeadlineExceeded"),
            0,
            "",
            "",
        ),
        "a program's own exit code 255": (pod(exited(255, reason="Error")), 255, "", ""),
        "success, though a sidecar failed the pod": (pod(exited(0), phase="Failed"), 0, "", ""),
        "success, deleted afterwards": (pod(exited(0, at=BEFORE), DELETED), 0, "", ""),
        "failure": (pod(exited(3, "one\n\ntwo\n")), 3, "", "one\ntwo"),
        "failure, disrupted afterwards": (pod(exited(3, at=BEFORE), conditions=DISRUPTED), 3, "", ""),
        "escape codes": (pod(exited(1, "\x1b[31mred\x1b[0m\x1b]0;title")), 1, "", "red\\x1b]0;title"),
        "out of memory": (pod(exited(137, reason="OOMKilled")), 137, Reason.OUT_OF_MEMORY, "resources.limits.memory"),
        "a program's own cancelled call": (pod(exited(1, "context canceled", "Error")), 1, "", "context canceled"),
        "no such program": (pod(exited(128, "not found", "StartError")), 128, Reason.CANNOT_START, "not found"),
        "no shell": (pod(exited(128, 'exec: "/bin/sh": stat', "StartError")), 128, Reason.CANNOT_START, "injectShell"),
        "its own deadline": (pod(exited(143), reason="DeadlineExceeded"), 143, Reason.TIMEOUT, "activeDeadline"),
        "its own deadline, unstarted": (
            pod(phase="Failed", reason="DeadlineExceeded"),
            None,
            Reason.TIMEOUT,
            "Deadline",
        ),
        "a failed init container": (
            pod(waiting("PodInitializing"), phase="Failed", init=exited(2, "no route")),
            None,
            Reason.CANNOT_START,
            "init container setup failed with exit code 2 no route",
        ),
        "a cut report": (pod(exited(0, "kubeloop-output here 9 aGVs")), 0, Reason.OUTPUT_LOST, "cut"),
        "a short report": (pod(exited(0, "kubeloop-output here 9 aGVs\n")), 0, Reason.OUTPUT_LOST, "cut"),
        "too much output": (pod(exited(0, "kubeloop-output over 6291456\n")), 0, Reason.LIMIT, "6.0 MiB"),
    },
)
def test_ended(found, code, reason, words):
    observation = read_pod(found, START_TIMEOUT)
    assert (observation.stage, observation.exit_code, observation.reason, observation.stdout) == (
        Stage.ENDED,
        code,
        reason,
        None,
    )
    assert words in f"{observation.message} {observation.last_lines}"


@named_cases(
    ("found", "words"),
    {
        "the kubelet died during its start": (
            pod(exited(128, INTERRUPTED_START, "StartError")),
            f"its node broke off the container's start: {INTERRUPTED_START}",
        ),
        "the kubelet died during its shim's start": (
            pod(exited(128, "failed to start shim: start failed: : signal: killed: unknown", "StartError")),
            "its node broke off the container's start: failed to start shim: start failed: : signal: killed: unknown",
        ),
        "the kubelet died during an init container's start": (
            pod(waiting("PodInitializing"), phase="Failed", init=exited(128, INTERRUPTED_START, "StartError")),
            f"its node broke off the container's start: {INTERRUPTED_START}",
        ),
        "deleted": (pod(exited(143, at=AFTER), DELETED), "its pod was deleted"),
        "deleted, and exits with 0": (pod(exited(0, at=THEN), DELETED), "its pod was deleted"),
        "deleted, with no time of exit": (pod(exited(137, at=None), DELETED), "its pod was deleted"),
        "deleted before it started": (pod(metadata=DELETED, phase="Failed"), "its pod was deleted"),
        "preempted": (pod(exited(137, at=AFTER), conditions=DISRUPTED), "preempted"),
        "taken by the kubelet": (pod(exited(143), phase="Failed", conditions=BY_KUBELET), "low disk"),
        "taken by the kubelet, and exits with 0": (
            pod(exited(0), phase="Succeeded", conditions=BY_KUBELET),
            "low disk",
        ),
        "stopped, as only the wrapper saw": (
            pod(exited(0, "kubeloop-stopped\n"), phase="Succeeded"),
            "its node told it to stop, so its exit code 0 is no success",
        ),
        "the node rebooted": (
            pod(exited(255, reason="Unknown")),
            "its node lost track of the container, as after a reboot",
        ),
        "evicted": (pod(exited(137), reason="Evicted", message="low disk"), "its pod was evicted: low disk"),
        "refused by the node": (pod(phase="Failed", reason="OutOfcpu", message="no cpu"), "no cpu"),
        "the node restarted": (
            pod(exited(137, reason="ContainerStatusUnknown")),
            "its node lost track of the container, as after a reboot",
        ),
        "the node restarted during init": (
            pod(phase="Failed", init=exited(137, reason="ContainerStatusUnknown")),
            "its node lost track of the container, as after a reboot",
        ),
    },
)
def test_lost(found, words):
    observation = read_pod(found, START_TIMEOUT)
    assert (observation.stage, observation.message) == (Stage.LOST, words)


@named_cases(
    ("found", "since"),
    {
        "running": (pod(RUNNING), None),
        "the node controller has stepped in": (pod(RUNNING, conditions=SILENT), read_time(THEN)),
        "past its grace period": (pod(RUNNING, DELETED), read_time(THEN) + 40),
        "never started, and past its grace period": (pod(metadata=DELETED), read_time(THEN) + 40),
    },
)
def test_when_its_node_counts_as_unresponsive(found, since):
    assert read_pod(found, START_TIMEOUT).unresponsive == (since and Unresponsive("node-1", since))


def test_output():
    assert read_pod(pod(exited(0, "kubeloop-output here 5 aGVsbG8=\n")), START_TIMEOUT).stdout == b"hello"
    assert read_pod(pod(exited(0, "kubeloop-output here 0 \n")), START_TIMEOUT).stdout == b""
    assert read_pod(pod(exited(0, f"kubeloop-output log 9000 {SUM}\n")), START_TIMEOUT) == InLog(9000, SUM)


def with_collector(main, collector, **status):
    found = pod(main, **status)
    found["spec"]["initContainers"] = [{"name": COLLECTOR}]
    found["status"]["initContainerStatuses"] = [{"name": COLLECTOR, "state": collector}]
    return read_pod(found, START_TIMEOUT)


def test_output_files_come_from_the_sidecar_and_only_a_success_waits_for_it():
    assert with_collector(exited(0), RUNNING).stage is Stage.RUNNING
    assert with_collector(exited(3), RUNNING).exit_code == 3
    assert with_collector(exited(0, "its own"), exited(0, "kubeloop-output here 1 YQ==\n")).stdout == b"a"
    assert with_collector(exited(0), exited(0, f"kubeloop-output log 9000 {SUM}\n")).container == COLLECTOR
    killed = with_collector(exited(0), exited(137, reason="OOMKilled"), phase="Succeeded")
    assert (killed.reason, "OOMKilled" in killed.message) == (Reason.OUTPUT_LOST, True)


@pytest.mark.parametrize("reason", ["DeadlineExceeded", "Evicted"])
@pytest.mark.parametrize(("metadata", "conditions"), [(DELETED, []), ({}, DISRUPTED)], ids=["deleted", "disrupted"])
def test_a_later_removal_does_not_make_a_forced_exit_the_program_s_own(reason, metadata, conditions):
    metadata = metadata | INTERRUPT_POD["metadata"]
    found = pod(exited(0, at=BEFORE), metadata, phase="Failed", reason=reason, conditions=conditions)
    assert read_pod(found, START_TIMEOUT).stage is Stage.LOST
