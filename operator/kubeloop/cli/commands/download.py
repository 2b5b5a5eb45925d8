"""The `download` command, which fetches a step's artifacts with the user's own rclone and credentials."""

import asyncio
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from kubeloop.api.constants import LOCAL_WORKSPACE_ANNOTATION
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import counted, say
from kubeloop.client import control
from kubeloop.engine.actions import Transfers
from kubeloop.engine.transfers import downloads_of
from kubeloop.errors import InputError
from kubeloop.formats.urls import parse_url
from kubeloop.local.transfers import transfer_command
from kubeloop.programs.transfers import download_calls
from kubeloop.reconcile.backend import TransientError

_RETRY_SECONDS = 10


@dataclass(frozen=True)
class DownloadOptions:
    item: int | None
    folder: Path
    endpoint: str | None


async def download(connection: ConnectionOptions, name: str, step: str, options: DownloadOptions) -> None:
    async with connection.client() as client:
        workflow = await control.workflow_named(client, name)
        reader = await control.reader_of(client, workflow)
        artifacts = await reader.artifacts_of(step, options.item)
        endpoint = options.endpoint or await reader.storage_endpoint()
    files: dict[str, bytes] = {}
    if not (downloads := downloads_of("./", artifacts, files)):
        what = step if options.item is None else f"item {options.item} of {step}"
        raise InputError(f"{what} has no artifacts: only a step with `run.artifacts` has, once it has succeeded")
    if not (connection.local or all(parse_url(each.url).scheme for each in downloads)):
        raise InputError(f"the artifacts of {step} are not in a bucket")
    if options.folder.exists() and any(options.folder.iterdir()):
        raise InputError(f"{options.folder} is not empty: name another folder with --to")
    transfers = Transfers(endpoint, _RETRY_SECONDS, tuple(downloads))
    workspace = (workflow["metadata"].get("annotations") or {}).get(LOCAL_WORKSPACE_ANNOTATION, ".")
    await asyncio.to_thread(_fetch, transfers, files, options.folder, Path(workspace if connection.local else "."))
    say(f"{counted(sum(path.is_file() for path in options.folder.rglob('*')), 'file')} in {options.folder}")


def _fetch(transfers: Transfers, files: dict[str, bytes], folder: Path, workspace: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        variables = os.environ | {"KUBELOOP_DATA": str(folder.absolute()), "KUBELOOP_FILES": scratch}
        command = transfer_command(transfers, download_calls(transfers), variables, workspace)
        ended = subprocess.run(
            command.arguments, env=command.variables, cwd=command.folder, capture_output=True, text=True
        )
    if ended.returncode:
        advice = "This command uses your own credentials, and --endpoint if the Workflow's is out of your reach"
        raise TransientError(f"{ended.stdout.strip()}\n  {advice}")
