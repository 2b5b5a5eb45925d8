"""Builds the Job for a Launch. Nothing here sends anything."""

from dataclasses import dataclass, replace
from typing import Any

from kubeloop.api.kinds import Workspace
from kubeloop.api.names import INDEX_LABEL, STEP_LABEL
from kubeloop.cluster.ownership import (
    ADDRESS,
    PACK,
    PAGES,
    PATH,
    QUEUE_LABEL,
    RUN_LABEL,
    UID_LABEL,
    label_value,
    owned_metadata,
)
from kubeloop.cluster.packing import pack_up
from kubeloop.cluster.pages import FilePages, config_map_name
from kubeloop.cluster.wrapping import room_for_output, wrapped
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Launch
from kubeloop.language.expansion import escape
from kubeloop.runtime.backend import Object

MAIN = "main"
DEFAULT_HELPER_IMAGE = "busybox:1.37-musl"  # the plain tag is not static

WORKSPACE, FILES, _PARTS, _TOOLS = "/workspace", "/kubeloop/files", "/kubeloop/parts", "/kubeloop/bin"
_PACK, _SCRATCH = "/kubeloop/pack", "/kubeloop/scratch"
# A restored Job or Pod has no status, and so would run again.
_NOT_BACKED_UP = {"velero.io/exclude-from-backup": "true"}
_INJECT = f"cp /bin/busybox {_TOOLS}/ && {_TOOLS}/busybox --install -s {_TOOLS}"


@dataclass(frozen=True)
class Claim:
    name: str
    one_node: bool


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
    """A pack becomes one program, which arrives as files."""
    if launch.pack is None:
        return launch
    shell = _shell_of(launch)
    packing = pack_up(launch, launch.pack, shell, _SCRATCH)
    start = f"{_TOOLS + '/' if launch.inject_shell else ''}cat {_PACK}/* >{_SCRATCH}/pack && . {_SCRATCH}/pack"
    container = packing.container | {"command": [shell, "-c", start, shell]}
    return replace(launch, container=container, variables=packing.variables, files=packing.files)


def _shell_of(launch: Launch) -> str:
    return f"{_TOOLS}/sh" if launch.inject_shell else "/bin/sh"


def build_job(owner: Identity, launch: Launch, files: FilePages, claim: Claim | None, helper_image: str) -> Object:
    pod = _Pod(launch, helper_image)
    if claim is not None:
        pod.add_workspace(owner, claim)
    if files.pages:
        pod.add_files(owner, files)
    spec = pod.finish()

    metadata = owned_metadata(owner, launch.job)
    ours = {STEP_LABEL: label_value(launch.step), RUN_LABEL: str(launch.run)}
    if launch.index is not None:
        ours[INDEX_LABEL] = str(launch.index)
    labels = metadata["labels"] = _NOT_BACKED_UP | launch.pod.get("labels", {}) | metadata["labels"] | ours
    annotations = launch.pod.get("annotations", {}) | {PATH: launch.path} | ({PACK: "true"} if launch.pack else {})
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
    """A Job that only takes a name. It gets no pod, and fails at once."""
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
    def __init__(self, launch: Launch, helper_image: str) -> None:
        self.launch, self.helper_image = launch, helper_image
        self.spec = {field: value for field, value in launch.pod.items() if field not in ("labels", "annotations")}
        self.main: Object = {**launch.container, "name": MAIN, "terminationMessagePolicy": "FallbackToLogsOnError"}
        self.variables = dict(launch.variables)
        self.is_wrapped = not launch.pack and (launch.script is not None or launch.keeps_output or launch.inject_shell)
        self.parts = ""

    def add_workspace(self, owner: Identity, claim: Claim) -> None:
        self._mount("kubeloop-workspace", WORKSPACE, {"persistentVolumeClaim": {"claimName": claim.name}})
        self.variables["KUBELOOP_WORKSPACE"] = WORKSPACE
        if self.launch.script is not None:
            self.main.setdefault("workingDir", WORKSPACE)
        if claim.one_node:
            # The first pod may go anywhere, since the scheduler lets a pod satisfy its own affinity.
            term = {"labelSelector": {"matchLabels": {UID_LABEL: owner.uid}}, "topologyKey": "kubernetes.io/hostname"}
            affinity = self.spec["affinity"] = _as_map(self.spec.get("affinity"))
            together = affinity["podAffinity"] = _as_map(affinity.get("podAffinity"))
            _append(together, "requiredDuringSchedulingIgnoredDuringExecution", term)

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
        if self.is_wrapped:
            self.parts = _PARTS
        else:
            join = wrapped("/bin/sh", None, ["true"], 0, _PARTS)
            self._add_helper("kubeloop-files", join, mounts, [{"name": "KUBELOOP_FILES", "value": FILES}])

    def finish(self) -> Object:
        launch, spec, main = self.launch, self.spec, self.main
        if launch.inject_shell:
            mount = self._mount("kubeloop-bin", _TOOLS, {"emptyDir": {}})
            self._add_helper("kubeloop-shell", ["/bin/sh", "-c", _INJECT], [mount], [])
        if self.is_wrapped:
            room = room_for_output(1 + len(spec.get("initContainers", ()))) if launch.keeps_output else 0
            main["command"] = wrapped(_shell_of(launch), launch.script, main.get("command", []), room, self.parts)
        # Ours come first, so that the step's own values can refer to them.
        main["env"] = [{"name": name, "value": escape(value)} for name, value in self.variables.items()] + main.get(
            "env", []
        )
        if not (spec.get("serviceAccountName") or spec.get("serviceAccount")):
            spec.setdefault("automountServiceAccountToken", False)
        return spec | {"restartPolicy": "Never", "containers": [main]}

    def _mount(self, name: str, path: str, source: Object) -> Object:
        mount = {"name": name, "mountPath": path}
        _append(self.spec, "volumes", {"name": name, **source})
        _append(self.main, "volumeMounts", mount)
        return mount

    def _add_helper(self, name: str, command: list[str], mounts: list[Object], env: list[Object]) -> None:
        # With the step's own settings, it passes whatever policy and quota the step passes.
        security = _as_map(self.main.get("securityContext"))
        effective = _as_map(self.spec.get("securityContext")) | security
        if effective.get("runAsNonRoot") and "runAsUser" not in effective:
            security["runAsUser"] = 65534
        resources = {bound: amounts for bound, amounts in self.main.get("resources", {}).items() if bound != "claims"}
        helper = {
            "name": name,
            "image": self.helper_image,
            "command": command,
            "env": env,
            "volumeMounts": mounts,
            "securityContext": security,
            "resources": resources,
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }
        _append(self.spec, "initContainers", helper)


def _as_map(value: Any) -> Object:
    return dict(value) if isinstance(value, dict) else {}


def _append(holder: Object, field: str, entry: Object) -> None:
    holder[field] = [*(holder.get(field) or ()), entry]
