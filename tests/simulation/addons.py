"""Models of what real clusters install: a queue such as Kueue, a sidecar injector, and policies that change Jobs."""

from tests.simulation.store import merged


def inject_sidecars(server):
    """Adds an ordinary container to each new pod. That container runs until the pod is stopped."""

    def inject(plural, found, is_new):
        if plural != "pods" or not is_new:
            return found
        return merged(found, {"spec": {"containers": [*found["spec"]["containers"], {"name": "sidecar"}]}})

    server.mutations.append(inject)


def set_on_jobs(server, *, on_update=False, **fields):
    """Installs a policy that sets these fields in each new Job's spec, and with `on_update` at every update too."""

    def change(plural, found, is_new):
        return merged(found, {"spec": fields}) if plural == "jobs" and (is_new or on_update) else found

    server.mutations.append(change)


class Queue:
    """A model of Kueue. It suspends each new Job for `wait()` seconds, and any Job that runs without admission."""

    def __init__(self, server, wait):
        self._server, self._loop, self._wait = server, server.loop, wait
        self._admitted = {}  # Whether each Job is admitted, by its UID.
        server.mutations.append(self._suspend)
        server.watchers["jobs"].append(self._on_event)

    def preempt(self, name):
        if (job := self._unfinished(name)) and self._admitted[job["metadata"]["uid"]]:
            self._enqueue(job)
            self._server.patch("jobs", name, {"spec": {"suspend": True}})

    def admit(self, name):
        self._admitted[self._server.get("jobs", name)["metadata"]["uid"]] = True
        self._server.patch("jobs", name, {"spec": {"suspend": False}})

    @staticmethod
    def _suspend(plural, found, is_new):
        change = {"metadata": {"labels": {"kueue.x-k8s.io/queue-name": "batch"}}, "spec": {"suspend": True}}
        return merged(found, change) if plural == "jobs" and is_new else found

    def _on_event(self, job, gone):
        if job["metadata"]["uid"] not in self._admitted:
            self._enqueue(job)
        elif not (gone or job["spec"]["suspend"] or self._admitted[job["metadata"]["uid"]]):
            self._loop.later(0.1, self._enforce, job["metadata"]["name"])

    def _enqueue(self, job):
        self._admitted[job["metadata"]["uid"]] = False
        self._loop.later(self._wait(), self._admit_when_idle, job["metadata"]["name"], job["metadata"]["uid"])

    def _admit_when_idle(self, name, uid):
        if (job := self._unfinished(name)) is None or job["metadata"]["uid"] != uid:
            return
        # Like Kueue, wait until the Job has no active pod.
        pods = (pod for pod in self._server.all("pods") if pod["metadata"]["ownerReferences"][0]["uid"] == uid)
        if any(pod["status"].get("phase") not in ("Succeeded", "Failed") for pod in pods):
            self._loop.later(0.5, self._admit_when_idle, name, uid)
        else:
            self.admit(name)

    def _enforce(self, name):
        if (job := self._unfinished(name)) and not self._admitted[job["metadata"]["uid"]]:
            self._server.patch("jobs", name, {"spec": {"suspend": True}})

    def _unfinished(self, name):
        job = self._server.find("jobs", name)
        return job if job is not None and not job["status"].get("conditions") else None
