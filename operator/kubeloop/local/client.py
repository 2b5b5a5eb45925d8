"""The WorkflowClient for `--local`, through which commands read and edit the Workflows in the state folder."""

import asyncio
import contextlib
import getpass
import shutil
import time
import uuid
from collections.abc import AsyncIterator, Sequence

from kubeloop.client.interface import LogSource, merge_manifest
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError
from kubeloop.formats.json_codec import dumps
from kubeloop.local.backend import LocalBackend
from kubeloop.local.commands import LocalEnvironment
from kubeloop.local.folder import Folder, is_locked, read_json, state_root, try_lock, write_json
from kubeloop.local.journal import read_journal
from kubeloop.reconcile.backend import Object
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME

_POLL_SECONDS = 0.2


class LocalClient:
    def __init__(self, namespace: str) -> None:
        self.namespace = namespace
        self._backend_and_task: tuple[LocalBackend, asyncio.Task[None]] | None = None

    def _folder(self, name: str) -> Folder:
        for part in (self.namespace, name):
            if not OBJECT_NAME.fullmatch(part):
                raise InputError(f"{part!r} {NOT_AN_OBJECT_NAME}")
        return Folder(state_root() / self.namespace / name)

    @contextlib.asynccontextmanager
    async def running(self, name: str, environment: LocalEnvironment) -> AsyncIterator[bool]:
        """Runs the Workflow until the block ends. Yields False if another process is already running it."""
        folder = self._folder(name)
        with folder.run_lock.open("ab") as lock:
            for _ in range(5):  # A command that only tests the lock holds it for a moment, so try again.
                if held := try_lock(lock):
                    break
                await asyncio.sleep(0.02)
            if not held:
                yield False
                return
            backend = LocalBackend(folder, environment)
            self._backend_and_task = backend, asyncio.create_task(backend.run())
            try:
                yield True
            finally:
                (_, task), self._backend_and_task = self._backend_and_task, None
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task

    async def get(self, name: str) -> Object | None:
        return self._folder(name).read()

    async def template(self, name: str) -> Object | None:
        """Always None. Local templates come from the files on the command line, and are not stored."""
        return None

    async def workflows(self, everywhere: bool) -> list[Object]:
        paths = sorted(state_root().glob(f"{'*' if everywhere else self.namespace}/*/workflow.json"))
        return [found for path in paths if (found := Folder(path.parent).read())]

    async def cron_workflow(self, name: str) -> Object | None:
        """Always None, since no local process stays to follow a schedule."""
        return None

    async def cron_workflows(self, everywhere: bool) -> list[Object]:
        return []

    async def patch_cron_workflow(self, name: str, spec: Object) -> Object:
        raise InputError("CronWorkflows run only on a cluster")

    async def wait_for_change(self, workflow: Object, seconds: float) -> None:
        if self._backend_and_task is None:
            await asyncio.sleep(min(seconds, _POLL_SECONDS))
            return
        backend, task = self._backend_and_task
        if task.done():
            task.result()
        with contextlib.suppress(TimeoutError):
            # Before Python 3.12, wait_for can swallow a cancellation, and with it Ctrl-C.
            async with asyncio.timeout(seconds):
                await backend.written.wait()
        backend.written.clear()

    async def apply(self, manifest: Object) -> Object:
        folder = self._folder(manifest["metadata"]["name"])
        with folder.editing():
            old = read_json(folder.workflow)
            return self._store(folder, old, merge_manifest(old, manifest))

    async def patch(self, name: str, spec: Object, annotations: dict[str, str]) -> Object:
        folder = self._folder(name)
        with folder.editing():
            old = read_json(folder.workflow) or {}
            merged = {field: value for field, value in (old["spec"] | spec).items() if value is not None}
            metadata = old["metadata"] | {"annotations": old["metadata"]["annotations"] | annotations}
            return self._store(folder, old, old | {"spec": merged, "metadata": metadata})

    def _store(self, folder: Folder, old: Object | None, new: Object) -> Object:
        """Writes the Workflow, and sets its UID and generation as the API server would."""
        metadata = new["metadata"]
        if old is None:
            metadata |= _new_metadata() | {"namespace": self.namespace, "generation": 1}
        elif dumps(old["spec"]) != dumps(new["spec"]):
            metadata["generation"] += 1
        write_json(folder.workflow, new)
        return folder.read() or new

    def store_objects(self, name: str, objects: list[Object]) -> None:
        """Keeps the templates, ConfigMaps and Secrets that the Workflow needs, for a process that has no files."""
        with (folder := self._folder(name)).editing():
            write_json(folder.objects, {"items": objects})

    def stored_objects(self, name: str) -> list[Object] | None:
        found = read_json(self._folder(name).objects)
        return None if found is None else list(found["items"])

    async def delete(self, workflow: Object) -> None:
        """The Workflow's own file goes first. Any process that runs it then stops its programs, and ends."""
        folder = self._folder(workflow["metadata"]["name"])
        folder.workflow.unlink(missing_ok=True)
        while is_locked(folder.run_lock):
            await asyncio.sleep(0.05)
        shutil.rmtree(folder.path)

    async def read_page(self, workflow: Object, name: str) -> bytes | None:
        return self._folder(workflow["metadata"]["name"]).read_page(name)

    async def user(self) -> str:
        try:
            return getpass.getuser()
        except (KeyError, OSError):
            return ""

    async def create_answer(self, workflow: Object, spec: Object, name: str = "") -> str:
        """Creates an Answer and returns its name. An Answer with a `name` is from a manifest, and is created once."""
        metadata = _new_metadata() | {"name": f"{name or time.time_ns()}.json"}
        folder = self._folder(spec["workflow"])
        with folder.editing():
            if not (path := folder.answers / metadata["name"]).exists():
                write_json(path, {"metadata": metadata, "spec": spec})
        return str(metadata["name"])

    async def answer_status(self, workflow: Object, name: str) -> Object:
        return dict((read_json(self._folder(workflow["metadata"]["name"]).answers / name) or {}).get("status", {}))

    async def log_sources(self, workflow: Object) -> Sequence[LogSource]:
        folder = self._folder(workflow["metadata"]["name"])
        return [
            LogSource(
                e.job,
                e.run,
                e.path,
                e.exit_code is None and is_locked(folder.jobs / f"{e.job}.log"),
                bool(e.exit_code),
                is_worker=e.is_worker,
            )
            for e in read_journal(folder.journal).values()
        ]

    async def log(self, workflow: Object, source: LogSource, follow: bool) -> AsyncIterator[bytes]:
        jobs = self._folder(workflow["metadata"]["name"]).jobs
        with contextlib.ExitStack() as stack:
            files = []
            for kind in ("out", "log"):
                with contextlib.suppress(FileNotFoundError):
                    files.append(stack.enter_context((jobs / f"{source.job}.{kind}").open("rb")))
            while True:
                more_may_come = follow and is_locked(jobs / f"{source.job}.log")
                for file in files:
                    while chunk := file.read(1 << 16):
                        yield chunk
                if not more_may_come:
                    return
                await asyncio.sleep(_POLL_SECONDS)

    async def why_unattended(self, workflow: Object) -> str | None:
        if is_locked(self._folder(workflow["metadata"]["name"]).run_lock):
            return None
        return "no process is running this Workflow: `kubeloop run --local` with its files goes on from here"


def _new_metadata() -> Object:
    return {"uid": str(uuid.uuid4()), "creationTimestamp": show_time(time.time())}
