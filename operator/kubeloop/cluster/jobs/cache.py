"""A cache of one Workflow's Jobs and Pods.

It is fed by watch events, by live reads and by the replies to the operator's own writes, which may arrive in any order.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from kubeloop.cluster.http.api import version_of
from kubeloop.cluster.http.api_errors import WaitReason
from kubeloop.cluster.jobs.cached_job import CachedJob, Fingerprint, JobInfo, PodInfo
from kubeloop.cluster.jobs.pod_status import (
    has_collector,
    has_exited,
    is_stranded,
    may_hide_eviction,
    read_pod,
    transferring_container,
    was_stopped,
)
from kubeloop.cluster.ownership import PACK, PAGES, QUEUE_LABEL, WORKER, controller_of
from kubeloop.engine.facts import Observation, Stage
from kubeloop.reconcile.backend import Object

JOB_NAME_LABEL = "batch.kubernetes.io/job-name"

_PENDING, _RUNNING = Observation(Stage.PENDING), Observation(Stage.RUNNING)


class JobCache:
    def __init__(self, workflow_uid: str, clock: Callable[[], float], start_timeout: float) -> None:
        self._uid, self._clock, self._start_timeout = workflow_uid, clock, start_timeout
        self.open: dict[str, CachedJob] = {}  # The Jobs whose result is not recorded yet, by name.
        self.recorded: dict[str, CachedJob] = {}  # Recorded Jobs, which stay here until they are deleted.
        self.creating: str | None = None  # The Job whose create has been sent, and has had no reply yet.
        self.reports_starts = True  # Whether a container's start must wake the reconciler.
        self.last_exit_at = 0.0
        # When each container exit was seen. The next reconcile empties this.
        self.exit_times: deque[float] = deque(maxlen=100)

    def get(self, name: str) -> CachedJob:
        """The entry for this Job name, which is added if there is none."""
        cached = self.open.get(name) or self.recorded.get(name)
        if cached is None:
            cached = self.open[name] = CachedJob(name, self._clock())
        return cached

    def reopen(self, name: str) -> CachedJob:
        """Returns the entry for this Job name, and treats the Job as not recorded."""
        cached = self.open[name] = self.get(name)
        self.recorded.pop(name, None)
        cached.recorded_at = None
        return cached

    def observations(self) -> dict[str, Observation]:
        return {
            name: observation for name, cached in self.open.items() if (observation := cached.observation()) is not None
        }

    def on_job(self, job: Object, *, gone: bool = False) -> bool:
        """Takes in a version of a Job. Returns whether the reconciler has anything new to look at."""
        metadata = job["metadata"]
        known = self.open.get(metadata["name"]) or self.recorded.get(metadata["name"])
        old = known.job if known and known.job and known.job.uid == metadata["uid"] else None
        if old is None and (gone or controller_of(job) != self._uid):
            return False
        cached = known or self.get(metadata["name"])
        if cached.job is not None and ((old and old.gone) or (version_of(job) < cached.job.version and not gone)):
            return False
        new = _read_job(job, gone)
        if old is not None and cached.refusal is None:
            old.version = new.version
            if new == old:  # Most versions of a Job differ only in their counts of pods.
                return False
        before, cached.job = cached.fingerprint(), new
        cached.refusal, cached.pods_confirmed = None, cached.pods_confirmed and old is not None
        if old is None and cached.name == self.creating and cached.observation() == _PENDING:
            return False  # This is what the reconciler expects of a Job that it has just asked for.
        # The Jobs of a finished run are sealed once they are over (see stopper.py).
        may_need_seal = not self.open and cached.job.is_over and not (old and old.is_over)
        return self._has_changed(cached, before) or known is None or may_need_seal

    def on_pod(self, pod: Object, *, gone: bool = False, listed: bool = False) -> bool:
        """Takes in a version of a Pod. Returns whether the reconciler has anything new to look at.

        `listed` means that the Pod comes from the list with which a watch restarts. That list arrives one Pod at a
        time, and not in the order in which things happened.
        """
        metadata = pod["metadata"]
        name = metadata.get("labels", {}).get(JOB_NAME_LABEL)
        if name is None or (gone and name not in self.open and name not in self.recorded):
            return False
        cached = self.get(name)
        old, before = cached.pods.get(metadata["uid"]), cached.fingerprint()
        was_final = old is not None and old.is_final
        if old is None:
            owner, observed = controller_of(pod), read_pod(pod, self._start_timeout)
            cached.pods[metadata["uid"]] = PodInfo(metadata["name"], owner, version_of(pod), observed)
            cached.wait_reason = WaitReason()
        known = cached.pods[metadata["uid"]]
        if not known.gone and version_of(pod) >= known.version:
            self._update(cached, known, pod, is_new=old is None)
        known.gone |= gone
        cached.may_lack_pods |= listed and known.is_final and not was_final
        return self._has_changed(cached, before)

    def _update(self, cached: CachedJob, known: PodInfo, pod: Object, *, is_new: bool) -> None:
        # Once a pod has ended or is lost, that is final. Deleting the pod afterwards does not undo its work.
        if not (is_new or known.is_final):
            before, known.observed = known.observed, read_pod(pod, self._start_timeout)
            if known.observed != before:
                cached.wait_reason = WaitReason()
                cached.is_slow &= known.stage is Stage.PENDING
            if known.is_final:
                self.exit_times.append(self._clock())
        if known.is_final and not is_new:
            self.last_exit_at = self._clock()
        if known.is_final and not known.ended_at:
            known.ended_at, known.may_be_evicted = self._clock(), known.succeeded and may_hide_eviction(pod)
        known.awaits_collector = not known.is_final and has_collector(pod) and has_exited(pod)
        known.is_stranded = is_stranded(pod)
        if (transferring := transferring_container(pod)) != known.transferring:
            known.transferring, known.transfer_checked_at, known.last_line = transferring, self._clock(), ""
        spec = pod["spec"]
        claims = (volume.get("persistentVolumeClaim") for volume in spec.get("volumes") or ())
        is_placed = spec.get("nodeName") or known.is_final
        known.claims = () if is_placed else tuple(claim["claimName"] for claim in claims if claim)
        known.termination_grace = spec.get("terminationGracePeriodSeconds", known.termination_grace)
        known.version, known.node = version_of(pod), spec.get("nodeName", "")
        known.phase, known.has_sidecars = pod.get("status", {}).get("phase", ""), len(spec.get("containers", ())) > 1
        known.is_stopping |= "deletionTimestamp" in pod["metadata"] or was_stopped(pod)

    def _has_changed(self, cached: CachedJob, before: Fingerprint) -> bool:
        if cached.recorded_at is not None:
            self._drop_results(cached)
        if (after := cached.fingerprint()) == before:
            return False
        has_only_started = before.observation == _PENDING and after == before._replace(observation=_RUNNING)
        return not has_only_started or self.reports_starts or cached.has_log_to_watch

    def known_uids(self, names: Iterable[str]) -> list[tuple[CachedJob, str]]:
        """The UIDs of the cached Jobs and Pods with these Job names. Call this before a live read, for `mark_gone`."""
        cached_jobs = [self.get(name) for name in names]
        return [
            (cached, uid) for cached in cached_jobs for uid in (*cached.pods, *([cached.job.uid] if cached.job else []))
        ]

    def mark_gone(self, known_uids: list[tuple[CachedJob, str]], present: set[str]) -> None:
        """Marks as deleted each object that was known before a live read, and that the read did not return."""
        for cached, uid in known_uids:
            if uid not in present and (
                info := cached.job if cached.job and cached.job.uid == uid else cached.pods.get(uid)
            ):
                info.gone = True

    def mark_recorded_except(self, live: set[str]) -> None:
        """Treats every Job that is not in `live` as recorded."""
        for name in sorted(self.open.keys() - live):
            cached = self.open.pop(name)
            if cached.job is not None and not cached.job.gone:
                cached.recorded_at, self.recorded[name] = self._clock(), cached
                self._drop_results(cached)

    def forget_reports(self, taken: Mapping[str, tuple[int, int]]) -> None:
        """Drops the reports that the stored state now holds. `taken` has the newest such report of each pack's Job."""
        for name, key in taken.items():
            if cached := self.open.get(name):
                cached.taken = key
                for pod in cached.pods.values():
                    pod.reports = {at: report for at, report in pod.reports.items() if at > key}
                    pod.pieces = {at: data for at, data in pod.pieces.items() if at + len(data) > key[0]}

    def _drop_results(self, cached: CachedJob) -> None:
        cached.drop_results()
        cached.is_at_rest = False
        if cached.job is not None and cached.job.gone:
            self.recorded.pop(cached.name, None)


def _read_job(job: Object, gone: bool) -> JobInfo:
    metadata, spec = job["metadata"], job.get("spec", {})
    annotations, conditions = metadata.get("annotations") or {}, job.get("status", {}).get("conditions") or ()
    true_conditions = {condition["type"]: condition for condition in conditions if condition["status"] == "True"}
    failure = true_conditions.get("Failed") or true_conditions.get("FailureTarget") or {}
    queue = (metadata.get("labels") or {}).get(QUEUE_LABEL, "")
    return JobInfo(
        uid=metadata["uid"],
        version=version_of(job),
        created=metadata["creationTimestamp"],
        pages=list(filter(None, annotations.get(PAGES, "").split(","))),
        end="Complete" if "Complete" in true_conditions else "Failed" if failure else "",
        deadline=spec.get("activeDeadlineSeconds"),
        passed_deadline=failure.get("reason") == "DeadlineExceeded",
        suspended=bool(spec.get("suspend")),
        queue=queue,
        is_queued_job=bool(queue or spec.get("suspend"))
        or any(condition["type"] == "Suspended" for condition in conditions),
        replaces_failed_pods=bool(spec.get("backoffLimit") or spec.get("podFailurePolicy")),
        is_pack=PACK in annotations or WORKER in annotations,
        is_worker=WORKER in annotations,
        is_placeholder=spec.get("parallelism") == 0,
        gone=gone,
    )
