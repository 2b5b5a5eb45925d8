"""Runs a local Workflow in a process of its own, so that the run outlives its caller as one on a cluster does."""

import asyncio
import subprocess
import sys
from pathlib import Path

from kubeloop.api.constants import LOCAL_WORKSPACE_ANNOTATION
from kubeloop.cli.commands.run import run_in_background
from kubeloop.cli.main import RECURSION_LIMIT
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.local.client import LocalClient
from kubeloop.local.commands import LocalEnvironment
from kubeloop.reconcile.backend import Object, TransientError


async def attend(client: WorkflowClient, workflow: Object, *, is_asked: bool = False) -> None:
    """Starts a process for a local Workflow that has work to do and no process.

    One that `kubeloop run` started may have been stopped on purpose, so it goes on only if `is_asked`.
    """
    name = workflow["metadata"]["name"]
    if not isinstance(client, LocalClient) or control.is_finished_or_stalled(workflow):
        return
    if await client.why_unattended(workflow) and (is_asked or client.stored_objects(name) is not None):
        workspace = workflow["metadata"]["annotations"].get(LOCAL_WORKSPACE_ANNOTATION, ".")
        command = [sys.executable, "-P", "-m", __name__, client.namespace, name, workspace]
        ended = await asyncio.to_thread(subprocess.run, command, stdin=subprocess.DEVNULL, capture_output=True)
        if ended.returncode:
            raise TransientError(f"cannot start a process for {name}: {ended.stderr.decode(errors='replace')[-800:]}")


def _main(namespace: str, name: str, workspace: str) -> int:
    sys.setrecursionlimit(RECURSION_LIMIT)
    client = LocalClient(namespace)
    objects = {(each["kind"], each["metadata"]["name"]): each for each in client.stored_objects(name) or ()}
    environment = LocalEnvironment(objects, Path(workspace))
    if environment.workspace.is_dir():
        environment.folder = environment.workspace
    return run_in_background(client, name, environment)


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
