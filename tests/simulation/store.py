"""The simulated API server's objects. A stored object is never changed in place, so watchers may keep it."""

from collections import defaultdict
from functools import lru_cache

from kubeloop.engine.times import show_time

NAMESPACE, NAME = "team", "flow"  # The Workflow under test.
WITH_STATUS = {"workflows", "cronworkflows", "answers", "jobs", "pods"}
GRACE_SECONDS = 30

_SERVER_SET_FIELDS = ("uid", "namespace", "creationTimestamp", "generation")
_stamp = lru_cache(maxsize=1024)(show_time)


class Refusal(Exception):
    """An error response of the API server."""

    def __init__(self, code, reason, message):
        super().__init__(message)
        self.code, self.reason = code, reason


def merged(old, patch):
    """Applies a JSON merge patch to a copy of `old`."""
    if not isinstance(patch, dict):
        return patch
    new = dict(old) if isinstance(old, dict) else {}
    for key, value in patch.items():
        if value is None:
            new.pop(key, None)
        else:
            new[key] = merged(new.get(key), value)
    return new


class Store:
    def __init__(self, loop):
        self.loop, self.version = loop, 0
        self.objects = defaultdict(dict)  # By resource plural, then by (namespace, name).
        self.watchers = defaultdict(list)  # By plural. Each is called with an object and whether it was deleted.
        self.admission = []  # Each is called with the plural and a new object, and may raise Refusal.
        self.mutations = []  # Each takes the plural, an object and whether it is new, and returns the object.
        self._uids = set()

    def stamp(self, ahead=0):
        return _stamp(int(self.loop.now) + ahead)

    def find(self, plural, name, namespace=NAMESPACE):
        return self.objects[plural].get((namespace, name))

    def get(self, plural, name, namespace=NAMESPACE):
        if (found := self.find(plural, name, namespace)) is None:
            raise Refusal(404, "NotFound", f'{plural} "{name}" not found')
        return found

    def all(self, plural):
        return list(self.objects[plural].values())

    def create(self, plural, new, namespace=NAMESPACE, manager=None):
        for mutate in self.mutations:
            new = mutate(plural, new, True)
        for admit in self.admission:  # As on a real server, quota is checked before a name conflict.
            admit(plural, new)
        name = new["metadata"]["name"]
        if self.find(plural, name, namespace):
            raise Refusal(409, "AlreadyExists", f'{plural} "{name}" already exists')
        uid = f"uid-{self.version + 1}"
        self._uids.add(uid)
        ours = {"uid": uid, "namespace": namespace, "creationTimestamp": self.stamp(), "generation": 1}
        ours["managedFields"] = [{"manager": manager, "time": ours["creationTimestamp"]}]
        new = new | {"metadata": new["metadata"] | ours}
        if plural in WITH_STATUS:
            new.pop("status", None)
            new |= {"status": {}} if plural in ("jobs", "pods") else {}
        created = self._put(plural, new)
        if self._is_orphan(created):
            self.loop.later(0.1, self._collect_garbage)
        return created

    def restore(self, plural, found):
        """Adds a saved object unchanged, and sends no watch event."""
        metadata = found["metadata"]
        self._uids.add(metadata["uid"])
        self.objects[plural][metadata["namespace"], metadata["name"]] = found

    def update(self, plural, new, namespace=NAMESPACE, *, status=False):
        metadata = new["metadata"]
        old = self.get(plural, metadata["name"], namespace)
        before = old["metadata"]
        if metadata.get("resourceVersion", before["resourceVersion"]) != before["resourceVersion"]:
            raise Refusal(409, "Conflict", f'{plural} "{metadata["name"]}": the object has been modified')
        if metadata.get("uid", before["uid"]) != before["uid"]:
            raise Refusal(422, "Invalid", "metadata.uid: field is immutable")
        if old.get("immutable") and any(old.get(field) != new.get(field) for field in ("data", "binaryData")):
            raise Refusal(422, "Invalid", "data: field is immutable when `immutable` is set")
        if status:
            new = old | {"status": new["status"]}
        else:
            for mutate in self.mutations:
                new = mutate(plural, new, False)
            metadata = metadata | {field: before[field] for field in (*_SERVER_SET_FIELDS, "resourceVersion")}
            metadata["generation"] += new.get("spec") != old.get("spec")
            new = new | {"metadata": metadata}
            if plural in WITH_STATUS:
                new.pop("status", None)
                new |= {"status": old["status"]} if "status" in old else {}
        return old if new == old else self._put(plural, new)

    def patch(self, plural, name, patch, namespace=NAMESPACE):
        """Applies a merge patch: to the status subresource if the patch has `status`, and otherwise to the object."""
        new = merged(self.get(plural, name, namespace), patch)
        return self.update(plural, new, namespace, status="status" in patch)

    def delete(self, plural, name, namespace=NAMESPACE, *, uid=None, version=None, orphan=False, force=False):
        old = self.get(plural, name, namespace)
        if uid not in (None, old["metadata"]["uid"]):
            raise Refusal(409, "Conflict", "Precondition failed: the UID differs")
        if version not in (None, old["metadata"]["resourceVersion"]):
            raise Refusal(409, "Conflict", "Precondition failed: the resourceVersion differs")
        if plural == "pods" and not force and old["status"].get("phase") not in ("Succeeded", "Failed"):
            if "deletionTimestamp" not in old["metadata"]:
                marks = {"deletionTimestamp": self.stamp(GRACE_SECONDS), "deletionGracePeriodSeconds": GRACE_SECONDS}
                self._put(plural, merged(old, {"metadata": marks}))
            return
        del self.objects[plural][namespace, name]
        self._announce(plural, old, gone=True)
        if not orphan:
            self._uids.remove(old["metadata"]["uid"])
            if plural in ("cronworkflows", "workflows", "jobs"):
                self.loop.later(0.1, self._collect_garbage)

    def _put(self, plural, new):
        self.objects[plural][new["metadata"]["namespace"], new["metadata"]["name"]] = stored = self._versioned(new)
        for watcher in self.watchers[plural]:
            watcher(stored, False)
        return stored

    def _announce(self, plural, old, gone):
        last = self._versioned(old)
        for watcher in self.watchers[plural]:
            watcher(last, gone)

    def _versioned(self, found):
        self.version += 1
        return found | {"metadata": found["metadata"] | {"resourceVersion": str(self.version)}}

    def _is_orphan(self, found):
        owners = found["metadata"].get("ownerReferences")
        return bool(owners) and owners[0]["uid"] not in self._uids

    def _collect_garbage(self):
        for plural, some in list(self.objects.items()):
            for (namespace, name), found in list(some.items()):
                if self._is_orphan(found):
                    self.delete(plural, name, namespace)
