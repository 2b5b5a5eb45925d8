"""The `logs` command, which prints what the steps wrote.

If the log of a failed step is gone, the command prints the last lines that the run stored with the error.
"""

import asyncio
import sys

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import warn
from kubeloop.cli.output.watch import watch_workflow
from kubeloop.client import control
from kubeloop.client.interface import LogSource, WorkflowClient
from kubeloop.client.log_selection import Selection
from kubeloop.formats.display import printable
from kubeloop.reconcile.backend import Object, TransientError


async def show_logs(connection: ConnectionOptions, name: str, selection: Selection, follow: bool) -> None:
    printed: set[str] = set()
    async with connection.client() as client:
        workflow = await control.workflow_named(client, name)
        if follow:
            streams: dict[str, asyncio.Task[None]] = {}
            async for newest in watch_workflow(client, name):
                workflow = newest
                for source in await selection.log_sources(client, workflow):
                    if source.job not in streams:
                        streams[source.job] = asyncio.create_task(
                            _print_log(client, workflow, source, selection, printed, True)
                        )
            await asyncio.gather(*streams.values())
        else:
            for source in await selection.log_sources(client, workflow):
                await _print_log(client, workflow, source, selection, printed, False)
        reader, has_recorded_error = await control.reader_of(client, workflow), False
        if selection.step is not None and not printed:
            await reader.check_step_name(selection.step)
        async for path, error in selection.recorded_errors(reader, printed):
            has_recorded_error = True
            _write(path, f"(as the run recorded it) {error}".encode().split(b"\n"), labelled=True)
    if not (printed or has_recorded_error):
        if selection.step is not None and selection.item is not None:
            reader.check_index(selection.step, selection.item)
        removed = ", or was stopped, or its pod was lost, or its log was rotated, or its Job is past spec.keepJobs"
        warn(f"no log matches: it printed nothing, or never started{'' if connection.local else removed}", "note")


async def _print_log(
    client: WorkflowClient, workflow: Object, source: LogSource, selection: Selection, printed: set[str], follow: bool
) -> None:
    """Prints the selected lines of one log, and adds the paths that wrote them to `printed`."""
    try:
        async for path, lines in selection.lines(client, workflow, source, follow):
            printed.add(path)
            _write(path, lines, labelled=not selection.names_exactly(path))
    except TransientError as error:
        warn(f"cannot read the log of {source.path}: {error}")


def _write(path: str, lines: list[bytes], labelled: bool) -> None:
    label = f"{path} | ".encode() if labelled else b""
    text = b"".join(label + line + b"\n" for line in lines)
    sys.stdout.buffer.write(printable(text.decode(errors="replace")).encode() if sys.stdout.isatty() else text)
    sys.stdout.buffer.flush()
