"""Fixtures that share one `kubeloop ui --local` and one Chromium between all the dashboard's tests.

A test that uses `page` fails on any error in the browser, and on any request to another origin.
"""

import json
import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.ui.dashboard import dashboard, running

FLOWS = Path(__file__).with_name("flows")
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"


@pytest.fixture(scope="package")
def process_options(tmp_path_factory):
    """The working folder and the environment for every `kubeloop` process."""
    folder = tmp_path_factory.mktemp("ui")
    return {"cwd": folder, "env": os.environ | {"KUBELOOP_STATE_DIR": str(folder / "state")}}


@pytest.fixture(scope="package")
def ui(process_options):
    with dashboard("--local", "--no-open", **process_options) as served:
        yield served


@pytest.fixture(scope="package")
def finished_runs(process_options):
    """Runs the Workflows in flows/ to their end, for the tests that only read them."""
    with ExitStack() as stack:
        for process in [
            stack.enter_context(running("run", "--local", path, **process_options)) for path in FLOWS.iterdir()
        ]:
            process.communicate()


@pytest.fixture
def start(process_options):
    """Starts a local run, which goes on until it finishes or the test ends."""
    with ExitStack() as stack:

        def start(name, *steps, **spec):
            manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": name}}
            path = process_options["cwd"] / f"{name}.yaml"
            path.write_text(json.dumps(manifest | {"spec": {"image": "busybox:1.37", "steps": steps, **spec}}))
            return stack.enter_context(running("run", "--local", path, **process_options))

        yield start


@pytest.fixture(scope="package")
def page_errors():
    return []


@pytest.fixture(scope="package")
def tab(ui, page_errors):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH: apt-get install chromium"
    expect.set_options(timeout=30_000)

    def on_console(message):
        # Chromium logs each refused request as "Failed to load". The page handles those, so they are ignored.
        if message.type == "error" and "Failed to load" not in message.text:
            page_errors.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[*QUIET.split(), "--disable-sync"])
        tab, origin = browser.new_page(viewport={"width": 1360, "height": 900}), ui.link.partition("#")[0]
        tab.on("console", on_console)
        tab.on("pageerror", lambda error: page_errors.append(error.stack))
        tab.on("request", lambda request: request.url.startswith(origin) or page_errors.append(request.url))
        yield tab
        browser.close()


@pytest.fixture
def page(tab, ui, page_errors):
    page_errors.clear()
    tab.goto(ui.link)
    expect(tab).to_have_url(ui.link.partition("#")[0] + "#/")  # The page has moved the token out of the URL.
    yield tab
    tab.evaluate("localStorage.clear()")
    assert page_errors == []
