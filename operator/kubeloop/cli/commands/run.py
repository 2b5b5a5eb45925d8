"""`run`: applies the files, and follows the Workflow. With --local this process also runs it."""

import asyncio
import contextlib
import hashlib
import os
import secrets
import signal
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from kubeloop.api.constants import GROUP, Phase
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.input.files import Inputs, InvalidInput, TemplateToRun, read_inputs
from kubeloop.cli.input.parameters import ParameterOptions
from kubeloop.cli.options import exit_code_of
from kubeloop.cli.output.summary import report_end
from kubeloop.cli.output.terminal import INTERRUPTED, say, warn
from kubeloop.cli.output.watch import follow, standing, versions
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.errors import InputError
from kubeloop.local.client import LocalClient
from kubeloop.local.commands import LocalEnvironment
from kubeloop.reconcile.backend import Object
from kubeloop.spec.diff import structure_hash
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME

_WORKSPACE = f"{GROUP}/local-workspace"


@dataclass(frozen=True)
class Request:
    files: list[Path]
    parameters: ParameterOptions
    template: str | None
    name: str | None
    detach: bool
    retry: bool
    steps: list[str]
    restart: bool
    workspace: Path | None

    def words(self) -> list[str]:
        """What to type to run the same again."""
        options = {"--template": self.template, "--name": self.name, "--workspace": self.workspace}
        given = [word for option, value in options.items() if value for word in (option, str(value))]
        return ["run", *map(str, self.files), *self.parameters.words(), *given]


def run(connection: ConnectionOptions, request: Request) -> int:
    if request.retry and request.restart:
        raise InputError("give --retry (keep what succeeded) or --restart (a new run), not both")
    if request.workspace and not connection.local:
        raise InputError("--workspace is for --local. On a cluster, set spec.workspace")
    if request.steps and not request.retry:
        raise InputError("--step says what to retry: add --retry")
    if not (request.files or request.template):
        raise InputError("name a FILE to run, or a WorkflowTemplate with --template")
    if request.name is not None and not OBJECT_NAME.fullmatch(request.name):
        raise InputError(f"--name: {request.name!r} {NOT_AN_OBJECT_NAME}")
    template = asyncio.run(_template_named(request.template, connection)) if request.template else None
    inputs = read_inputs(
        request.files, request.parameters, local=connection.local, complete=connection.local, template=template
    )
    manifest = inputs.the_workflow()[0].body
    connection = replace(connection, namespace=_namespace(inputs, connection))
    metadata = manifest["metadata"]
    if not (request.name or metadata.get("name")):
        if request.retry:
            raise InputError(
                "each run of this gets a new name, so say which to retry with --name: `kubeloop list` shows all"
            )
        request = replace(request, name=f"{metadata['generateName']}{secrets.token_hex(3)}")
    name = metadata["name"] = request.name or metadata["name"]
    try:
        return asyncio.run(_run(connection, request, inputs, manifest))
    except _Detach as detached:
        return _run_in_background(detached.client, name, _surroundings(request, inputs))
    except (KeyboardInterrupt, asyncio.CancelledError):
        if connection.local:
            say(f"\nStopped. To go on from here: {connection.command(*request.words())}")
        else:
            say(f"\nDetached: {name} goes on.\n  To follow it: {connection.command('status', name, '--watch')}")
            say(f"  To stop it:   {connection.command('cancel', name)}")
        return INTERRUPTED


class _Detach(Exception):
    """Leaves the event loop, which cannot be carried into a forked process."""

    def __init__(self, client: LocalClient) -> None:
        self.client = client


async def _template_named(name: str, connection: ConnectionOptions) -> TemplateToRun:
    if not OBJECT_NAME.fullmatch(name):
        raise InputError(f"--template: {name!r} {NOT_AN_OBJECT_NAME}. Give the template's name, and its file as FILE")
    async with connection.client() as client:
        return TemplateToRun(name, await client.template(name))


def _namespace(inputs: Inputs, connection: ConnectionOptions) -> str | None:
    named = {document.body["metadata"].get("namespace") for document in inputs.documents} | {connection.namespace}
    namespaces = sorted(map(str, filter(None, named)))
    if len(namespaces) > 1:
        raise InputError(f"the files and -n name the namespaces {' and '.join(namespaces)}: a run has just one")
    return next(iter(namespaces), None)


async def _run(connection: ConnectionOptions, request: Request, inputs: Inputs, manifest: Object) -> int:
    name = manifest["metadata"]["name"]
    async with connection.client() as client, contextlib.AsyncExitStack() as stack:
        before = await client.get(name)
        goes_on = before is not None and structure_hash(before["spec"]) == structure_hash(manifest["spec"])
        if inputs.new_run_errors and (request.restart or not goes_on):
            raise InvalidInput(inputs.new_run_errors)
        for error in inputs.new_run_errors:
            warn(error)
        if connection.local:
            _note_workspace(connection, request, manifest, before, goes_on)
        if before and (request.retry or request.restart) and await _is_being_cancelled(client, before):
            before = await _let_cancel_end(client, name, _surroundings(request, inputs))
        if before and request.steps:
            await control.check_steps_to_retry(client, before, request.steps)
        ended_as = await standing(client, before) if before and control.condition(before, "Finished") else None
        await _apply(client, request, inputs, manifest, before)
        if request.detach:
            say(f"{name} is applied. To follow it: {connection.command('status', name, '--watch')}")
            if isinstance(client, LocalClient):
                raise _Detach(client)
            return 0
        if isinstance(client, LocalClient):
            _stop_on_signals()
            if not await stack.enter_async_context(client.running(name, _surroundings(request, inputs))):
                warn(f"another process is running {name}, so this one only follows it", "note")
        asks, again = sys.stdin.isatty() and sys.stdout.isatty(), connection.command(*request.words())
        workflow = await follow(client, connection, name, asks=asks, quiet_on=ended_as, again=again)
        if await standing(client, workflow) == ended_as and control.condition(workflow, "Finished"):
            held = control.held_edit(workflow)
            say(f"Nothing ran: {held or f'{name} has finished, and is unchanged'}.")
            if not held and workflow["status"]["phase"] != Phase.SUCCEEDED:
                say(f"  To go on, with any fix to a template: {connection.command(*request.words(), '--retry')}")
            say(f"  For a new run: {connection.command(*request.words(), '--restart')}")
        retry = [*request.words(), "--retry"] if connection.local else ["retry", name]
        return await report_end(client, connection, workflow, connection.command(*retry))


def _note_workspace(
    connection: ConnectionOptions, request: Request, manifest: Object, before: Object | None, goes_on: bool
) -> None:
    """Local Workflows go by name, so the same manifest in another folder would find the first folder's run."""
    here, metadata = str((request.workspace or Path.cwd()).resolve()), manifest["metadata"]
    there = before["metadata"]["annotations"].get(_WORKSPACE, here) if before else here
    is_bound = before is not None and (goes_on or not control.condition(before, "Finished"))
    if there != here and is_bound and not (request.retry or request.restart):
        own = replace(request, name=f"{metadata['name'][:240]}-{hashlib.sha256(os.fsencode(here)).hexdigest()[:4]}")
        raise InputError(
            f"{metadata['name']} last ran in {there}, and this is {here}\n"
            f"  For a new run here, in place of that one: {connection.command(*request.words(), '--restart')}\n"
            f"  To keep both: {connection.command(*own.words())}\n"
            f"  If the folder has only moved: {connection.command(*request.words(), '--retry')}"
        )
    metadata["annotations"] = (metadata.get("annotations") or {}) | {_WORKSPACE: here}


async def _is_being_cancelled(client: WorkflowClient, workflow: Object) -> bool:
    run = (await control.reader_of(client, workflow)).state.run
    return control.is_unhandled(workflow, "cancel") or bool(run and run.stop and run.finished_at is None)


async def _let_cancel_end(client: WorkflowClient, name: str, around: LocalEnvironment) -> Object:
    """A token that came meanwhile would be ignored."""
    async with client.running(name, around) if isinstance(client, LocalClient) else contextlib.nullcontext():
        return [workflow async for workflow in versions(client, name)][-1]


async def _apply(
    client: WorkflowClient, request: Request, inputs: Inputs, manifest: Object, before: Object | None
) -> None:
    others = [document.body for document in inputs.documents if document.body is not manifest]
    for other in others if not isinstance(client, LocalClient) else ():
        await client.apply(other)
    if before is not None and (request.retry or request.restart):
        # In the same write as any edit, which would otherwise start a run of its own.
        token = control.new_token("retry" if request.retry else "restart", request.steps)
        manifest["metadata"]["annotations"] = (manifest["metadata"].get("annotations") or {}) | token
    workflow = await client.apply(manifest)
    for answer in (other for other in others if other["kind"] == "Answer"):
        if isinstance(client, LocalClient) and answer["spec"]["workflow"] == manifest["metadata"]["name"]:
            await client.create_answer(workflow, answer["spec"], answer["metadata"]["name"])


def _stop_on_signals() -> None:
    """So that the steps are stopped, as after Ctrl-C."""
    task = asyncio.current_task()
    for number in (signal.SIGTERM, signal.SIGHUP):
        if task is not None and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)


def _surroundings(request: Request, inputs: Inputs) -> LocalEnvironment:
    workspace = request.workspace or Path.cwd()
    workspace.mkdir(parents=True, exist_ok=True)
    return LocalEnvironment(inputs.objects(), workspace)


def _run_in_background(client: LocalClient, name: str, around: LocalEnvironment) -> int:
    """Returns once the child holds the run, so that the next command finds it attended."""
    reading, writing = os.pipe()
    if os.fork():
        os.close(writing)
        os.read(reading, 1)
        return 0
    os.setsid()
    for stream in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)

    async def run_to_end() -> None:
        _stop_on_signals()
        async with client.running(name, around) as is_ours:
            os.close(writing)
            while is_ours and (workflow := await client.get(name)) and not control.is_at_rest(workflow):
                await client.changed(workflow, 5)

    return exit_code_of(run_to_end)
