"""`ui`: serves the dashboard until it is interrupted."""

import asyncio
import threading
import webbrowser

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import say
from kubeloop.ui.server import serving


async def serve_dashboard(connection: ConnectionOptions, port: int, open_browser: bool) -> None:
    async with connection.client() as client:
        await client.workflows(everywhere=False)  # so that no cluster, or no rights, is said in the terminal
        async with serving(
            client, port, "this machine" if connection.local else connection.context or "cluster"
        ) as guard:
            say(f"The dashboard is at {guard.link}")
            say("Whoever has this link acts as you. Ctrl-C stops it.")
            if open_browser:
                # Some browsers do not return until they are closed.
                threading.Thread(target=webbrowser.open, args=(guard.link_for_one_use(),), daemon=True).start()
            await asyncio.Event().wait()
