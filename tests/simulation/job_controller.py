"""A model of the Job controller, for Jobs of one completion, and of quotas."""

from dataclasses import dataclass, field

from kubeloop.cluster.jobs.cache import JOB_NAME_LABEL
from kubeloop.cluster.ownership import controller_of
from tests.simulation.store import Refusal

_ENDED = ("Succeeded", "Failed")


@dataclass
class _Job:
    name: str
    active: list = field(default_factory=list)  # The names of the Job's pods that have not ended or been removed.
    # The phases of its ended pods. A finalizer lets the real controller see these even for deleted pods.
    ends: list = field(default_factory=list)
    started_at: float | None = None
    due: bool = False
    finished: bool = False


class JobController:
    def __init__(self, server, random):
        self._server, self._loop, self._random = server, server.loop, random
        self._jobs = {}  # By the Job's UID.
        self.quota = {}  # The most objects that may exist, by resource plural.
        server.watchers["jobs"].append(self._on_job)
        server.watchers["pods"].append(self._on_pod)
        server.admission.append(self._admit)

    def ignore(self, job):
        """Leaves a Job alone, as one that ended before this controller started."""
        self._jobs[job["metadata"]["uid"]] = _Job(job["metadata"]["name"], finished=True)

    def disown(self, pod):
        """Stops counting the pod as one of its Job's active pods."""
        self._jobs[controller_of(pod)].active.remove(pod["metadata"]["name"])

    def add_twin(self, uid, surplus_for):
        """Creates a second pod, as when the reply to a create is lost. One is removed after `surplus_for` seconds."""
        record = self._jobs.get(uid)
        if record and len(record.active) == 1 and not record.finished:
            job = self._server.get("jobs", record.name)
            if not job["spec"].get("suspend") and job["spec"].get("activeDeadlineSeconds") != 0:
                self._create_pod(record, job)
                self._loop.later(surplus_for, self._remove_surplus, record)

    def _admit(self, plural, new):
        if plural in self.quota:
            used = sum(found["status"].get("phase") not in _ENDED for found in self._server.all(plural))
            if used >= self.quota[plural]:
                what = "count/jobs.batch" if plural == "jobs" else plural
                amounts = f"requested: {what}=1, used: {what}={used}, limited: {what}={self.quota[plural]}"
                name = new["metadata"]["name"]
                raise Refusal(403, "Forbidden", f'{plural} "{name}" is forbidden: exceeded quota: room, {amounts}')

    def _on_job(self, job, gone):
        uid = job["metadata"]["uid"]
        if gone:
            del self._jobs[uid]
        else:
            self._jobs.setdefault(uid, _Job(job["metadata"]["name"]))
            self._wake(uid, self._random.uniform(0.01, 0.2))

    def _on_pod(self, pod, gone):
        uid, name, phase = controller_of(pod), pod["metadata"]["name"], pod["status"].get("phase")
        record = self._jobs.get(uid)
        is_deleted = gone or "deletionTimestamp" in pod["metadata"]
        if record and name in record.active and (is_deleted or phase in _ENDED):
            record.active.remove(name)
            record.ends.append("Failed" if is_deleted else phase)
            self._wake(uid, self._random.uniform(0.05, 1.0))

    def _wake(self, uid, seconds):
        record = self._jobs.get(uid)
        if record and not (record.due or record.finished):
            record.due = True
            self._loop.later(seconds, self._sync, uid)

    def _sync(self, uid):
        if (record := self._jobs.get(uid)) is None:
            return
        record.due, job = False, self._server.get("jobs", record.name)
        spec, now = job["spec"], self._loop.now
        deadline = spec.get("activeDeadlineSeconds")
        if spec.get("suspend"):
            record.started_at = None
        elif record.started_at is None:
            record.started_at = now
            if deadline:
                self._loop.later(deadline, self._wake, uid, 0)
        if len(record.ends) - record.ends.count("Succeeded") > spec.get("backoffLimit", 6):
            self._finish(record, "BackoffLimitExceeded", "FailureTarget")
        elif record.started_at is not None and deadline is not None and now >= record.started_at + deadline:
            self._finish(record, "DeadlineExceeded", "FailureTarget")
        elif "Succeeded" in record.ends:
            self._finish(record, "CompletionsReached", "SuccessCriteriaMet", "Complete")
        elif spec.get("suspend"):
            self._remove(record, list(record.active))
        elif not record.active and spec.get("parallelism", 1):
            if record.ends:  # A policy has raised the backoffLimit.
                self._loop.later(10, self._replace_pod, uid)
            else:
                self._create_pod(record, job)

    def _replace_pod(self, uid):
        if (record := self._jobs.get(uid)) and not (record.finished or record.active):
            job = self._server.get("jobs", record.name)
            if not job["spec"].get("suspend") and job["spec"].get("activeDeadlineSeconds") != 0:
                self._create_pod(record, job)

    def _finish(self, record, reason, *conditions):
        record.finished = True
        self._remove(record, list(record.active))
        status = {"conditions": [{"type": condition, "status": "True", "reason": reason} for condition in conditions]}
        self._server.patch("jobs", record.name, {"status": status})

    def _remove_surplus(self, record):
        if len(record.active) > 1 and record in self._jobs.values():
            self._remove(record, [self._random.choice(record.active)])

    def _remove(self, record, names):
        """Deletes these pods without counting them as failures."""
        for name in names:
            record.active.remove(name)
            self._server.delete("pods", name)

    def _create_pod(self, record, job):
        template, uid = job["spec"]["template"], job["metadata"]["uid"]
        name = f"{record.name}-{self._server.version}"
        metadata = template["metadata"] | {
            "name": name,
            "labels": template["metadata"]["labels"] | {JOB_NAME_LABEL: record.name},
            "ownerReferences": [{"kind": "Job", "name": record.name, "uid": uid, "controller": True}],
        }
        try:
            self._server.create("pods", {"metadata": metadata, "spec": template["spec"] | {"nodeName": "node"}})
        except Refusal as refusal:
            if not self._server.find("events", uid):
                about = {"involvedObject": {"name": record.name}, "type": "Warning", "reason": "FailedCreate"}
                event = {"metadata": {"name": uid}, "message": f"Error creating: {refusal}"}
                self._server.create("events", event | about)
            self._wake(uid, 2)
        else:
            record.active.append(name)
