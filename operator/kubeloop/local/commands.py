"""Turns a Launch into a process's arguments, environment and working directory, as a kubelet would."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.errors import InputError
from kubeloop.expressions.kubelet_expansion import expand
from kubeloop.formats.output_files import WORKSPACE_FOLDER
from kubeloop.programs.scripts import interpreter_of
from kubeloop.reconcile.backend import Object
from kubeloop.reconcile.object_data import content_of

# If this kubeloop is itself a step of another Workflow, its programs must not inherit that step's variables.
_NOT_INHERITED = ("LOOP_INDEX", "LOOP_ITEM", "LOOP_ITEM_FILE", "KUBELOOP_FILES", "KUBELOOP_REPLIES", "KUBELOOP_DATA")


@dataclass(frozen=True)
class Command:
    arguments: list[str]
    variables: dict[str, str]
    folder: Path


class LocalEnvironment:
    """What stands in for the cluster: the objects from the files, the workspace, and this process's environment."""

    def __init__(self, objects: Mapping[tuple[str, str], Object], workspace: Path) -> None:
        self.objects, self.workspace, self.folder = objects, workspace.absolute(), Path.cwd()
        self._inherited = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}

    def command_for(self, launch: Launch, owner: Identity, scratch: Path) -> Command:
        """The Command for a launch. Any files and script that it needs are written under `scratch`."""
        container = launch.container
        variables = self._env_from(container) | launch.variables | {"KUBELOOP_WORKSPACE": str(self.workspace)}
        if launch.files:
            (files := scratch / "files").mkdir(parents=True, exist_ok=True)
            for name, content in launch.files.items():
                (files / name).write_bytes(content)
            variables["KUBELOOP_FILES"] = str(files)
            if launch.item_file is not None:
                variables["LOOP_ITEM_FILE"] = str(files / launch.item_file)
        if launch.is_worker:
            variables["KUBELOOP_REPLIES"] = str(scratch / "replies")
        for entry in container.get("env", ()):
            source = entry.get("valueFrom")
            value = self._value_from(source, owner) if source else expand(entry.get("value", ""), variables)
            if value is not None:
                variables[entry["name"]] = value
        words = [expand(word, variables) for word in (*container.get("command", ()), *container.get("args", ()))]
        return Command(
            [*_script_arguments(launch, scratch), *words], self._inherited | variables, self._folder_for(launch)
        )

    def output_paths(self, launch: Launch) -> list[Path]:
        return [
            Path(os.path.normpath(self._folder_for(launch) / self._local_path(path))) for path in launch.output_paths
        ]

    def _folder_for(self, launch: Launch) -> Path:
        if (written := launch.container.get("workingDir")) is None:
            return self.workspace if launch.workspace and launch.script is not None else self.folder
        return self._local_path(written)

    def _local_path(self, written: str) -> Path:
        """The path on this machine for a path in the container. Only paths in the workspace differ."""
        path = Path(written)
        return self.workspace / path.relative_to(WORKSPACE_FOLDER) if path.is_relative_to(WORKSPACE_FOLDER) else path

    def _env_from(self, container: Object) -> dict[str, str]:
        variables: dict[str, str] = {}
        for source in container.get("envFrom", ()):
            for field, kind in (("configMapRef", "ConfigMap"), ("secretRef", "Secret")):
                content = self._content(kind, source[field]) if field in source else {}
                variables |= {source.get("prefix", "") + key: os.fsdecode(value) for key, value in content.items()}
        return variables

    def _value_from(self, source: Object, owner: Identity) -> str | None:
        """The value of a variable's `valueFrom`, or None if it is optional and absent."""
        for field, kind in (("configMapKeyRef", "ConfigMap"), ("secretKeyRef", "Secret")):
            if reference := source.get(field):
                value = self._content(kind, reference).get(reference.get("key"))
                if value is None and not reference.get("optional"):
                    raise InputError(f"{kind} {reference.get('name')} has no key {reference.get('key')}")
                return None if value is None else os.fsdecode(value)
        if source.get("fieldRef", {}).get("fieldPath") == "metadata.namespace":
            return owner.namespace
        raise InputError(f"with --local there is no pod to read {', '.join(source)} from: give the variable a `value`")

    def _content(self, kind: str, reference: Object) -> dict[str, bytes]:
        found = self.objects.get((kind, reference.get("name", "")))
        if found is None and not reference.get("optional"):
            raise InputError(missing_object_message(kind, reference.get("name", "")))
        return content_of(found or {})


def missing_object_message(kind: str, name: str) -> str:
    return f"{kind} {name} is in none of the files: with --local, name its file on the command line too"


def _script_arguments(launch: Launch, scratch: Path) -> list[str]:
    """The arguments that start the launch's script, or an empty list if it has a `command` instead."""
    if launch.script is None:
        if not launch.container.get("command"):
            raise InputError("with --local there is no image to take an entrypoint from: give `command` or `script`")
        return []
    if (interpreter := interpreter_of(launch.script)) is None:
        return ["/bin/sh", "-e", "-c", launch.script, "script"]
    scratch.mkdir(parents=True, exist_ok=True)
    (scratch / "script").write_text(launch.script, encoding="utf-8")
    return [*filter(None, interpreter), str(scratch / "script")]
