"""What is known of a Workflow's Jobs and their Pods, from watches, lists and our own writes, in any order."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from kubeloop.cluster.http.api import version_of
from kubeloop.cluster.http.api_errors import WaitReason
from kubeloop.cluster.jobs.cached_job import CachedJob, JobInfo, PodInfo
from kubeloop.cluster.jobs.pod_status import (
    has_collector,
    has_exited,
    is_stranded,
    may_hide_eviction,
    read_pod,
    was_stopped,
)
from kubeloop.cluster.ownership import PACK, PAGES, QUEUE_LABEL, controller_of
from kubeloop.engine.facts import Observation
from kubeloop.reconcile.backend import Object

JOB_NAME_LABEL = "batch.kubernetes.io/job-name"


class JobCache:
    def __init__(self, workflow_uid: str, clock: Callable[[], float], start_timeout: float) -> None:
        self._uid, self._clock, self._patience = workflow_uid, clock, start_timeout
        self.open: dict[str, CachedJob] = {}
        self.recorded: dict[str, CachedJob] = {}
        self.last_exit_at = 0.0
        self.exits: deque[float] = deque(maxlen=100)  # when each was seen, until a pass takes them

    def get(self, name: str) -> CachedJob:
        track = self.open.get(name) or self.recorded.get(name)
        if track is None:
            track = self.open[name] = CachedJob(name, self._clock())
        return track

    def reopen(self, name: str) -> CachedJob:
        track = self.open[name] = self.get(name)
        self.recorded.pop(name, None)
        track.recorded_at = None
        return track

    def observations(self) -> dict[str, Observation]:
        return {name: seen for name, track in self.open.items() if (seen := track.observation()) is not None}

    def on_job(self, job: Object, *, gone: bool = False) -> bool:
        """Each `see` returns whether the reconciler has anything new to look at."""
        metadata = job["metadata"]
        known = self.open.get(metadata["name"]) or self.recorded.get(metadata["name"])
        old = known.job if known and known.job and known.job.uid == metadata["uid"] else None
        if old is None and (gone or controller_of(job) != self._uid):
            return False
        track = known or self.get(metadata["name"])
        if track.job is not None and ((old and old.gone) or (version_of(job) < track.job.version and not gone)):
            return False
        before = track.standing()
        track.job = _read_job(job, gone)
        track.refusal, track.confirmed = None, track.confirmed and old is not None
        return self._has_changed(track, before) or known is None

    def on_pod(self, pod: Object, *, gone: bool = False, listed: bool = False) -> bool:
        """`listed` is for a watch that starts again. It passes on its list one pod at a time, in no order of events."""
        metadata = pod["metadata"]
        name = metadata.get("labels", {}).get(JOB_NAME_LABEL)
        if name is None or (gone and name not in self.open and name not in self.recorded):
            return False
        track = self.get(name)
        old, before = track.pods.get(metadata["uid"]), track.standing()
        was_final = old is not None and old.is_final
        if old is None:
            owner, reading = controller_of(pod), read_pod(pod, self._patience)
            track.pods[metadata["uid"]] = PodInfo(metadata["name"], owner, version_of(pod), reading)
            track.hint = WaitReason()
        known = track.pods[metadata["uid"]]
        if not known.gone and version_of(pod) >= known.version:
            self._update(track, known, pod, is_new=old is None)
        known.gone |= gone
        track.may_lack_pods |= listed and known.is_final and not was_final
        return self._has_changed(track, before)

    def _update(self, track: CachedJob, known: PodInfo, pod: Object, *, is_new: bool) -> None:
        # How it ended is final: deleting a pod afterwards does not undo its work.
        if not (is_new or known.is_final):
            before, known.reading = known.reading, read_pod(pod, self._patience)
            if known.reading != before:
                track.hint = WaitReason()
            if known.is_final:
                self.exits.append(self._clock())
        if known.is_final and not is_new:
            self.last_exit_at = self._clock()
        if known.is_final and not known.ended_at:
            known.ended_at, known.may_be_evicted = self._clock(), known.succeeded and may_hide_eviction(pod)
        known.awaits_collector = not known.is_final and has_collector(pod) and has_exited(pod)
        known.is_stranded = is_stranded(pod)
        spec = pod["spec"]
        claims = (volume.get("persistentVolumeClaim") for volume in spec.get("volumes") or ())
        is_placed = spec.get("nodeName") or known.is_final
        known.claims = () if is_placed else tuple(claim["claimName"] for claim in claims if claim)
        known.grace = spec.get("terminationGracePeriodSeconds", known.grace)
        known.version, known.node = version_of(pod), spec.get("nodeName", "")
        known.phase, known.has_sidecars = pod.get("status", {}).get("phase", ""), len(spec.get("containers", ())) > 1
        known.is_stopping |= "deletionTimestamp" in pod["metadata"] or was_stopped(pod)

    def _has_changed(self, track: CachedJob, before: object) -> bool:
        if track.recorded_at is not None:
            self._slim(track)
        return track.standing() != before

    def known_uids(self, names: Iterable[str]) -> list[tuple[CachedJob, str]]:
        """The UIDs believed to exist before a live read begins. Those that the read lacks have gone."""
        tracks = [self.get(name) for name in names]
        return [(track, uid) for track in tracks for uid in (*track.pods, *([track.job.uid] if track.job else []))]

    def mark_gone(self, known_uids: list[tuple[CachedJob, str]], present: set[str]) -> None:
        for track, uid in known_uids:
            if uid not in present and (
                seen := track.job if track.job and track.job.uid == uid else track.pods.get(uid)
            ):
                seen.gone = True

    def record(self, live: set[str]) -> None:
        for name in sorted(self.open.keys() - live):
            track = self.open.pop(name)
            if track.job is not None and not track.job.gone:
                track.recorded_at, self.recorded[name] = self._clock(), track
                self._slim(track)

    def forget_reports(self, taken: Mapping[str, tuple[int, int]]) -> None:
        for name, key in taken.items():
            if track := self.open.get(name):
                track.taken = key
                for pod in track.pods.values():
                    pod.reports = {at: report for at, report in pod.reports.items() if at > key}

    def _slim(self, track: CachedJob) -> None:
        track.slim()
        if track.job is not None and track.job.gone:
            self.recorded.pop(track.name, None)


def _read_job(job: Object, gone: bool) -> JobInfo:
    metadata, spec = job["metadata"], job.get("spec", {})
    annotations, conditions = metadata.get("annotations") or {}, job.get("status", {}).get("conditions") or ()
    holding = {condition["type"]: condition for condition in conditions if condition["status"] == "True"}
    failure = holding.get("Failed") or holding.get("FailureTarget") or {}
    queue = (metadata.get("labels") or {}).get(QUEUE_LABEL, "")
    return JobInfo(
        uid=metadata["uid"],
        version=version_of(job),
        created=metadata["creationTimestamp"],
        pages=list(filter(None, annotations.get(PAGES, "").split(","))),
        end="Complete" if "Complete" in holding else "Failed" if failure else "",
        deadline=spec.get("activeDeadlineSeconds"),
        passed_deadline=failure.get("reason") == "DeadlineExceeded",
        suspended=bool(spec.get("suspend")),
        queue=queue,
        is_queued_job=bool(queue or spec.get("suspend"))
        or any(condition["type"] == "Suspended" for condition in conditions),
        replaces_failed_pods=bool(spec.get("backoffLimit") or spec.get("podFailurePolicy")),
        is_pack=PACK in annotations,
        is_placeholder=spec.get("parallelism") == 0,
        gone=gone,
    )
