"""Finds, stops and adopts objects that were restored from a backup.

A restore keeps neither UIDs nor owner references. See docs/backup.md.
"""

import asyncio
import base64
import logging
from collections.abc import AsyncIterator

from kubeloop.api.constants import ENDED, FIELD_MANAGER, RESTORED_LABEL, WORKFLOW_LABEL
from kubeloop.api.labels import label_value
from kubeloop.cluster.http.api import CONFIG_MAPS, JOBS, MERGE_PATCH, Api, ApiError, Resource
from kubeloop.cluster.http.api_errors import is_rejection
from kubeloop.cluster.jobs.pod_status import STOP_POD
from kubeloop.cluster.jobs.stopper import STOP_JOB
from kubeloop.cluster.ownership import UID_LABEL, identity_of, owner_reference, selector_by_name
from kubeloop.cluster.pages import Pages
from kubeloop.cluster.shared_lists import SharedLists
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object, TransientError

log = logging.getLogger("kubeloop")


async def looks_restored(lists: SharedLists, workflow: Object) -> bool:
    """Whether the Workflow seems to have come from a backup.

    This is for a Workflow whose state cannot show that: it has no state, or a state of format 1, which does not hold
    the Workflow's UID.
    """
    metadata, status = workflow["metadata"], workflow.get("status", {})
    if state := status.get("state"):
        is_older_than_its_workflow = status.get("startedAt", "~") < metadata["creationTimestamp"]
        if not state.startswith("1:") or status.get("phase") in ENDED or not is_older_than_its_workflow:
            return False
    if RESTORED_LABEL in (metadata.get("labels") or {}):
        return True
    owner = identity_of(workflow)
    listed: list[Object] = []
    for resource in (JOBS, CONFIG_MAPS):
        await lists.by_label(resource, WORKFLOW_LABEL, label_value(owner.name), listed.append, brief=True)
    return any(_is_restored(found, owner) for found in listed)


async def adopt_jobs(api: Api, owner: Identity) -> None:
    """Stops the restored Jobs, and gives them an owner so that they are deleted with the Workflow.

    A Job is restored without its status, so it would run again.
    """
    async for job in _restored(api, JOBS, owner):
        metadata = {"uid": job["metadata"]["uid"], "ownerReferences": [owner_reference(owner)]}
        await _patch(api, JOBS, job, {"metadata": metadata, "spec": STOP_JOB})


async def adopt_pages(api: Api, owner: Identity, pages: Pages) -> None:
    """Moves each restored page to the ConfigMap name that it has under the Workflow's new UID."""
    async for listed in _restored(api, CONFIG_MAPS, owner):
        metadata = listed["metadata"]
        path = CONFIG_MAPS.path(owner.namespace, metadata["name"])
        page = metadata["name"].partition(f"-{metadata['labels'][UID_LABEL]}-")[2]
        if page and (found := await api.get(path)):
            content = {key: base64.b64decode(value) for key, value in found.get("binaryData", {}).items()}
            await pages.write_whole(page, content)
            await api.delete(path, metadata["uid"])


def runs_again(found: Object) -> bool:
    """Whether this is a kubeloop Job or Pod that Velero has restored, and that has not been stopped yet.

    Its Workflow may be restored much later, or never, so stopping it cannot be left to a reconciler.
    """
    metadata = found["metadata"]
    is_restored = RESTORED_LABEL in metadata.get("labels", {}) and not metadata.get("ownerReferences")
    return is_restored and found["spec"].get("activeDeadlineSeconds") not in (0, 1)


async def stop_restored(api: Api, resource: Resource, found: Object) -> None:
    while True:
        try:
            return await _patch(api, resource, found, {"spec": STOP_JOB} if resource is JOBS else STOP_POD)
        except TransientError as error:
            log.warning("cannot stop %s/%s, which was restored: %s", resource.plural, found["metadata"]["name"], error)
            await asyncio.sleep(2)


async def _patch(api: Api, resource: Resource, found: Object, patch: Object) -> None:
    metadata = found["metadata"]
    try:
        await api.write("PATCH", resource.path(metadata["namespace"], metadata["name"]), patch, MERGE_PATCH, brief=True)
    except ApiError as error:
        if is_rejection(error):
            log.warning("cannot stop %s/%s, which was restored: %s", resource.plural, metadata["name"], error)
        elif error.code != 404:
            raise


async def _restored(api: Api, resource: Resource, owner: Identity) -> AsyncIterator[Object]:
    async for found in api.each(resource.path(owner.namespace), selector_by_name(owner), brief=True):
        if _is_restored(found, owner):
            yield found


def _is_restored(found: Object, owner: Identity) -> bool:
    """Whether an object with the Workflow's name in its labels is a restored copy, from an earlier Workflow.

    An object that was only orphaned is not. Its managedFields show that kubeloop created this very object.
    """
    metadata = found["metadata"]
    is_original = any(
        entry.get("manager") == FIELD_MANAGER and entry.get("time", "") >= metadata["creationTimestamp"]
        for entry in metadata.get("managedFields") or ()
    )
    is_copy = RESTORED_LABEL in metadata["labels"] or not is_original
    return is_copy and not metadata.get("ownerReferences") and metadata["labels"][UID_LABEL] != owner.uid
