"""Builds the pod of a Job: the step's container, and the volumes and helper containers that its features need."""

import posixpath
from dataclasses import dataclass, replace
from shlex import join
from typing import Any

from msgspec import structs

from kubeloop.api.run import CONTAINER_HOOKS, DATA_FOLDER
from kubeloop.cluster.jobs.pack_builder import build_pack
from kubeloop.cluster.ownership import (
    UID_LABEL,
)
from kubeloop.cluster.pages import FilePages, config_map_name
from kubeloop.cluster.runner import RCLONE_FOLDER, collector_command, job_command, pack_command
from kubeloop.engine.actions import Launch, Transfers
from kubeloop.engine.desired import Identity
from kubeloop.engine.launches import DATA_VOLUME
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

MAIN, COLLECTOR, DOWNLOADER, UPLOADER = "main", "kubeloop-outputs", "kubeloop-download", "kubeloop-upload"

FILES, _PARTS, _TOOLS = "/kubeloop/files", "/kubeloop/parts", "/kubeloop/bin"
_PACK, _SCRATCH = "/kubeloop/pack", "/kubeloop/scratch"
_COLLECTOR_RESOURCES = {"cpu": "100m", "memory": "64Mi", "ephemeral-storage": "32Mi"}
_INJECT = f"cp /bin/busybox {_TOOLS}/ && {_TOOLS}/busybox --install -s {_TOOLS}"
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
_COPY_RCLONE = (
    f"cp `command -v rclone` {RCLONE_FOLDER}/rclone && "
    f"{{ [ ! -f {_CERTIFICATES} ] || cp {_CERTIFICATES} {RCLONE_FOLDER}/certificates; }}"
)
# A listing needs no privilege, so it passes the `restricted` Pod Security level whatever the step's own container does.
_RESTRICTED = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
_RESTRICTED_IF_UNSET = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}


@dataclass(frozen=True)
class Claim:
    name: str
    one_node: bool  # The volume can be mounted on only one node, so all the Workflow's pods must run there.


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


class PodBuilder:
    """Builds the pod spec for a Launch, one feature at a time."""

    def __init__(self, launch: Launch, helper_image: str, storage_image: str) -> None:
        self.launch, self.helper_image, self.storage_image = launch, helper_image, storage_image
        self.spec = {field: value for field, value in launch.pod.items() if field not in ("labels", "annotations")}
        self.main: Object = {**launch.container, "name": MAIN, "terminationMessagePolicy": "FallbackToLogsOnError"}
        self.variables = dict(launch.variables)
        needs_runner = launch.script is not None or launch.keeps_output or launch.inject_shell or launch.is_worker
        transfers = launch.transfers
        self.has_uploads = bool(transfers and (transfers.uploads or transfers.artifacts))
        self.is_listing = bool(transfers and transfers.listing)
        needs_runner |= self.is_listing or (self.has_uploads and not CONTAINER_HOOKS.isdisjoint(launch.container))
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

    def add_data_folder(self) -> None:
        if not any(volume.get("name") == DATA_VOLUME for volume in self.spec.get("volumes") or ()):
            _append(self.spec, "volumes", {"name": DATA_VOLUME, "emptyDir": {}})
        _append(self.main, "volumeMounts", {"name": DATA_VOLUME, "mountPath": DATA_FOLDER})
        self.variables["KUBELOOP_DATA"] = DATA_FOLDER
        if self.is_listing:
            of_pod, own = _as_map(self.spec.get("securityContext")), _as_map(self.main.get("securityContext"))
            unset = {field: value for field, value in _RESTRICTED_IF_UNSET.items() if field not in of_pod}
            if (of_pod | own).get("runAsUser") == 0:
                unset.pop("runAsNonRoot", None)
            self.main["securityContext"] = (unset if own.get("privileged") else _RESTRICTED | unset) | own
            self.main |= {"image": self.storage_image, "securityContext": self._helper_security()}

    def add_outputs(self) -> None:
        launch, pack = self.launch, self.launch.pack
        launches = [item.launch for item in pack.items] if pack else [launch]
        paths = [absolute(path, self.main) for each in launches for path in each.output_paths]
        mounted = mounted_folders(self.main)
        unmounted = (path for path in paths if not any(is_under(path, folder) for folder in mounted))
        if any(is_under(path, OUTPUT_FOLDER) for path in unmounted):
            self._mount("kubeloop-out", OUTPUT_FOLDER, {"emptyDir": {}})
        if not self.has_collector or self.has_uploads:  # The uploader returns the files too.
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
            nothing = replace(self.launch, container={"command": ["true"]}, output_paths=(), transfers=None)
            command = job_command(nothing, "/bin/sh", _PARTS)
            self._add_helper("kubeloop-files", command, mounts, env=[{"name": "KUBELOOP_FILES", "value": FILES}])

    def finish(self) -> Object:
        launch, spec, main = self.launch, self.spec, self.main
        if launch.inject_shell:
            mount = self._mount("kubeloop-bin", _TOOLS, {"emptyDir": {}})
            self._add_helper("kubeloop-shell", ["/bin/sh", "-c", _INJECT], [mount])
        has_runner = self.uses_runner or launch.pack is not None
        if launch.transfers and has_runner and not self.is_listing:
            mount = self._mount("kubeloop-rclone", RCLONE_FOLDER, {"emptyDir": {}})
            self._add_helper("kubeloop-rclone", ["/bin/sh", "-c", _COPY_RCLONE], [mount], image=self.storage_image)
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
        last = self._add_transfer_containers(launch.transfers) if launch.transfers and not has_runner else main
        return spec | {"restartPolicy": "Never", "containers": [last]}

    def _add_transfer_containers(self, transfers: Transfers) -> Object:
        """For a program that runs without the runner. Returns the pod's last container.

        If there are uploads, the step runs as an init container. So the kubelet starts the uploader only after the step
        has succeeded, and gives it all the time that it needs.
        """
        main = self.main
        paths = tuple(absolute(path, main) for path in self.launch.output_paths)

        def container(name: str, own: Transfers, paths: tuple[str, ...] = (), first: str = "") -> Object:
            launch = replace(self.launch, container={"command": ["true"]}, transfers=own, output_paths=paths)
            env = [entry for entry in main["env"] if entry["name"] != "PATH"]
            fields = {"image": self.storage_image, "env": env, "envFrom": main.get("envFrom", [])}
            return self._helper(name, job_command(launch, "/bin/sh", "", first=first), main["volumeMounts"]) | fields

        if transfers.downloads or transfers.folders or (paths and self.has_uploads):
            # The step may run as another user, and must be able to write in these folders.
            first = f"umask 0\n{join(['mkdir', '-p', DATA_FOLDER, *map(posixpath.dirname, paths)])}\n"
            downloads = structs.replace(transfers, uploads=(), artifacts=())
            _append(self.spec, "initContainers", container(DOWNLOADER, downloads, first=first))
        if not self.has_uploads:
            return main
        _append(self.spec, "initContainers", main)
        return container(UPLOADER, structs.replace(transfers, downloads=(), folders=()), paths)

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
        _append(self.spec, "initContainers", self._helper(name, command, mounts) | fields)

    def _helper(self, name: str, command: list[str], mounts: list[Object]) -> Object:
        # With the step's security context and resources, the helper passes any policy and quota that the step passes.
        resources = {bound: amounts for bound, amounts in self.main.get("resources", {}).items() if bound != "claims"}
        return {
            "name": name,
            "image": self.helper_image,
            "command": command,
            "volumeMounts": mounts,
            "securityContext": self._helper_security(),
            "resources": resources,
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }

    def _helper_security(self) -> Object:
        security = _as_map(self.main.get("securityContext"))
        effective = _as_map(self.spec.get("securityContext")) | security
        if effective.get("runAsNonRoot") and "runAsUser" not in effective:
            security["runAsUser"] = 65534
        return security


def _as_map(value: Any) -> Object:
    return dict(value) if isinstance(value, dict) else {}


def _append(holder: Object, field: str, entry: Object) -> None:
    holder[field] = [*(holder.get(field) or ()), entry]
