"""The `ui` command, which serves the dashboard until it is interrupted."""

import asyncio
import threading
import webbrowser

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import say
from kubeloop.ui.server import serving


async def serve_dashboard(connection: ConnectionOptions, port: int, open_browser: bool) -> None:
    async with connection.client() as client:
        # Make one request first, so that an unreachable cluster or missing rights are reported in the terminal.
        await client.workflows(everywhere=False)
        async with serving(
            client, port, "this machine" if connection.local else connection.context or "cluster"
        ) as guard:
            say(f"The dashboard is at {guard.link}")
            say("Whoever has this link acts as you. Ctrl-C stops it.")
            if open_browser:
                # A thread is needed because, with some browsers, `open` does not return until they are closed.
                threading.Thread(target=webbrowser.open, args=(guard.link_for_one_use(),), daemon=True).start()
            await asyncio.Event().wait()
