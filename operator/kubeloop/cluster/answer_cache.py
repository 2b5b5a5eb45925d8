"""A cache of the pending Answers of all Workflows, and the writes that give each Answer its verdict."""

from kubeloop.cluster.http.api import ANSWERS, MERGE_PATCH, Api, ApiError, version_of
from kubeloop.engine.facts import Answer
from kubeloop.engine.state.model import Verdict
from kubeloop.reconcile.answer_objects import pending_answer
from kubeloop.reconcile.backend import Object


class AnswerCache:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._pending: dict[tuple[str, str], dict[str, Answer]] = {}  # By namespace and Workflow, then by UID.
        # The newest resourceVersion of each Answer, pending or not, by UID. Without this, a late watch event could
        # bring back an Answer that has already been used.
        self._versions: dict[str, int] = {}

    def pending(self, namespace: str, workflow: str) -> list[Answer]:
        return list(self._pending.get((namespace, workflow), {}).values())

    def on_event(self, found: Object, *, gone: bool = False) -> bool:
        """Takes in a new version of an Answer. Returns whether its Workflow's pending Answers may have changed."""
        uid, key = found["metadata"]["uid"], (found["metadata"]["namespace"], found["spec"]["workflow"])
        if version_of(found) <= self._versions.get(uid, 0) and not gone:
            return False
        self._versions[uid] = version_of(found)
        waiting = self._pending.setdefault(key, {})
        old = waiting.pop(uid, None)
        if not gone and (answer := pending_answer(found, old.order if old else version_of(found))):
            waiting[uid] = answer
        if not waiting:
            del self._pending[key]
        return old is not None or uid in waiting

    async def relist(self, namespaces: list[str | None]) -> list[tuple[str, str]]:
        """Lists all Answers. Returns the namespace and name of each Workflow whose pending Answers have news."""
        absent, changed = set(self._versions), []
        for namespace in namespaces:
            async for found in self._api.each(ANSWERS.path(namespace)):
                absent.discard(found["metadata"]["uid"])
                if self.on_event(found):
                    changed.append((found["metadata"]["namespace"], found["spec"]["workflow"]))
        for uid in absent:
            del self._versions[uid]
        kept = {
            key: {uid: a for uid, a in answers.items() if uid not in absent} for key, answers in self._pending.items()
        }
        self._pending = {key: answers for key, answers in kept.items() if answers}
        return changed

    async def reply(self, namespace: str, answer: Answer, verdict: Verdict) -> None:
        """Writes the verdict to the Answer's status.

        The patch applies only to the version that was judged, so it never overwrites another verdict.
        """
        path = ANSWERS.path(namespace, answer.name)
        patch = {
            "metadata": {"resourceVersion": str(self._versions.get(answer.uid, 1))},
            "status": {"phase": verdict.phase, "message": verdict.message},
        }
        if not any(answers.get(answer.uid) is answer for answers in self._pending.values()):
            return
        try:
            self.on_event(await self._api.write("PATCH", f"{path}/status", patch, MERGE_PATCH))
        except ApiError as error:
            if error.code not in (404, 409):
                raise
            found = await self._api.get(path)
            if found is None or found["metadata"]["uid"] != answer.uid:
                for answers in self._pending.values():
                    answers.pop(answer.uid, None)
            elif self.on_event(found):
                raise
