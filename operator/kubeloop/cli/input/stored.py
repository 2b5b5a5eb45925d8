"""Reads the CronWorkflow that a command line names as cronloop/NAME, in place of a file."""

import asyncio
from pathlib import Path

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.client import schedules
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import Object


def stored_cron_workflow(connection: ConnectionOptions, files: list[Path]) -> Object | None:
    names = [name for path in files if not path.exists() and (name := schedules.cron_name_in(str(path)))]
    if not names:
        return None
    if len(files) > 1:
        raise InputError(f"give cronloop/{names[0]} alone, with no file beside it")
    if connection.local:
        raise InputError(f"cronloop/{names[0]} would be on a cluster. With --local, name the CronWorkflow's file")

    async def read() -> Object:
        async with connection.client() as client:
            return await schedules.cron_workflow_named(client, names[0])

    return asyncio.run(read())
