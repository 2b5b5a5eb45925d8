"""Builds the manifests of Jobs and of the workspace's claim. This module sends no requests."""

import json
from dataclasses import dataclass, replace
from typing import Any

from kubeloop.api.constants import INDEX_LABEL, STEP_LABEL
from kubeloop.api.kinds import Workspace
from kubeloop.api.labels import label_value
from kubeloop.cluster.jobs.pack_builder import build_pack
from kubeloop.cluster.ownership import (
    ADDRESS,
    LOCKS,
    PACK,
    PAGES,
    PATH,
    QUEUE_LABEL,
    RUN_LABEL,
    UID_LABEL,
    WORKER,
    owned_metadata,
)
from kubeloop.cluster.pages import FilePages, config_map_name
from kubeloop.cluster.runner import collector_command, job_command, pack_command
from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.expressions.kubelet_expansion import escape
from kubeloop.formats.output_files import (
    OUTPUT_FOLDER,
    WORKSPACE_FOLDER,
    absolute,
    is_in_a_volume,
    is_under,
    mounted_folders,
)
from kubeloop.reconcile.backend import Object

MAIN, COLLECTOR = "main", "kubeloop-outputs"
DEFAULT_HELPER_IMAGE = "busybox:1.37-musl"  # The plain tag is not statically linked.

FILES, _PARTS, _TOOLS = "/kubeloop/files", "/kubeloop/parts", "/kubeloop/bin"
_PACK, _SCRATCH = "/kubeloop/pack", "/kubeloop/scratch"
# A restored Job or Pod has no status, and so would run again.
_NOT_BACKED_UP = {"velero.io/exclude-from-backup": "true"}
_COLLECTOR_RESOURCES = {"cpu": "100m", "memory": "64Mi", "ephemeral-storage": "32Mi"}
_INJECT = f"cp /bin/busybox {_TOOLS}/ && {_TOOLS}/busybox --install -s {_TOOLS}"


@dataclass(frozen=True)
class Claim:
    name: str
    one_node: bool  # The volume can be mounted on only one node, so all the Workflow's pods must run there.


def build_claim(owner: Identity, workspace: Workspace) -> Object:
    spec: Object = {
        "accessModes": workspace.access_modes or ["ReadWriteOnce"],
        "resources": {"requests": {"storage": str(workspace.size)}},
    }
    if workspace.storage_class_name is not None:
        spec["storageClassName"] = workspace.storage_class_name
    metadata = owned_metadata(owner, f"{owner.name[:240].rstrip('-.')}-workspace")
    return {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec}


def for_one_container(launch: Launch) -> Launch:
    """Turns a pack into the Launch of a single program, whose files hold the items. Other Launches are unchanged."""
    if launch.pack is None:
        return launch
    shell = _shell_of(launch)
    built_pack = build_pack(launch, launch.pack, shell, _SCRATCH)
    container = built_pack.container | {"command": pack_command(launch, shell, _PACK, _SCRATCH)}
    return replace(launch, container=container, variables=built_pack.variables, files=built_pack.files)


def _shell_of(launch: Launch) -> str:
    return f"{_TOOLS}/sh" if launch.inject_shell else "/bin/sh"


def build_job(owner: Identity, launch: Launch, files: FilePages, claim: Claim | None, helper_image: str) -> Object:
    pod = _Pod(launch, helper_image)
    if claim is not None:
        pod.add_workspace(owner, claim)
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


class _Pod:
    """Builds the pod spec for a Launch, one feature at a time."""

    def __init__(self, launch: Launch, helper_image: str) -> None:
        self.launch, self.helper_image = launch, helper_image
        self.spec = {field: value for field, value in launch.pod.items() if field not in ("labels", "annotations")}
        self.main: Object = {**launch.container, "name": MAIN, "terminationMessagePolicy": "FallbackToLogsOnError"}
        self.variables = dict(launch.variables)
        needs_runner = launch.script is not None or launch.keeps_output or launch.inject_shell or launch.is_worker
        # The collector sidecar needs nothing from the step's image, so it is used whenever it can reach the files.
        self.has_collector = (
            bool(launch.output_paths)
            and not (needs_runner or launch.pack)
            and all(
                is_in_a_volume(path, launch.container, has_workspace=launch.workspace is not None)
                for path in launch.output_paths
            )
        )
        self.uses_runner = not (launch.pack or self.has_collector) and (needs_runner or bool(launch.output_paths))
        self.parts = ""  # The folder of file parts for the runner to join, if there is one.

    def add_workspace(self, owner: Identity, claim: Claim) -> None:
        self._mount("kubeloop-workspace", WORKSPACE_FOLDER, {"persistentVolumeClaim": {"claimName": claim.name}})
        self.variables["KUBELOOP_WORKSPACE"] = WORKSPACE_FOLDER
        if self.launch.script is not None:
            self.main.setdefault("workingDir", WORKSPACE_FOLDER)
        if claim.one_node:
            # The first pod may go anywhere, since the scheduler lets a pod satisfy its own affinity.
            term = {"labelSelector": {"matchLabels": {UID_LABEL: owner.uid}}, "topologyKey": "kubernetes.io/hostname"}
            affinity = self.spec["affinity"] = _as_map(self.spec.get("affinity"))
            together = affinity["podAffinity"] = _as_map(affinity.get("podAffinity"))
            _append(together, "requiredDuringSchedulingIgnoredDuringExecution", term)

    def add_outputs(self) -> None:
        launch, pack = self.launch, self.launch.pack
        launches = [item.launch for item in pack.items] if pack else [launch]
        paths = [absolute(path, self.main) for each in launches for path in each.output_paths]
        mounted = mounted_folders(self.main)
        unmounted = (path for path in paths if not any(is_under(path, folder) for folder in mounted))
        if any(is_under(path, OUTPUT_FOLDER) for path in unmounted):
            self._mount("kubeloop-out", OUTPUT_FOLDER, {"emptyDir": {}})
        if not self.has_collector:
            return
        mounts = [
            mount for mount in self.main["volumeMounts"] if any(is_under(path, mount["mountPath"]) for path in paths)
        ]
        _append(self.spec, "volumes", {"name": "kubeloop-scratch", "emptyDir": {}})
        mounts.append({"name": "kubeloop-scratch", "mountPath": _SCRATCH})
        # The collector runs beside the step, so its resources add to the step's and are kept small. It sets the same
        # resources as the step does, because a ResourceQuota may require them.
        resources = {
            bound: {name: amount for name, amount in _COLLECTOR_RESOURCES.items() if name in amounts}
            for bound, amounts in self.main.get("resources", {}).items()
            if bound != "claims"
        }
        # A mount's subPathExpr reads the container's own variables, so the collector then needs the step's.
        has_variables = any("subPathExpr" in mount for mount in mounts)
        variables = {"env": self._env(), "envFrom": self.main.get("envFrom", [])} if has_variables else {}
        command = collector_command(launch, paths, _SCRATCH)
        self._add_helper(COLLECTOR, command, mounts, restartPolicy="Always", resources=resources, **variables)

    def add_files(self, owner: Identity, files: FilePages) -> None:
        sources = [
            {
                "configMap": {
                    "name": config_map_name(owner, page),
                    "items": [{"key": k, "path": p} for k, p in paths.items()],
                }
            }
            for page, paths in files.paths.items()
        ]
        if self.launch.pack is not None:
            self._mount("kubeloop-pack", _PACK, {"projected": {"sources": sources}})
            self._mount("kubeloop-scratch", _SCRATCH, {"emptyDir": {}})
            return
        self.variables["KUBELOOP_FILES"] = FILES
        if self.launch.item_file is not None:
            self.variables["LOOP_ITEM_FILE"] = f"{FILES}/{self.launch.item_file}"
        if not files.in_parts:
            self._mount("kubeloop-files", FILES, {"projected": {"sources": sources}})
            return
        mounts = [
            self._mount("kubeloop-parts", _PARTS, {"projected": {"sources": sources}}),
            self._mount("kubeloop-files", FILES, {"emptyDir": {}}),
        ]
        if self.uses_runner:
            self.parts = _PARTS
        else:
            nothing = replace(self.launch, container={"command": ["true"]}, output_paths=())
            join = job_command(nothing, "/bin/sh", _PARTS)
            self._add_helper("kubeloop-files", join, mounts, env=[{"name": "KUBELOOP_FILES", "value": FILES}])

    def finish(self) -> Object:
        launch, spec, main = self.launch, self.spec, self.main
        if launch.inject_shell:
            mount = self._mount("kubeloop-bin", _TOOLS, {"emptyDir": {}})
            self._add_helper("kubeloop-shell", ["/bin/sh", "-c", _INJECT], [mount])
        if self.uses_runner:
            # With a read-only root, only /dev/shm might be writable. A pod's first volume delays its start, but a
            # further volume does not.
            has_scratch = bool(
                _as_map(main.get("securityContext")).get("readOnlyRootFilesystem") and main.get("volumeMounts")
            )
            if has_scratch:
                self._mount("kubeloop-scratch", _SCRATCH, {"emptyDir": {}})
            main["command"] = job_command(launch, _shell_of(launch), self.parts, _SCRATCH * has_scratch)
        main["env"] = self._env()
        if not (spec.get("serviceAccountName") or spec.get("serviceAccount")):
            spec.setdefault("automountServiceAccountToken", False)
        return spec | {"restartPolicy": "Never", "containers": [main]}

    def _env(self) -> list[Object]:
        """kubeloop's variables come first, so that the step's own values can refer to them."""
        ours = [{"name": name, "value": escape(value)} for name, value in self.variables.items()]
        return [*ours, *self.launch.container.get("env", ())]

    def _mount(self, name: str, path: str, source: Object) -> Object:
        mount = {"name": name, "mountPath": path}
        _append(self.spec, "volumes", {"name": name, **source})
        _append(self.main, "volumeMounts", mount)
        return mount

    def _add_helper(self, name: str, command: list[str], mounts: list[Object], **fields: object) -> None:
        """Adds an init container that runs the helper image."""
        # With the step's security context and resources, the helper passes any policy and quota that the step passes.
        security = _as_map(self.main.get("securityContext"))
        effective = _as_map(self.spec.get("securityContext")) | security
        if effective.get("runAsNonRoot") and "runAsUser" not in effective:
            security["runAsUser"] = 65534
        resources = {bound: amounts for bound, amounts in self.main.get("resources", {}).items() if bound != "claims"}
        helper = {
            "name": name,
            "image": self.helper_image,
            "command": command,
            "volumeMounts": mounts,
            "securityContext": security,
            "resources": resources,
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }
        _append(self.spec, "initContainers", helper | fields)


def _as_map(value: Any) -> Object:
    return dict(value) if isinstance(value, dict) else {}


def _append(holder: Object, field: str, entry: Object) -> None:
    holder[field] = [*(holder.get(field) or ()), entry]
