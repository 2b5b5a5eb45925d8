"""The timeout on the shell completion of a Workflow's name."""

import asyncio
import contextlib
from dataclasses import asdict
from types import SimpleNamespace

import pytest

from kubeloop.cli import options
from kubeloop.cli.connection import ConnectionOptions


@pytest.mark.parametrize(("login", "listing", "names"), [(0.05, None, ["flow"]), (0, 3600, [])])
def test_the_deadline_is_for_the_clusters_answer_and_not_for_the_login(monkeypatch, login, listing, names):
    async def workflows(everywhere):
        if listing:
            await asyncio.sleep(listing)
        return [{"metadata": {"name": name}} for name in ("flow", "other")]

    @contextlib.asynccontextmanager
    async def client(connection):
        await asyncio.sleep(login)
        yield SimpleNamespace(workflows=workflows)

    monkeypatch.setattr(ConnectionOptions, "client", client)
    monkeypatch.setattr(options, "_COMPLETION_SECONDS", 0.01)
    assert options.complete_name(SimpleNamespace(params=asdict(ConnectionOptions())), "fl") == names
