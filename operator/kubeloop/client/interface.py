"""The WorkflowClient protocol, through which the commands and the dashboard reach Workflows.

`cluster/client.py` implements it for a namespace of a cluster, and `local/client.py` for a folder.
"""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from kubeloop.reconcile.backend import Object


@dataclass(frozen=True)
class LogSource:
    """A pod or a local process that has started, and whose log may still be available."""

    job: str  # The pod's name on a cluster, and the Job's name with --local.
    run: int
    path: str  # For example, deploy[2].ship. For a pack it is a PackPath, such as deploy[0-99].
    running: bool
    failed: bool
    pack: str = ""  # The Job's name if it runs a pack, and otherwise empty.
    is_worker: bool = False  # Its path is a PackPath, but its lines belong to no one item.


class WorkflowClient(Protocol):
    namespace: str

    async def get(self, name: str) -> Object | None: ...

    async def template(self, name: str) -> Object | None: ...

    async def workflows(self, everywhere: bool) -> list[Object]:
        """The Workflows in this namespace, or with `everywhere`, in all namespaces."""

    async def cron_workflow(self, name: str) -> Object | None: ...

    async def cron_workflows(self, everywhere: bool) -> list[Object]: ...

    async def patch_cron_workflow(self, name: str, spec: Object) -> Object: ...

    async def wait_for_change(self, workflow: Object, seconds: float) -> None:
        """Returns when there may be a newer version of the Workflow, or after `seconds` at the latest."""

    async def apply(self, manifest: Object) -> Object:
        """Creates or updates the object. A suspended Workflow stays suspended unless the manifest sets `suspend`."""

    async def patch(self, name: str, spec: Object, annotations: dict[str, str]) -> Object:
        """Merges fields into a Workflow's spec and annotations. None removes a field of the spec."""

    async def delete(self, workflow: Object) -> None:
        """Deletes the Workflow with all that it owns, and so stops whatever of it is running."""

    async def read_page(self, workflow: Object, name: str) -> bytes | None: ...

    async def user(self) -> str:
        """The caller's user name, for an Answer's `by`."""

    async def create_answer(self, workflow: Object, spec: Object) -> str:
        """Returns the new Answer's name."""

    async def answer_status(self, workflow: Object, name: str) -> Object: ...

    async def log_sources(self, workflow: Object) -> Sequence[LogSource]:
        """The Workflow's log sources, oldest first."""

    def log(self, workflow: Object, source: LogSource, follow: bool) -> AsyncIterator[bytes]: ...

    async def why_unattended(self, workflow: Object) -> str | None:
        """A message with advice if no operator or local process seems to be running the Workflow."""


def merge_manifest(old: Object | None, manifest: Object) -> Object:
    """The object that results from applying a Workflow or a template over `old`.

    The spec is replaced, except that `suspend` is kept if the manifest omits it. Labels and annotations are merged.
    """
    old_metadata, spec = (old or {}).get("metadata", {}), dict(manifest["spec"])
    if old is not None and "suspend" in old["spec"]:
        spec.setdefault("suspend", old["spec"]["suspend"])
    metadata = old_metadata | {"name": manifest["metadata"]["name"]}
    if "ownerReferences" in manifest["metadata"]:
        metadata["ownerReferences"] = manifest["metadata"]["ownerReferences"]
    for field in ("labels", "annotations"):
        metadata[field] = (old_metadata.get(field) or {}) | (manifest["metadata"].get(field) or {})
    return {"apiVersion": manifest["apiVersion"], "kind": manifest["kind"], "metadata": metadata, "spec": spec}
