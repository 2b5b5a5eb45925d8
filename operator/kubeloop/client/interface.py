"""What the commands need of a place where Workflows are kept: a namespace of a cluster, or a folder."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from kubeloop.reconcile.backend import Object


@dataclass(frozen=True)
class Program:
    """One launch whose log may still be there."""

    job: str
    run: int
    path: str  # such as deploy[2].ship
    running: bool
    failed: bool
    pack: str = ""  # the Job's name, if it runs many items; then `path` is such as deploy[0-99]


class WorkflowClient(Protocol):
    namespace: str

    async def get(self, name: str) -> Object | None: ...

    async def template(self, name: str) -> Object | None: ...

    async def workflows(self, everywhere: bool) -> list[Object]: ...

    async def changed(self, workflow: Object, seconds: float) -> None:
        """Returns when there may be a newer version, and in this time at the latest."""

    async def apply(self, manifest: Object) -> Object:
        """Makes the stored object match the manifest. A Workflow stays suspended unless the manifest says."""

    async def patch(self, name: str, spec: Object, annotations: dict[str, str]) -> Object: ...

    async def read_page(self, workflow: Object, name: str) -> bytes | None: ...

    async def user(self) -> str: ...

    async def create_answer(self, workflow: Object, spec: Object) -> str: ...

    async def answer_status(self, workflow: Object, name: str) -> Object: ...

    async def programs(self, workflow: Object) -> Sequence[Program]:
        """Oldest first."""

    def log(self, workflow: Object, source: Program, follow: bool) -> AsyncIterator[bytes]: ...

    async def unattended(self, workflow: Object) -> str | None:
        """What to do, if nothing seems to be running this Workflow."""


def applied(old: Object | None, manifest: Object) -> Object:
    """The spec, labels and annotations that applying a Workflow or a template leaves."""
    old_metadata, spec = (old or {}).get("metadata", {}), dict(manifest["spec"])
    if old is not None and "suspend" in old["spec"]:
        spec.setdefault("suspend", old["spec"]["suspend"])
    metadata = old_metadata | {"name": manifest["metadata"]["name"]}
    for field in ("labels", "annotations"):
        metadata[field] = (old_metadata.get(field) or {}) | (manifest["metadata"].get(field) or {})
    return {"apiVersion": manifest["apiVersion"], "kind": manifest["kind"], "metadata": metadata, "spec": spec}
