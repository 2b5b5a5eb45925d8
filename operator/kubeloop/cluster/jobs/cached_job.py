"""What the operator knows of one Job and its Pods, and the Observation that the engine gets from that.

A Job can have more than one pod. The Job controller creates a second pod if the reply to its first create is lost, and
a Job that is suspended and resumed gets a new pod. So the engine is told how a Job ended only when the Job can never
run a pod again.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from kubeloop.api.constants import Reason
from kubeloop.cluster.http.api_errors import WaitReason
from kubeloop.cluster.jobs.result_codec import InLog
from kubeloop.engine.facts import Blocker, Observation, PackReport, Replies, Stage
from kubeloop.formats.replies import Piece
from kubeloop.programs.transfers import with_transfer_status

_FINAL = (Stage.ENDED, Stage.LOST)


@dataclass(slots=True)
class JobInfo:
    """The parts of a Job object that the operator needs."""

    uid: str
    version: int
    created: str
    pages: list[str]
    end: str  # "Complete", "Failed", or "" if the Job has not ended.
    deadline: int | None  # activeDeadlineSeconds. The operator sets 0 to stop the Job. Any other value is a policy's.
    passed_deadline: bool
    suspended: bool
    queue: str  # The name of its Kueue queue, if any.
    is_queued_job: bool  # A queue controller, such as Kueue, suspends and resumes this Job.
    replaces_failed_pods: bool  # A policy has raised backoffLimit or has added a podFailurePolicy.
    is_pack: bool  # The Job runs many items, whose results are read from its log as they come.
    is_worker: bool
    is_placeholder: bool  # The Job exists only to keep its name taken.
    gone: bool = False

    @property
    def is_over(self) -> bool:
        """Whether the Job controller will never create another pod for this Job."""
        return bool(self.end) or self.gone

    @property
    def may_be_readmitted(self) -> bool:
        """Whether the Job keeps its place in a queue after losing a pod.

        A pack does not, because its next pod would repeat the items that have already run.
        """
        return self.is_queued_job and not self.is_pack

    @property
    def is_stopping(self) -> bool:
        """Whether the operator's stop is in effect. The deadline of a suspended Job does not run."""
        return self.deadline == 0 and not self.suspended


@dataclass(slots=True)
class PodInfo:
    """The parts of a Pod object that the operator needs, and how far the pod's log has been read."""

    name: str
    job_uid: str | None
    version: int
    observed: Observation | InLog
    node: str = ""
    phase: str = ""
    # Its PersistentVolumeClaims, while it is unscheduled. An unbound claim may be the cause.
    claims: tuple[str, ...] = ()
    unbound: str = ""  # Why one of `claims` is not bound.
    has_sidecars: bool = False
    is_stopping: bool = False  # The pod is being deleted, or the operator has set its deadline.
    gone: bool = False
    awaits_collector: bool = False  # The step's container has exited, and the collector has yet to return its files.
    is_stranded: bool = False  # The kubelet will neither start the pod nor fail it.
    may_be_evicted: bool = False  # The pod seems to have succeeded, but its Events may yet show an eviction.
    termination_grace: float = 30.0  # terminationGracePeriodSeconds.
    ended_at: float = 0.0  # When the operator first saw that the pod had ended or was lost.
    unreadable_since: float | None = None  # When a read of the pod's log first failed.
    transferring: str = ""  # The running container that may be moving files, if the step uses object storage.
    transfer_checked_at: float = 0.0  # When that container started, or its last line was read.
    last_line: str = ""  # Of its log, at that time.
    # The remaining fields are for a pack.
    reports: dict[tuple[int, int], PackReport] = field(default_factory=dict)  # The reports not yet in the stored state.
    # When lines last arrived, by the event loop's clock. None unless the log is being followed.
    last_line_at: float | None = None
    is_ending: bool = False  # The pack's final report has arrived.
    is_closed: bool = False  # The log has said that no further report follows.
    all_reports_read: bool = False  # Every report that can be read has been read.
    pieces: dict[int, bytes] = field(default_factory=dict)  # By offset, a worker's replies that are not yet stored.
    last_lines: str = ""  # What a worker has printed last.
    is_current_from: float | None = None  # From when the reader that follows the log has caught up with it.
    log_error: str = ""  # Why a worker's log cannot be followed.

    @property
    def stage(self) -> Stage:
        return Stage.ENDED if isinstance(self.observed, InLog) else self.observed.stage

    @property
    def is_final(self) -> bool:
        return self.stage in _FINAL

    @property
    def is_live(self) -> bool:
        """Whether the step's container is running, or may still start."""
        return not (self.is_final or self.gone)

    @property
    def is_active(self) -> bool:
        """Whether the pod takes up room on its node, and nothing has begun to stop it."""
        return self.phase not in ("Succeeded", "Failed") and not (self.is_stopping or self.gone)

    @property
    def succeeded(self) -> bool:
        observation = self.observed.ended if isinstance(self.observed, InLog) else self.observed
        return observation.stage is Stage.ENDED and observation.exit_code == 0


def _precedence(pod: PodInfo) -> tuple[bool, bool, bool]:
    """A sort key for choosing among the pods of one Job.

    A pod that succeeded comes first, then a live pod, then a pod that failed. Last comes a pod that was lost, or whose
    result was lost.
    """
    lacks_result = isinstance(pod.observed, Observation) and pod.observed.reason == Reason.OUTPUT_LOST
    return lacks_result or not pod.succeeded, not pod.is_live, lacks_result or pod.stage is Stage.LOST


class Fingerprint(NamedTuple):
    """A value that changes whenever the reconciler has something new to look at in a Job."""

    cleanup: tuple[bool, ...]
    job_is_over: bool | None = None
    pod_is_final: bool = False
    observation: Observation | None = None
    needs_live_read: bool = False


@dataclass(slots=True)
class CachedJob:
    """Everything that is known under one Job name. The Job itself may not exist."""

    name: str
    known_since: float
    job: JobInfo | None = None
    pods: dict[str, PodInfo] = field(default_factory=dict)
    refusal: Observation | None = None  # Why the Job could not be created.
    create_may_land: bool = False  # A create got no clear reply, or a former leader may have sent a create.
    name_refusals: int = 0  # How often the API server has refused a placeholder Job for this name.
    pods_confirmed: bool = False  # A live read has listed the pods, after the Job had ended or was deleted.
    may_lack_pods: bool = False  # A restarted watch has listed a finished pod, and may yet list a second pod.
    wait_reason: WaitReason = field(default_factory=WaitReason)  # From Events, or from a request that failed.
    is_slow: bool = False  # The Job has been pending for so long that status must say so, with or without a reason.
    last_lines: str = ""  # The end of the pod's log, saved when the operator stopped the Job.
    awaits_last_lines: bool = False
    stopped_because: str = ""  # Why the operator stopped the Job, if the engine did not ask for that.
    recorded_at: float | None = None
    succeeded: bool = False  # For keepJobs. This is set when the Job is recorded.
    is_at_rest: bool = False  # The Job is recorded, and JobStopper has found nothing to stop since it last changed.
    is_sealed: bool = False  # JobStopper has tried to make sure that a restored copy of this Job cannot run.
    taken: tuple[int, int] = (-1, 0)  # For a pack, the index and attempt of the newest report in the stored state.

    @property
    def own_pods(self) -> list[PodInfo]:
        """The pods that this Job controls. Any other pod only has the right labels, and is not trusted."""
        return [pod for pod in self.pods.values() if self.job is not None and pod.job_uid == self.job.uid]

    @property
    def pod(self) -> PodInfo | None:
        """The pod whose state counts as the Job's state."""
        pods = [pod for pod in self.own_pods if not pod.gone or pod.is_final]
        return pods[0] if len(pods) == 1 else min(pods, key=_precedence, default=None)

    @property
    def is_worker(self) -> bool:
        return self.job is not None and self.job.is_worker

    @property
    def has_unread_reports(self) -> bool:
        if self.job is None or not self.job.is_pack or (pod := self.pod) is None or pod.all_reports_read:
            return False
        return pod.is_final or (pod.stage is Stage.RUNNING and not pod.is_closed)

    @property
    def has_log_to_watch(self) -> bool:
        return self.has_unread_reports or any(pod.transferring for pod in self.pods.values())

    @property
    def slow_start_message(self) -> str:
        if not self.is_slow:
            return ""
        if pod := self.pod:
            return f"waiting for pod {pod.name} to be scheduled, pull its image and start"
        return f"waiting for Job {self.name} to be given a pod"

    @property
    def awaits_job_end(self) -> bool:
        """Whether the program has ended, but a queue could still resume the Job or its pod could be replaced."""
        if (job := self.job) is None or job.is_over or not (job.is_queued_job or job.replaces_failed_pods):
            return False
        return self.pod is not None and self.pod.stage is Stage.ENDED

    @property
    def needs_no_stop(self) -> bool:
        """Whether the program has ended or is about to. Stopping the Job would then only delete the pod and its log."""
        pod = self.pod
        if pod is None or self.awaits_job_end or any(each.is_live for each in self.own_pods if each is not pod):
            return False
        return pod.stage is Stage.ENDED or ((pod.is_ending or pod.awaits_collector) and pod.is_live)

    @property
    def needs_live_read(self) -> bool:
        """Whether a live read must list the Job's pods, because absence from a cache proves nothing."""
        if self.may_lack_pods and self.job is not None:
            return True
        if self.job is None or not self.job.is_over or self.pods_confirmed:
            return False
        return self.pod is None or self.pod.stage is Stage.LOST

    @property
    def must_be_stopped(self) -> bool:
        """Whether the Job could still run a pod whose result the run would ignore."""
        if (job := self.job) is None or job.is_over or job.is_stopping:
            return False
        pod = self.pod
        if pod is not None and pod.stage is Stage.ENDED and not any(each.is_live for each in self.own_pods):
            return job.suspended or (job.replaces_failed_pods and (pod.phase == "Failed" or pod.gone))
        if self.recorded_at is not None or job.is_placeholder:
            return True
        if pod is None or pod.stage is not Stage.LOST:
            return False
        # If a lost pod has no final phase yet, stopping the Job would delete the pod, with its log and the cause.
        return pod.has_sidecars if pod.is_active else not job.may_be_readmitted

    @property
    def is_stranded(self) -> bool:
        if (job := self.job) is None or job.is_over or job.is_stopping:
            return False
        live = [pod for pod in self.own_pods if pod.is_live]
        return bool(live) and all(pod.is_stranded and pod.is_active for pod in live)

    @property
    def lingering_pods(self) -> list[PodInfo]:
        """The pods that the operator must stop, because nothing else will end them."""
        if self.recorded_at is None and not self.awaits_job_end:
            # The kubelet stops the collector only when all ordinary containers have ended, including injected sidecars.
            return [pod for pod in self.own_pods if pod.is_active and pod.has_sidecars and pod.awaits_collector]
        is_over = self.job is not None and self.job.is_over
        return [pod for pod in self.own_pods if pod.is_active and (pod.has_sidecars if pod.is_final else is_over)]

    def add_reports(self, pod: PodInfo, reports: Iterable[PackReport]) -> None:
        """Adds the reports that are not known yet.

        A pack repeats its reports when it ends, to fill gaps in its log. A repeated report lacks the item's last lines,
        so it replaces a known report only if that one lacks its output.
        """
        for report in reports:
            pod.is_ending |= report.observation is None
            known = pod.reports.get(report.key)
            if report.key > self.taken and (known is None or known.lacks_output):
                pod.reports[report.key] = report

    def add_pieces(self, pod: PodInfo, pieces: Iterable[Piece]) -> None:
        pod.pieces.update(piece for piece in pieces if piece[0] + len(piece[1]) > self.taken[0])

    def drop_results(self) -> None:
        """Frees the memory of the Job's results, which are not needed once the Job is recorded."""
        self.taken = (-1, 0)
        for pod in self.pods.values():
            pod.reports, pod.is_ending, pod.is_closed, pod.all_reports_read = {}, False, False, False
            pod.pieces, pod.last_lines, pod.is_current_from = {}, "", None
            if isinstance(pod.observed, InLog):
                pod.observed = pod.observed.ended
            elif pod.observed.stdout:
                pod.observed = replace(pod.observed, stdout=None)
        self.succeeded = bool(self.job and self.job.end == "Complete") or bool(self.pod and self.pod.succeeded)

    def fingerprint(self) -> Fingerprint:
        cleanup = self.must_be_stopped, self.is_stranded, bool(self.lingering_pods)
        if self.recorded_at is not None:
            return Fingerprint(cleanup)
        job_is_over = self.job.is_over if self.job else None
        pod_is_final = (pod := self.pod) is not None and pod.is_final
        return Fingerprint(cleanup, job_is_over, pod_is_final, self._job_observation(), self.needs_live_read)

    def observation(self) -> Observation | None:
        observation = self._job_observation()
        if observation is None or self.job is None or not self.job.is_pack or (pod := self.pod) is None:
            return observation
        if observation.stage in _FINAL and self.has_unread_reports:
            observation = self._while_unread(pod)
        if self.job.is_worker:
            if pod.log_error and observation.stage is Stage.RUNNING and not (observation.message or pod.is_final):
                why = f"its worker's replies cannot be read, so no timeout runs: {pod.log_error}"
                observation = replace(observation, message=why, blocker=Blocker.OTHER)
            pieces = tuple(sorted(pod.pieces.items()))
            replies = replace(observation.replies or Replies(), pieces=pieces, is_current_from=pod.is_current_from)
            return replace(observation, replies=replies, last_lines=pod.last_lines, pod=pod.name)
        reports = {end.key: end for end in observation.reports} | pod.reports
        return replace(observation, reports=tuple(reports[key] for key in sorted(reports)), pod=pod.name)

    def _job_observation(self) -> Observation | None:
        """The Observation without a pack's reports."""
        job, pod = self.job, self.pod
        if job is None:
            observation = self._without_job()
        elif pod is None or pod.stage is Stage.LOST:
            observation = self._without_pod(job, pod)
        elif pod.is_final and (second_pod := next((each for each in self.own_pods if each.is_live), None)):
            assert isinstance(second_pod.observed, Observation)
            observation = replace(
                second_pod.observed,
                message=f"waiting for pod {second_pod.name}, its Job's second, to stop",
                blocker=None,
            )
        elif pod.is_final and (self.may_lack_pods or pod.may_be_evicted):
            observation = Observation(Stage.RUNNING)
        elif pod.last_line and isinstance(pod.observed, Observation) and not pod.is_final:
            observation = (
                pod.observed if pod.observed.unresponsive else with_transfer_status(pod.observed, pod.last_line)
            )
        elif pod.claims and pod.unbound:
            observation = Observation(Stage.PENDING, pod.unbound, blocker=Blocker.OTHER)
        elif self.awaits_job_end:
            observation = Observation(
                Stage.PENDING, f"its program has ended: waiting for Job {self.name} to end", pauses_timeout=True
            )
        else:
            observation = self._while_unread(pod) if isinstance(pod.observed, InLog) else pod.observed
        if observation is None or observation.message:
            return observation
        if self.wait_reason.message and observation.stage.holds_slot:
            return replace(observation, message=self.wait_reason.message, blocker=self.wait_reason.blocker)
        if self.is_slow and observation.stage is Stage.PENDING:
            return replace(observation, message=self.slow_start_message)
        return observation

    def _while_unread(self, pod: PodInfo) -> Observation:
        """The Observation of a pod that has ended, and whose result is still being read from its log."""
        return Observation(
            Stage.RUNNING, self.wait_reason.message, unread_since=pod.ended_at, blocker=self.wait_reason.blocker
        )

    def _without_job(self) -> Observation | None:
        orphan = next((pod for pod in self.pods.values() if pod.is_live), None)
        if orphan is None:
            return Observation(Stage.LOST, "its Job was deleted") if self.pods_confirmed else self.refusal
        if not self.pods_confirmed:  # A new Job with this name would run beside the orphaned pod.
            return Observation(Stage.REFUSED, f"waiting for pod {orphan.name} to stop")
        assert isinstance(orphan.observed, Observation)
        why = f"its Job was deleted: waiting for pod {orphan.name} to stop"
        return Observation(Stage.RUNNING, why, unresponsive=orphan.observed.unresponsive)

    def _without_pod(self, job: JobInfo, lost: PodInfo | None) -> Observation:
        if not job.is_over and (lost is None or job.may_be_readmitted):
            return Observation(Stage.PENDING, _why_queued(job), pauses_timeout=job.suspended or lost is not None)
        if self.awaits_last_lines or not (job.is_over and self.pods_confirmed):
            why = "" if job.is_over else f"its pod was lost: waiting for Job {self.name} to end"
            return Observation(Stage.PENDING, why, pauses_timeout=True)
        if job.passed_deadline and job.deadline and not job.is_placeholder:
            why = f"its Job passed activeDeadlineSeconds ({job.deadline}), which a policy of the cluster has set"
            return Observation(Stage.ENDED, why, Reason.TIMEOUT)
        if lost is not None and isinstance(lost.observed, Observation):
            return replace(
                lost.observed, message=self.stopped_because or lost.observed.message, last_lines=self.last_lines
            )
        # Even a Complete Job does not prove success, because a program may exit with 0 when the kubelet evicts it.
        why = self.stopped_because or ("its Job was deleted" if job.gone else "its pod was deleted")
        return Observation(Stage.LOST, why, last_lines=self.last_lines)


def _why_queued(job: JobInfo) -> str:
    if job.suspended and job.queue:
        return f"queued: waiting for Kueue to admit its Job from the queue {job.queue}"
    return "queued: its Job is suspended" if job.suspended else ""
