"""The WorkflowClient for one namespace of a cluster. It does nothing that plain kubectl could not do."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence

from kubeloop.api.constants import API_VERSION, INDEX_LABEL, WORKFLOW_LABEL
from kubeloop.api.labels import label_value
from kubeloop.client.control import status_is_current
from kubeloop.client.interface import LogSource, merge_manifest
from kubeloop.cluster.http.api import (
    ANSWERS,
    APPLY_PATCH,
    CRON_WORKFLOWS,
    MERGE_PATCH,
    PODS,
    WORKFLOWS,
    Api,
    ApiError,
    Request,
    Resource,
)
from kubeloop.cluster.jobs.cache import JOB_NAME_LABEL
from kubeloop.cluster.jobs.pod_builder import MAIN
from kubeloop.cluster.jobs.pod_status import step_state
from kubeloop.cluster.jobs.result_codec import without_frames
from kubeloop.cluster.ownership import PACK, PATH, RUN_LABEL, WORKER, identity_of, owner_reference, selector_for
from kubeloop.cluster.pages import read_page
from kubeloop.reconcile.backend import Object, TransientError

NO_CRDS = "kubeloop's CRDs are not installed here: install the chart, or run `kubectl apply --server-side -f crds/`"

_REVIEWS = Resource("authentication.k8s.io/v1", "selfsubjectreviews")
_CONFLICT_TRIES = 10


class ClusterClient:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self.namespace = api, namespace

    async def get(self, name: str) -> Object | None:
        found = await self._api.get(WORKFLOWS.path(self.namespace, name))
        if found is None:
            await self._resource_for(API_VERSION, "Workflow")
        return found

    async def template(self, name: str) -> Object | None:
        resource, _ = await self._resource_for(API_VERSION, "WorkflowTemplate")
        return await self._api.get(resource.path(self.namespace, name))

    async def workflows(self, everywhere: bool) -> list[Object]:
        await self._resource_for(API_VERSION, "Workflow")
        return [found async for found in self._api.each(WORKFLOWS.path(None if everywhere else self.namespace))]

    async def cron_workflow(self, name: str) -> Object | None:
        found = await self._api.get(CRON_WORKFLOWS.path(self.namespace, name))
        if found is None:
            await self._resource_for(API_VERSION, "CronWorkflow")
        return found

    async def cron_workflows(self, everywhere: bool) -> list[Object]:
        await self._resource_for(API_VERSION, "CronWorkflow")
        return [found async for found in self._api.each(CRON_WORKFLOWS.path(None if everywhere else self.namespace))]

    async def patch_cron_workflow(self, name: str, spec: Object) -> Object:
        return await self._api.write("PATCH", CRON_WORKFLOWS.path(self.namespace, name), {"spec": spec}, MERGE_PATCH)

    async def wait_for_change(self, workflow: Object, seconds: float) -> None:
        metadata = workflow["metadata"]
        query = {
            "watch": "1",
            "fieldSelector": f"metadata.name={metadata['name']}",
            "resourceVersion": metadata["resourceVersion"],
        }
        events = self._api.transport.stream(Request("GET", WORKFLOWS.path(self.namespace), query, seconds=0))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds), contextlib.aclosing(events):
                with contextlib.suppress(ApiError):
                    if b'"ERROR"' not in (await anext(events, b'"ERROR"'))[:20]:
                        return
                await asyncio.sleep(seconds)  # The watch has failed, so this pause makes the caller poll.

    async def apply(self, manifest: Object) -> Object:
        resource, namespaced = await self._resource_for(manifest["apiVersion"], manifest["kind"])
        namespace = self.namespace if namespaced else None
        path = resource.path(namespace, manifest["metadata"]["name"])
        if manifest["apiVersion"] != API_VERSION:
            return await self._api.write("PATCH", path, manifest, APPLY_PATCH, force="true", fieldValidation="Strict")
        # The spec is replaced whole, because a server-side apply would keep fields that another tool once set.
        tries_left = _CONFLICT_TRIES
        while True:
            old = await self._api.get(path)
            method, target = ("POST", resource.path(namespace)) if old is None else ("PUT", path)
            try:
                return await self._api.write(method, target, merge_manifest(old, manifest), fieldValidation="Strict")
            except ApiError as error:
                tries_left -= 1
                if error.code != 409 or not tries_left:
                    raise

    async def patch(self, name: str, spec: Object, annotations: dict[str, str]) -> Object:
        patch = {"spec": spec, "metadata": {"annotations": annotations}}
        return await self._api.write("PATCH", WORKFLOWS.path(self.namespace, name), patch, MERGE_PATCH)

    async def delete(self, workflow: Object) -> None:
        metadata = workflow["metadata"]
        await self._api.delete(WORKFLOWS.path(self.namespace, metadata["name"]), metadata["uid"])

    async def read_page(self, workflow: Object, name: str) -> bytes | None:
        return await read_page(self._api, identity_of(workflow), name)

    async def user(self) -> str:
        review = await self._api.write("POST", _REVIEWS.path(None), {})
        return str(review["status"]["userInfo"]["username"])

    async def create_answer(self, workflow: Object, spec: Object) -> str:
        owner = identity_of(workflow)
        metadata = {
            "name": f"{owner.name[:200].rstrip('-.')}-{secrets.token_hex(5)}",
            "labels": {WORKFLOW_LABEL: label_value(owner.name)},
            "ownerReferences": [owner_reference(owner)],
        }
        answer = {"apiVersion": API_VERSION, "kind": "Answer", "metadata": metadata, "spec": spec}
        await self._api.write("POST", ANSWERS.path(self.namespace), answer)
        return str(metadata["name"])

    async def answer_status(self, workflow: Object, name: str) -> Object:
        return dict((await self._api.get(ANSWERS.path(self.namespace, name)) or {}).get("status", {}))

    async def log_sources(self, workflow: Object) -> Sequence[LogSource]:
        found = []
        async for pod in self._api.each(PODS.path(self.namespace), selector_for(identity_of(workflow))):
            metadata = pod["metadata"]
            if (state := step_state(pod)) and "waiting" not in state:
                code = state.get("terminated", {}).get("exitCode")
                run, path = int(metadata["labels"][RUN_LABEL]), metadata["annotations"][PATH]
                pack = metadata["labels"][JOB_NAME_LABEL] if PACK in metadata["annotations"] else ""
                source = LogSource(
                    metadata["name"], run, path, code is None, bool(code), pack, WORKER in metadata["annotations"]
                )
                found.append(((metadata["creationTimestamp"], int(metadata["labels"].get(INDEX_LABEL, 0))), source))
        return [source for _, source in sorted(found, key=lambda entry: entry[0])]

    async def log(self, workflow: Object, source: LogSource, follow: bool) -> AsyncIterator[bytes]:
        query = {"container": MAIN, "follow": str(follow).lower()}
        request = Request("GET", PODS.path(self.namespace, source.job, "log"), query, accept="*/*", seconds=0)
        async for chunk in without_frames(self._api.transport.stream(request)):
            yield chunk

    async def why_unattended(self, workflow: Object) -> str | None:
        if status_is_current(workflow):
            return None
        return (
            f"no operator has picked this up. Is one running, and does it watch the namespace {self.namespace}? "
            f"`kubeloop operator -n {self.namespace}` runs one from here"
        )

    async def _resource_for(self, api_version: str, kind: str) -> tuple[Resource, bool]:
        """Looks up a kind by API discovery. Returns its resource, and whether that is namespaced."""
        served = await self._api.get(f"/apis/{api_version}" if "/" in api_version else f"/api/{api_version}") or {}
        for resource in served.get("resources", ()):
            if resource["kind"] == kind and "/" not in resource["name"]:
                return Resource(api_version, resource["name"]), resource["namespaced"]
        if api_version == API_VERSION and served:
            raise TransientError(f"the CRD for {kind} is not installed here: upgrade the chart, or apply crds/")
        raise TransientError(
            NO_CRDS if api_version == API_VERSION else f"this cluster has no kind {kind} in {api_version}"
        )
