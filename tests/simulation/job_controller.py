"""A model of the Job controller, for Jobs of one completion, and of quotas."""

from dataclasses import dataclass, field

from kubeloop.cluster.jobs.cache import JOB_NAME_LABEL
from kubeloop.cluster.ownership import controller_of
from tests.simulation.store import Refusal

_ENDED = ("Succeeded", "Failed")


@dataclass
class _Job:
    name: str
    active: list = field(default_factory=list)  # the names of its pods that count, and have not ended
    ends: list = field(default_factory=list)  # a finalizer lets the real controller see these even for deleted pods
    started_at: float | None = None
    due: bool = False
    finished: bool = False


class JobController:
    def __init__(self, server, random):
        self._server, self._loop, self._random = server, server.loop, random
        self._jobs = {}  # by UID
        self.quota = {}  # by plural
        server.watchers["jobs"].append(self._see_job)
        server.watchers["pods"].append(self._see_pod)
        server.admission.append(self._admit)

    def ignore(self, job):
        """For one that ended before this controller began."""
        self._jobs[job["metadata"]["uid"]] = _Job(job["metadata"]["name"], finished=True)

    def disown(self, pod):
        self._jobs[controller_of(pod)].active.remove(pod["metadata"]["name"])

    def add_twin(self, uid, surplus_for):
        """As when the reply to its create is lost. It removes one of the two after that many seconds."""
        known = self._jobs.get(uid)
        if known and len(known.active) == 1 and not known.finished:
            job = self._server.get("jobs", known.name)
            if not job["spec"].get("suspend") and job["spec"].get("activeDeadlineSeconds") != 0:
                self._create_pod(known, job)
                self._loop.later(surplus_for, self._remove_surplus, known)

    def _admit(self, plural, new):
        if plural in self.quota:
            used = sum(found["status"].get("phase") not in _ENDED for found in self._server.all(plural))
            if used >= self.quota[plural]:
                what = "count/jobs.batch" if plural == "jobs" else plural
                amounts = f"requested: {what}=1, used: {what}={used}, limited: {what}={self.quota[plural]}"
                name = new["metadata"]["name"]
                raise Refusal(403, "Forbidden", f'{plural} "{name}" is forbidden: exceeded quota: room, {amounts}')

    def _see_job(self, job, gone):
        uid = job["metadata"]["uid"]
        if gone:
            del self._jobs[uid]
        else:
            self._jobs.setdefault(uid, _Job(job["metadata"]["name"]))
            self._wake(uid, self._random.uniform(0.01, 0.2))

    def _see_pod(self, pod, gone):
        uid, name, phase = controller_of(pod), pod["metadata"]["name"], pod["status"].get("phase")
        known = self._jobs.get(uid)
        is_deleted = gone or "deletionTimestamp" in pod["metadata"]
        if known and name in known.active and (is_deleted or phase in _ENDED):
            known.active.remove(name)
            known.ends.append("Failed" if is_deleted else phase)
            self._wake(uid, self._random.uniform(0.05, 1.0))

    def _wake(self, uid, seconds):
        known = self._jobs.get(uid)
        if known and not (known.due or known.finished):
            known.due = True
            self._loop.later(seconds, self._sync, uid)

    def _sync(self, uid):
        if (known := self._jobs.get(uid)) is None:
            return
        known.due, job = False, self._server.get("jobs", known.name)
        spec, now = job["spec"], self._loop.now
        deadline = spec.get("activeDeadlineSeconds")
        if spec.get("suspend"):
            known.started_at = None
        elif known.started_at is None:
            known.started_at = now
            if deadline:
                self._loop.later(deadline, self._wake, uid, 0)
        if len(known.ends) - known.ends.count("Succeeded") > spec.get("backoffLimit", 6):
            self._finish(known, "BackoffLimitExceeded", "FailureTarget")
        elif known.started_at is not None and deadline is not None and now >= known.started_at + deadline:
            self._finish(known, "DeadlineExceeded", "FailureTarget")
        elif "Succeeded" in known.ends:
            self._finish(known, "CompletionsReached", "SuccessCriteriaMet", "Complete")
        elif spec.get("suspend"):
            self._remove(known, list(known.active))
        elif not known.active and spec.get("parallelism", 1):
            if known.ends:  # A policy has raised the backoffLimit.
                self._loop.later(10, self._replace_pod, uid)
            else:
                self._create_pod(known, job)

    def _replace_pod(self, uid):
        if (known := self._jobs.get(uid)) and not (known.finished or known.active):
            job = self._server.get("jobs", known.name)
            if not job["spec"].get("suspend") and job["spec"].get("activeDeadlineSeconds") != 0:
                self._create_pod(known, job)

    def _finish(self, known, reason, *conditions):
        known.finished = True
        self._remove(known, list(known.active))
        status = {"conditions": [{"type": condition, "status": "True", "reason": reason} for condition in conditions]}
        self._server.patch("jobs", known.name, {"status": status})

    def _remove_surplus(self, known):
        if len(known.active) > 1 and known in self._jobs.values():
            self._remove(known, [self._random.choice(known.active)])

    def _remove(self, known, names):
        """These do not count as failures."""
        for name in names:
            known.active.remove(name)
            self._server.delete("pods", name)

    def _create_pod(self, known, job):
        template, uid = job["spec"]["template"], job["metadata"]["uid"]
        name = f"{known.name}-{self._server.version}"
        metadata = template["metadata"] | {
            "name": name,
            "labels": template["metadata"]["labels"] | {JOB_NAME_LABEL: known.name},
            "ownerReferences": [{"kind": "Job", "name": known.name, "uid": uid, "controller": True}],
        }
        try:
            self._server.create("pods", {"metadata": metadata, "spec": template["spec"] | {"nodeName": "node"}})
        except Refusal as refusal:
            if not self._server.find("events", uid):
                about = {"involvedObject": {"name": known.name}, "type": "Warning", "reason": "FailedCreate"}
                event = {"metadata": {"name": uid}, "message": f"Error creating: {refusal}"}
                self._server.create("events", event | about)
            self._wake(uid, 2)
        else:
            known.active.append(name)
