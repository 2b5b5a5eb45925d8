"""Evaluates the expressions of a `run` to build a Launch, and checks it against the limits on a container."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from kubeloop.api.constants import Reason
from kubeloop.api.run import DATA_FOLDER, Run
from kubeloop.engine.actions import Launch
from kubeloop.engine.errors import StepError
from kubeloop.engine.scope import Scope
from kubeloop.engine.transfers import storage_in, transfers_of
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import as_text, reads, render, render_list, render_text, why_null
from kubeloop.expressions.kubelet_expansion import escape, expanded_size, for_kubelet
from kubeloop.formats.output_files import NEEDS_A_VOLUME, check_path, is_in_a_volume
from kubeloop.limits import MAX_ARGUMENT_BYTES, MAX_ENVIRONMENT_BYTES, MAX_FILES_BYTES, MAX_ITEM_VARIABLE_BYTES, MIB
from kubeloop.spec import pod_settings
from kubeloop.spec.external_refs import NO_IMAGE
from kubeloop.spec.validation.run import amounts_in, check_quantity

ITEM_FILE = ".loop-item"
ITEMS_FILE = ".loop-items"
DATA_VOLUME = "kubeloop-data"
_FOR_LISTING = ("env", "envFrom", "volumeMounts", "securityContext")
_LISTING_RESOURCES = {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"cpu": "1", "memory": "1Gi"}}
PER_ITEM_VARIABLES = ("KUBELOOP_ATTEMPT", "KUBELOOP_KEY", "LOOP_INDEX", "LOOP_ITEM")


def job_name(scope: Scope, lost: int) -> str:
    """Names a Job after its address and its count of lost pods.

    The name is the same after the operator restarts, so a second create does nothing. It is short enough to leave room
    for the suffix of a Pod's name.
    """
    index = "" if scope.iteration is None else str(scope.iteration["index"])
    words = f"{scope.ctx.identity.name[:20]}-{scope.step[:13]}-{index}".lower()
    return f"{re.sub('[^a-z0-9]+', '-', words).strip('-')}-{scope.ctx.digest(scope.address.id, lost)[:12]}"


def build_launch(run: Run, written: dict[str, Any], job: str, scope: Scope) -> Launch:
    """`written` holds the container fields of `run`, with their expressions not yet evaluated."""
    if scope.ctx.run.edited_steps:
        scope.ctx.run.edited_steps.pop(scope.step_path, None)  # The edited step is now running.
    return _build(run, written, job, scope)


def build_listing_launch(run: Run, job: str, scope: Scope) -> Launch:
    """The Launch of a Job that reads a loop's source. From the loop's `run` it takes only what may hold credentials."""
    own = {field: _same_for_all_items(value) for field, value in run.raw().items() if field in _FOR_LISTING}
    pod = {field: kept for field, value in (run.pod or {}).items() if (kept := _same_for_all_items(value)) is not None}
    storage, variables = storage_in(scope)
    lister = Run.model_validate(own | {"pod": pod, "command": ["true"], "workingDir": DATA_FOLDER})
    launch = _build(lister, lister.container(), job, scope, is_listing=True)
    pod = {field: value for field, value in launch.pod.items() if field not in ("initContainers", "resourceClaims")}
    pod["volumes"] = [each for each in pod.get("volumes", ()) if each.keys() & {"secret", "configMap", "projected"}]
    names = {volume.get("name") for volume in pod["volumes"]}
    container = launch.container | {
        "volumeMounts": [mount for mount in launch.container.get("volumeMounts", ()) if mount.get("name") in names],
        "resources": render(storage.resources.raw(), variables) if storage.resources else _LISTING_RESOURCES,
    }
    return dataclasses.replace(launch, container=container, pod=pod, workspace=None)


def _same_for_all_items(value: Any) -> Any:
    """The entries of a list or a map that read no item. Any other value is kept whole, or becomes None."""

    def is_shared(entry: Any) -> bool:
        return not any(reads(entry, root) for root in ("item", "index", "iteration", "answer"))

    if isinstance(value, list):
        return [*filter(is_shared, value)]
    if isinstance(value, dict):
        return {key: entry for key, entry in value.items() if is_shared(entry)}
    return value if is_shared(value) else None


def _add_credentials(container: dict[str, Any], scope: Scope) -> None:
    """Puts the variables of `storage` before the container's own."""
    storage, variables = storage_in(scope)
    shared = _container({field: storage.raw().get(field, []) for field in ("env", "envFrom")}, variables, {})
    if not scope.ctx.settings.needs_images:
        # A plain folder needs no credentials, and for a bucket the user's own may stand in for a Secret's.
        for source in (*shared["envFrom"], *(entry.get("valueFrom", {}) for entry in shared["env"])):
            source |= {kind: found | {"optional": True} for kind, found in source.items() if isinstance(found, dict)}
    names = {entry["name"] for entry in container.get("env", ())}
    container["env"] = [*(each for each in shared["env"] if each["name"] not in names), *container.get("env", ())]
    container["envFrom"] = [*shared["envFrom"], *container.get("envFrom", ())]


def _build(run: Run, written: dict[str, Any], job: str, scope: Scope, *, is_listing: bool = False) -> Launch:
    ctx, variables, uses_storage = scope.ctx, variables_in(scope), is_listing or run.uses_storage
    container = _container(written, variables, scope.reviewed)
    image: str | None = None
    pod: dict[str, Any] = {}
    for definition, params in scope.defaults:
        if definition.image is not None or definition.pod is not None:
            outer = variables_in(
                replace(scope, params=params, param_overrides=scope.param_overrides if params is scope.params else ())
            )
            image = image if definition.image is None else render_text(definition.image, outer)
            pod = pod_settings.merge(pod, _pod(definition.pod, outer))
    if not container.setdefault("image", image) and ctx.settings.needs_images and not is_listing:
        raise InputError(NO_IMAGE)
    pod = pod_settings.merge(pod, _pod(run.pod, variables))

    paths = output_paths(run, variables)
    if run.script is None and not run.command and ctx.settings.needs_images:
        for name, path in paths.items():
            if not is_in_a_volume(path, container, has_workspace=ctx.workspace is not None):
                raise InputError(f"its output {name} ({path}) cannot be read: {NEEDS_A_VOLUME}")
    files = {name: render_text(value, variables).encode() for name, value in (run.files or {}).items()}
    if uses_storage:
        _add_credentials(container, scope)
        _check_data_volume(pod)
    transfers = transfers_of(run, job, scope, files) if uses_storage else None
    added_env = {
        "KUBELOOP_WORKFLOW": ctx.identity.name,
        "KUBELOOP_STEP": scope.step,
        "KUBELOOP_ATTEMPT": str(scope.attempt),
        "KUBELOOP_KEY": idempotency_key(scope),
    }
    item_file = None
    if scope.iteration is not None:
        added_env["LOOP_INDEX"] = str(scope.iteration["index"])
        # A `while` has the length -1, and no item.
        item = "" if scope.iteration["length"] < 0 else as_text(scope.iteration["item"])
        if len(item.encode()) > MAX_ITEM_VARIABLE_BYTES or "\0" in item:
            item_file, files[ITEM_FILE] = ITEM_FILE, item.encode()
        else:
            added_env["LOOP_ITEM"] = item
    if (size := sum(map(len, files.values()))) > MAX_FILES_BYTES:
        raise StepError(
            Reason.LIMIT,
            f"its files take {size:,} bytes, and the limit is {MAX_FILES_BYTES // MIB} MiB: "
            "keep large data in the `workspace`",
        )
    _check_environment(container, [*added_env.values(), run.script or ""])
    return Launch(
        job=job,
        run=ctx.run.number,
        address=scope.address.id,
        path=scope.path,
        step=scope.step,
        index=None if scope.iteration is None else scope.iteration["index"],
        container=container,
        pod=pod,
        variables=added_env,
        files=files,
        item_file=item_file,
        script=run.script,
        keeps_output=run.output is not None,
        inject_shell=run.inject_shell,
        workspace=ctx.workspace,
        output_paths=tuple(paths.values()),
        locks=scope.locks,
        transfers=transfers,
    )


def _check_data_volume(pod: dict[str, Any]) -> None:
    for volume in pod.get("volumes", ()):
        if volume.get("name") == DATA_VOLUME and not volume.keys() & {"emptyDir", "ephemeral"}:
            raise InputError(f"kubeloop empties the volume {DATA_VOLUME}, so make it an `emptyDir` or `ephemeral`")


def idempotency_key(scope: Scope) -> str:
    return scope.ctx.digest(scope.address.key, scope.previous.successes)[:32]


def as_worker(launch: Launch, items: bytes) -> Launch:
    """Turns the Launch of one item into that of a worker, which gets these lines on its stdin."""
    variables = {name: value for name, value in launch.variables.items() if name not in PER_ITEM_VARIABLES}
    files = {name: content for name, content in launch.files.items() if name != ITEM_FILE} | {ITEMS_FILE: items}
    return dataclasses.replace(launch, variables=variables, files=files, item_file=None, is_worker=True)


def output_paths(run: Run, variables: Variables) -> dict[str, str]:
    """The path of each output file. They are sorted by name, because the API server does not keep a map's order."""
    paths = {name: render_text(output.path, variables) for name, output in sorted((run.outputs or {}).items())}
    for path in paths.values():
        check_path(path)
    return paths


def _pod(written: dict[str, Any] | None, variables: Variables) -> dict[str, Any]:
    pod: dict[str, Any] = {}
    for field, value in (written or {}).items():
        if field == "initContainers" and _is_list_of_maps(value):
            pod[field] = [_container(container, variables, {}) for container in value]
        elif (rendered := render(value, variables)) is not None:
            if field in pod_settings.TEXT_MAPS and not isinstance(rendered, dict):
                raise InputError(f"pod.{field} must be a map")
            if field in ("initContainers", "volumes") and not _is_list_of_maps(rendered):
                raise InputError(f"pod.{field} must be a list of maps")
            pod[field] = {k: as_text(v) for k, v in rendered.items()} if field in pod_settings.TEXT_MAPS else rendered
    return pod


def _is_list_of_maps(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _container(written: dict[str, Any], variables: Variables, reviewed: Mapping[str, Any]) -> dict[str, Any]:
    container: dict[str, Any] = {}
    for field, value in written.items():
        if field in ("command", "args") and isinstance(value, list):
            container[field] = [
                _checked_text(for_kubelet(text, variables), f"{field}[{at}]") for at, text in enumerate(value)
            ]
        elif field in ("command", "args"):
            container[field] = _argument_list(field, value, variables)
        elif field == "env" and _is_list_of_maps(value):
            container[field] = [_env_entry(entry, variables, reviewed) for entry in value]
        else:
            container[field] = (
                render_text(value, variables) if field in ("image", "workingDir") else render(value, variables)
            )
    for path, amount in amounts_in(container.get("resources")):
        try:
            check_quantity(amount if amount is not None else 0)
        except InputError as error:
            raise StepError(Reason.CANNOT_START, f"resources.{'.'.join(path)}: {error}", retryable=False) from None
    return container


def _argument_list(field: str, written: Any, variables: Variables) -> list[str]:
    """Evaluates a `command` or `args` that is written as one expression."""
    words = render_list(written, variables, field)
    if field == "command" and not words:
        raise InputError(f"command must name a program, and `{written}` gives an empty list")
    if None in words:
        raise InputError(
            f"{field}[{words.index(None)}] is null{why_null(written, variables)}: filter it out, or give a text"
        )
    return [_checked_text(escape(as_text(word)), f"{field}[{at}]") for at, word in enumerate(words)]


def _check_environment(container: dict[str, Any], added_texts: list[str]) -> None:
    """Fails the step if its arguments and environment together are more than Linux would accept."""
    env_values = (entry.get("value") or "" for entry in container.get("env", ()))
    texts = [*container.get("command", ()), *container.get("args", ()), *env_values, *added_texts]
    # The kernel also counts an 8-byte pointer and a NUL for each string.
    if (size := sum(map(expanded_size, texts)) + 9 * len(texts)) > MAX_ENVIRONMENT_BYTES:
        raise StepError(
            Reason.LIMIT,
            f"its variables and arguments take {size:,} bytes together, and Linux allows "
            f"{MAX_ENVIRONMENT_BYTES // MIB} MiB: pass the large ones through `files`",
            retryable=False,
        )


def _env_entry(entry: dict[str, Any], variables: Variables, reviewed: Mapping[str, Any]) -> Any:
    if entry.get("value") is None:
        return render(entry, variables)
    name = entry.get("name", "")
    text = escape(as_text(reviewed[name])) if name in reviewed else for_kubelet(entry["value"], variables)
    return {"name": name, "value": _checked_text(text, f"the variable {name}")}


def _checked_text(text: str, what: str) -> str:
    """Returns the text, if it can be passed as one argument or one environment variable."""
    if "\0" in text:
        raise InputError(f"{what} holds a NUL character, which no variable or argument can: pass it through `files`")
    if (size := expanded_size(text)) > MAX_ARGUMENT_BYTES:
        raise StepError(
            Reason.LIMIT,
            f"{what} takes {size:,} bytes, and the limit is {MAX_ARGUMENT_BYTES // 1024} KiB: pass it through `files`",
        )
    return text
