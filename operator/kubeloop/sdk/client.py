"""Submits and finds Workflows, for async code. sdk/blocking.py has the same methods for other code."""

import asyncio
import builtins
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from kubeloop.api.constants import LOCAL_WORKSPACE_ANNOTATION
from kubeloop.cli.commands.run import namespace_of
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.input.files import ManifestErrors, TemplateToRun
from kubeloop.cli.output.terminal import warn
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.engine.resume import can_retry
from kubeloop.errors import InputError
from kubeloop.local.client import LocalClient
from kubeloop.reconcile.backend import Object
from kubeloop.sdk.errors import translated
from kubeloop.sdk.local_process import attend
from kubeloop.sdk.manifests import Manifest, read
from kubeloop.sdk.map_plan import MapOptions, MapPlan, MapRecord, plan_map
from kubeloop.sdk.run import AsyncRun
from kubeloop.spec.diff import spec_hash, structure_hash
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME


class AsyncClient:
    """The Workflows of one namespace of a cluster, or with local=True, of this machine. It needs no closing."""

    def __init__(
        self,
        *,
        namespace: str | None = None,
        context: str | None = None,
        kubeconfig: str | Path | None = None,
        local: bool = False,
    ) -> None:
        self._connection = ConnectionOptions(namespace, context, str(kubeconfig) if kubeconfig else None, local)

    async def get(self, name: str) -> AsyncRun:
        """Raises NotFound if there is no such Workflow."""
        await (run := AsyncRun(self._connection, name)).manifest()
        return run

    async def list(self) -> builtins.list[AsyncRun]:
        with translated():
            async with self._connection.client() as client:
                return [AsyncRun(self._connection, each["metadata"]["name"]) for each in await client.workflows(False)]

    async def submit(
        self,
        *manifests: Manifest,
        template: str | None = None,
        params: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> AsyncRun:
        """Applies one Workflow, with any templates and ConfigMaps that it needs, and returns at once.

        Each manifest is a path, a dict or a model. With `template`, a new Workflow runs that WorkflowTemplate.
        """
        with translated():
            _check_name(name)
            _check_name(template)
            to_run = None
            if template is not None:
                async with self._connection.client() as client:
                    to_run = TemplateToRun(template, await client.template(template))
            local = self._connection.local
            inputs = await asyncio.to_thread(read, manifests, params, to_run, local=local, to_run=True)
            workflow = inputs.only_workflow()[0].body
            metadata = workflow["metadata"]
            metadata["name"] = name or metadata.get("name") or metadata["generateName"] + secrets.token_hex(3)
            connection = replace(self._connection, namespace=namespace_of(inputs, self._connection))
            async with connection.client() as client:
                old = await client.get(metadata["name"])
                if inputs.new_run_errors and (
                    not old or structure_hash(old["spec"]) != structure_hash(workflow["spec"])
                ):
                    raise ManifestErrors(inputs.new_run_errors)
                folder = (old["metadata"].get("annotations") or {}).get(LOCAL_WORKSPACE_ANNOTATION) if old else None
                if local and folder not in (None, str(Path.cwd().resolve())):
                    raise InputError(f"{metadata['name']} last ran in {folder}: delete it, or give another `name`")
                others = [each.body for each in inputs.documents if each.body is not workflow]
                applied = await _apply(client, workflow, others)
            if old and not control.is_finished_or_stalled(old) and spec_hash(old["spec"]) != spec_hash(applied["spec"]):
                warn(f"{metadata['name']} is still running: the edit is held until that run ends")
            return AsyncRun(connection, metadata["name"])

    async def map(self, function: Callable[..., Any], items: Iterable[Any], **options: Unpack[MapOptions]) -> AsyncRun:
        """Starts to call the function for each item, on workers that stay warm, and returns at once.

        A class is created once in each worker, and its instance is called for each item.
        """
        return await self._start_map(await asyncio.to_thread(self._plan_map, function, items, options))

    def _plan_map(self, function: Callable[..., Any], items: Iterable[Any], options: MapOptions) -> MapPlan:
        with translated(of_io=False):  # An OSError is from the caller's own iterator.
            _check_name(options.get("name"))
            plan = plan_map(function, items, options, local=self._connection.local)
            if errors := read([plan.workflow], local=self._connection.local).new_run_errors:
                raise ManifestErrors(errors)
            return plan

    async def _start_map(self, plan: MapPlan) -> AsyncRun:
        name = plan.workflow["metadata"]["name"]
        with translated():
            async with self._connection.client() as client:
                workflow, old = plan.workflow, await client.get(name)
                if old is not None:
                    workflow = await _over_existing(client, plan, old)
                has_begun = old is not None and "steps" in old.get("status", {})
                config_maps = [] if has_begun and not isinstance(client, LocalClient) else plan.config_maps
                applied = await _apply(client, workflow, config_maps)
                # The ConfigMaps come first, so that the run need not wait for them. Only now can they get their owner,
                # with which they are deleted.
                owner = {"apiVersion": applied["apiVersion"], "kind": "Workflow", "name": name}
                owners = {"ownerReferences": [owner | {"uid": applied["metadata"]["uid"]}]}
                for each in () if isinstance(client, LocalClient) else config_maps:
                    await client.apply(each | {"metadata": each["metadata"] | owners})
        return AsyncRun(self._connection, name)


def _check_name(name: str | None) -> None:
    if name is not None and not OBJECT_NAME.fullmatch(name):
        raise InputError(f"{name!r} {NOT_AN_OBJECT_NAME}")


async def _apply(client: WorkflowClient, workflow: Object, others: list[Object]) -> Object:
    if not isinstance(client, LocalClient):
        for other in others:
            await client.apply(other)
        return await client.apply(workflow)
    metadata = workflow["metadata"]
    here = {LOCAL_WORKSPACE_ANNOTATION: str(Path.cwd().resolve())}
    metadata["annotations"] = here | (metadata.get("annotations") or {})
    client.store_objects(metadata["name"], others)
    applied = await client.apply(workflow)
    for other in others:
        if other["kind"] == "Answer" and other["spec"]["workflow"] == metadata["name"]:
            await client.create_answer(applied, other["spec"], other["metadata"]["name"])
    await attend(client, applied)
    return applied


async def _over_existing(client: WorkflowClient, plan: MapPlan, old: Object) -> Object:
    """The manifest that attaches to the Workflow, or retries it. Nothing that it has done is ever lost or repeated."""
    name, new = old["metadata"]["name"], plan.workflow
    was, now = MapRecord.of(old), MapRecord.of(new)
    assert now is not None
    start_over = "To start over, delete it or give another name"
    if was is None or (was.items, was.lengths) != (now.items, now.lengths):
        raise InputError(f"the Workflow {name} exists, {'with other items' if was else 'and is no map'}. {start_over}")
    reader = await control.reader_of(client, old)
    has_failed = control.status_is_current(old) and reader.state.run is not None and can_retry(reader.state.run)
    kept = {key: value for key, value in old["metadata"]["annotations"].items() if key == LOCAL_WORKSPACE_ANNOTATION}
    if plan.retry_failed and has_failed:
        # The token goes in the same write as any edit. An edit that arrived first would start a run of its own.
        annotations = new["metadata"]["annotations"] | kept | control.new_token("retry")
        return new | {"metadata": {"name": name, "annotations": annotations}}
    if was.call != now.call:
        phase = old.get("status", {}).get("phase", "Pending")
        advice = "To run only its failed items with this call, add retry_failed=True. " * has_failed
        if not control.condition(old, "Finished"):
            advice = "To go on with this call, cancel it and add retry_failed=True. "
        raise InputError(f"{name} is {phase}, with another function or other options. {advice}{start_over}")
    # The source stays as it is, since the lines of its definitions may have moved. These fields take effect at once.
    limit = new["spec"]["maxJobs"]
    spec = old["spec"] | {field: new["spec"][field] for field in ("maxJobs", "ttl") if field in new["spec"]}
    spec["steps"] = [step | {"maxConcurrent": limit} for step in spec["steps"]]
    return new | {"metadata": {"name": name, "annotations": kept}, "spec": spec}
