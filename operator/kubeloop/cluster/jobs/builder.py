"""Builds the manifests of Jobs and of the workspace's claim. This module sends no requests."""

import json

from kubeloop.api.constants import INDEX_LABEL, STEP_LABEL
from kubeloop.api.kinds import Workspace
from kubeloop.api.labels import label_value
from kubeloop.cluster.jobs.pod_builder import MAIN, Claim, PodBuilder
from kubeloop.cluster.ownership import (
    ADDRESS,
    LOCKS,
    PACK,
    PAGES,
    PATH,
    QUEUE_LABEL,
    RUN_LABEL,
    WORKER,
    owned_metadata,
)
from kubeloop.cluster.pages import FilePages
from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object

DEFAULT_HELPER_IMAGE = "busybox:1.37-musl"  # The plain tag is not statically linked.
DEFAULT_STORAGE_IMAGE = "rclone/rclone:1.73.3"
# A restored Job or Pod has no status, and so would run again.
_NOT_BACKED_UP = {"velero.io/exclude-from-backup": "true"}


def build_claim(owner: Identity, workspace: Workspace) -> Object:
    spec: Object = {
        "accessModes": workspace.access_modes or ["ReadWriteOnce"],
        "resources": {"requests": {"storage": str(workspace.size)}},
    }
    if workspace.storage_class_name is not None:
        spec["storageClassName"] = workspace.storage_class_name
    metadata = owned_metadata(owner, f"{owner.name[:240].rstrip('-.')}-workspace")
    return {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec}


def build_job(
    owner: Identity,
    launch: Launch,
    files: FilePages,
    claim: Claim | None,
    helper_image: str,
    storage_image: str = DEFAULT_STORAGE_IMAGE,
) -> Object:
    pod = PodBuilder(launch, helper_image, storage_image)
    if claim is not None:
        pod.add_workspace(owner, claim)
    if launch.transfers:
        pod.add_data_folder()
    if launch.output_paths:
        pod.add_outputs()
    if files.pages:
        pod.add_files(owner, files)
    spec = pod.finish()

    metadata = owned_metadata(owner, launch.job)
    ours = {STEP_LABEL: label_value(launch.step), RUN_LABEL: str(launch.run)}
    if launch.index is not None:
        ours[INDEX_LABEL] = str(launch.index)
    labels = metadata["labels"] = _NOT_BACKED_UP | launch.pod.get("labels", {}) | metadata["labels"] | ours
    annotations = launch.pod.get("annotations", {}) | {PATH: launch.path} | ({PACK: "true"} if launch.pack else {})
    annotations |= {WORKER: "true"} if launch.is_worker else {}
    annotations |= {LOCKS: json.dumps(dict(launch.locks))} if launch.locks else {}
    metadata["annotations"] = annotations | {ADDRESS: launch.address, PAGES: ",".join(files.pages)}
    on_pod = {"kubectl.kubernetes.io/default-container": MAIN} | annotations
    template = {"metadata": {"labels": labels, "annotations": on_pod}, "spec": spec}
    # Kueue may resume a Job while its preempted pod is still stopping, and the two would then overlap.
    replacement = {"podReplacementPolicy": "Failed"} if QUEUE_LABEL in labels else {}
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": metadata,
        "spec": {"backoffLimit": 0, **replacement, "template": template},
    }


def build_placeholder(owner: Identity, name: str, image: str) -> Object:
    """A Job whose only purpose is to take a name. It gets no pod, and fails at once."""
    metadata = owned_metadata(owner, name)
    metadata["labels"] |= _NOT_BACKED_UP
    pod = {"restartPolicy": "Never", "containers": [{"name": MAIN, "image": image, "command": ["true"]}]}
    spec = {
        "parallelism": 0,
        "completions": 1,
        "backoffLimit": 0,
        "activeDeadlineSeconds": 0,
        "template": {"spec": pod},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}
