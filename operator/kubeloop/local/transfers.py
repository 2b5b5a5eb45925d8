"""Turns the transfers of a local step into commands that run before and after its program."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from shlex import quote

from kubeloop.api.run import DATA_FOLDER
from kubeloop.engine.actions import Launch, Transfers
from kubeloop.errors import InputError
from kubeloop.formats.output_files import is_under
from kubeloop.local.commands import Command
from kubeloop.programs.transfers import download_calls, functions, upload_calls

_NO_RCLONE = (
    "kubeloop copies and lists files with rclone, even in a plain folder, and there is no `rclone` on the PATH: "
    "install it with your package manager, as in `apt install rclone` or `brew install rclone`"
)


def with_data_folder(launch: Launch, folder: Path) -> Launch:
    """Puts this folder in the place of the container's data folder."""

    if launch.transfers is None:
        return launch

    def moved(path: str) -> str:
        return f"{folder}{path.removeprefix(DATA_FOLDER)}" if is_under(path, DATA_FOLDER) else path

    container = launch.container | {"workingDir": moved(launch.container["workingDir"])}
    variables = launch.variables | {"KUBELOOP_DATA": str(folder)}
    return replace(launch, container=container, variables=variables, output_paths=(*map(moved, launch.output_paths),))


def with_transfers(launch: Launch, program: Command, workspace: Path, error_file: Path) -> list[tuple[Launch, Command]]:
    """The commands of the step, in order, each with the Launch that says how to treat its streams."""
    if (transfers := launch.transfers) is None:
        return [(launch, program)]
    data = Path(launch.variables["KUBELOOP_DATA"])
    (program.folder if program.folder.is_relative_to(data) else data).mkdir(parents=True, exist_ok=True)
    plain = replace(launch, keeps_output=False, is_worker=False)

    def commands(calls: str) -> list[tuple[Launch, Command]]:
        if not calls:
            return []
        return [(plain, transfer_command(transfers, calls, program.variables, workspace, error_file.absolute()))]

    return [*commands(download_calls(transfers)), (launch, program), *commands(upload_calls(transfers))]


def transfer_command(
    transfers: Transfers, calls: str, variables: Mapping[str, str], folder: Path, error_file: Path | None = None
) -> Command:
    """A plain path in the calls is relative to `folder`. Without `error_file`, the error is the command's stdout."""
    if shutil.which("rclone", path=variables.get("PATH")) is None:
        raise InputError(_NO_RCLONE)
    redirect = f"exec >{quote(str(error_file))}\n" if error_file else ""
    return Command(["/bin/sh", "-c", redirect + functions(transfers) + calls], dict(variables), folder)
