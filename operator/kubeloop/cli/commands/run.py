"""The `run` command, which applies the files and follows the Workflow. With --local, this process also runs it."""

import asyncio
import contextlib
import hashlib
import os
import secrets
import signal
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from kubeloop.api.constants import LOCAL_WORKSPACE_ANNOTATION, Phase
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.input.files import Inputs, ManifestErrors, TemplateToRun, read_inputs
from kubeloop.cli.input.parameters import ParameterOptions
from kubeloop.cli.input.stored import stored_cron_workflow
from kubeloop.cli.options import exit_code_of
from kubeloop.cli.output.summary import report_end
from kubeloop.cli.output.terminal import INTERRUPTED, say, warn
from kubeloop.cli.output.watch import follow, run_and_resume_count, watch_workflow
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.errors import InputError
from kubeloop.local.client import LocalClient
from kubeloop.local.commands import LocalEnvironment
from kubeloop.reconcile.backend import Object
from kubeloop.spec.diff import structure_hash
from kubeloop.spec.validation.loops import NOT_AN_OBJECT_NAME, OBJECT_NAME


@dataclass(frozen=True)
class RunOptions:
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
        """The arguments that repeat this command, without --detach, --retry, --step and --restart."""
        flags = {"--template": self.template, "--name": self.name, "--workspace": self.workspace}
        given = [word for option, value in flags.items() if value for word in (option, str(value))]
        return ["run", *map(str, self.files), *self.parameters.words(), *given]


def run(connection: ConnectionOptions, options: RunOptions) -> int:
    if options.retry and options.restart:
        raise InputError("give --retry (keep what succeeded) or --restart (a new run), not both")
    if options.workspace and not connection.local:
        raise InputError("--workspace is for --local. On a cluster, set spec.workspace")
    if options.steps and not options.retry:
        raise InputError("--step says what to retry: add --retry")
    if not (options.files or options.template):
        raise InputError("name a FILE to run, or a WorkflowTemplate with --template")
    if options.name is not None and not OBJECT_NAME.fullmatch(options.name):
        raise InputError(f"--name: {options.name!r} {NOT_AN_OBJECT_NAME}")
    template = asyncio.run(_template_named(options.template, connection)) if options.template else None
    cron = stored_cron_workflow(connection, options.files)
    if cron and (options.template or options.retry or options.restart):
        raise InputError("cronloop/NAME starts a new Workflow. For an existing one, use `kubeloop retry` or `restart`")
    inputs = read_inputs(
        [] if cron else options.files,
        options.parameters,
        local=connection.local,
        self_contained=connection.local,
        template=template,
        cron=cron,
        to_run=True,
    )
    if cron and cron["spec"].get("concurrencyPolicy", "Allow") != "Allow" and (active := cron["status"].get("active")):
        warn(f"{active[0]} is still active, and concurrencyPolicy does not hold back a Workflow that you start")
    manifest = inputs.only_workflow()[0].body
    connection = replace(connection, namespace=namespace_of(inputs, connection))
    metadata = manifest["metadata"]
    if not (options.name or metadata.get("name")):
        if options.retry:
            raise InputError(
                "each run of this gets a new name, so say which to retry with --name: `kubeloop list` shows all"
            )
        options = replace(options, name=f"{metadata['generateName']}{secrets.token_hex(3)}")
    name = metadata["name"] = options.name or metadata["name"]
    try:
        return asyncio.run(_run(connection, options, inputs, manifest))
    except _Detach as detached:
        return run_in_background(detached.client, name, _local_environment(options, inputs))
    except (KeyboardInterrupt, asyncio.CancelledError):
        if connection.local:
            say(f"\nStopped. To go on from here: {connection.command(*options.words())}")
        else:
            say(f"\nDetached: {name} goes on.\n  To follow it: {connection.command('status', name, '--watch')}")
            say(f"  To stop it:   {connection.command('cancel', name)}")
        return INTERRUPTED


class _Detach(Exception):
    """Raised to leave the event loop before a fork, because a running loop cannot be used in the child."""

    def __init__(self, client: LocalClient) -> None:
        self.client = client


async def _template_named(name: str, connection: ConnectionOptions) -> TemplateToRun:
    if not OBJECT_NAME.fullmatch(name):
        raise InputError(f"--template: {name!r} {NOT_AN_OBJECT_NAME}. Give the template's name, and its file as FILE")
    async with connection.client() as client:
        return TemplateToRun(name, await client.template(name))


def namespace_of(inputs: Inputs, connection: ConnectionOptions) -> str | None:
    """The one namespace that the files and -n name, or None if they name none."""
    named = {document.body["metadata"].get("namespace") for document in inputs.documents} | {connection.namespace}
    namespaces = sorted(map(str, filter(None, named)))
    if len(namespaces) > 1:
        raise InputError(f"the files and -n name the namespaces {' and '.join(namespaces)}: a run has just one")
    return next(iter(namespaces), None)


async def _run(connection: ConnectionOptions, options: RunOptions, inputs: Inputs, manifest: Object) -> int:
    name = manifest["metadata"]["name"]
    async with connection.client() as client, contextlib.AsyncExitStack() as stack:
        existing = await client.get(name)
        same_structure = existing is not None and structure_hash(existing["spec"]) == structure_hash(manifest["spec"])
        if inputs.new_run_errors and (options.restart or not same_structure):
            raise ManifestErrors(inputs.new_run_errors)
        for error in inputs.new_run_errors:
            warn(error)
        if connection.local:
            _record_workspace(connection, options, manifest, existing, same_structure)
        if existing and (options.retry or options.restart) and await control.is_being_cancelled(client, existing):
            existing = await _wait_for_cancel(client, name, _local_environment(options, inputs))
        if existing and options.steps:
            await control.check_steps_to_retry(client, existing, options.steps)
        already_ended = (
            await run_and_resume_count(client, existing)
            if existing and control.condition(existing, "Finished")
            else None
        )
        await _apply(client, options, inputs, manifest, existing)
        if options.detach:
            say(f"{name} is applied. To follow it: {connection.command('status', name, '--watch')}")
            if isinstance(client, LocalClient):
                raise _Detach(client)
            return 0
        if isinstance(client, LocalClient):
            _stop_on_signals()
            if not await stack.enter_async_context(client.running(name, _local_environment(options, inputs))):
                warn(f"another process is running {name}, so this one only follows it", "note")
        interactive, run_command = sys.stdin.isatty() and sys.stdout.isatty(), connection.command(*options.words())
        workflow = await follow(
            client, connection, name, interactive=interactive, already_ended=already_ended, run_command=run_command
        )
        if await run_and_resume_count(client, workflow) == already_ended and control.condition(workflow, "Finished"):
            held = control.why_edit_is_held(workflow)
            say(f"Nothing ran: {held or f'{name} has finished, and is unchanged'}.")
            if not held and workflow["status"]["phase"] != Phase.SUCCEEDED:
                say(f"  To go on, with any fix to a template: {connection.command(*options.words(), '--retry')}")
            say(f"  For a new run: {connection.command(*options.words(), '--restart')}")
        retry = [*options.words(), "--retry"] if connection.local else ["retry", name]
        return await report_end(client, connection, workflow, connection.command(*retry))


def _record_workspace(
    connection: ConnectionOptions, options: RunOptions, manifest: Object, existing: Object | None, same_structure: bool
) -> None:
    """Adds the workspace folder to the manifest's annotations, and refuses to go on with another folder's run.

    A local Workflow is identified only by its namespace and name. Without this check, the same manifest in a second
    folder would get the first folder's results.
    """
    folder, metadata = str((options.workspace or Path.cwd()).resolve()), manifest["metadata"]
    previous_folder = (
        existing["metadata"]["annotations"].get(LOCAL_WORKSPACE_ANNOTATION, folder) if existing else folder
    )
    would_continue = existing is not None and (same_structure or not control.condition(existing, "Finished"))
    if previous_folder != folder and would_continue and not (options.retry or options.restart):
        renamed = replace(
            options, name=f"{metadata['name'][:240]}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:4]}"
        )
        raise InputError(
            f"{metadata['name']} last ran in {previous_folder}, and this is {folder}\n"
            f"  For a new run here, in place of that one: {connection.command(*options.words(), '--restart')}\n"
            f"  To keep both: {connection.command(*renamed.words())}\n"
            f"  If the folder has only moved: {connection.command(*options.words(), '--retry')}"
        )
    metadata["annotations"] = (metadata.get("annotations") or {}) | {LOCAL_WORKSPACE_ANNOTATION: folder}


async def _wait_for_cancel(client: WorkflowClient, name: str, environment: LocalEnvironment) -> Object:
    """Waits until the cancelled run has ended, and returns the Workflow. A retry token sent sooner is ignored."""
    async with client.running(name, environment) if isinstance(client, LocalClient) else contextlib.nullcontext():
        return [workflow async for workflow in watch_workflow(client, name)][-1]


async def _apply(
    client: WorkflowClient, options: RunOptions, inputs: Inputs, manifest: Object, existing: Object | None
) -> None:
    """Applies the Workflow and the other objects. With --local, the only others that are stored are its Answers."""
    others = [document.body for document in inputs.documents if document.body is not manifest]
    for other in others if not isinstance(client, LocalClient) else ():
        await client.apply(other)
    if existing is not None and (options.retry or options.restart):
        # The token goes in the same write as any edit. An edit that arrived first would start a run of its own.
        token = control.new_token("retry" if options.retry else "restart", options.steps)
        manifest["metadata"]["annotations"] = (manifest["metadata"].get("annotations") or {}) | token
    workflow = await client.apply(manifest)
    for answer in (other for other in others if other["kind"] == "Answer"):
        if isinstance(client, LocalClient) and answer["spec"]["workflow"] == manifest["metadata"]["name"]:
            await client.create_answer(workflow, answer["spec"], answer["metadata"]["name"])


def _stop_on_signals() -> None:
    """Makes SIGTERM and SIGHUP act like Ctrl-C, so that the steps' processes are stopped too."""
    task = asyncio.current_task()
    for number in (signal.SIGTERM, signal.SIGHUP):
        # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
        if task is not None and signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)


def _local_environment(options: RunOptions, inputs: Inputs) -> LocalEnvironment:
    workspace = options.workspace or Path.cwd()
    workspace.mkdir(parents=True, exist_ok=True)
    return LocalEnvironment(inputs.objects(), workspace)


def run_in_background(client: LocalClient, name: str, environment: LocalEnvironment) -> int:
    """Forks a child that runs the Workflow.

    The parent returns only once the child has tried to take the run's lock. Otherwise the user's next command could
    report that no process is running the Workflow.
    """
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
        async with client.running(name, environment) as holds_lock:
            os.close(writing)
            while holds_lock and (workflow := await client.get(name)) and not control.is_finished_or_stalled(workflow):
                await client.wait_for_change(workflow, 0.5)

    return exit_code_of(run_to_end)
