"""One `kubeloop ui --local` and one Chromium for all these tests. Each test fails on any error in its page."""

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
def home(tmp_path_factory):
    """Where and how the commands run."""
    folder = tmp_path_factory.mktemp("ui")
    return {"cwd": folder, "env": os.environ | {"KUBELOOP_STATE_DIR": str(folder / "state")}}


@pytest.fixture(scope="package")
def ui(home):
    with dashboard("--local", "--no-open", **home) as served:
        yield served


@pytest.fixture(scope="package")
def ended(home):
    """The runs in flows/, for the tests that only look."""
    with ExitStack() as stack:
        for process in [stack.enter_context(running("run", "--local", path, **home)) for path in FLOWS.iterdir()]:
            process.communicate()


@pytest.fixture
def start(home):
    """Starts a Workflow, which runs until it or the test ends."""
    with ExitStack() as stack:

        def start(name, *steps, **spec):
            manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": name}}
            path = home["cwd"] / f"{name}.yaml"
            path.write_text(json.dumps(manifest | {"spec": {"image": "busybox:1.37", "steps": steps, **spec}}))
            return stack.enter_context(running("run", "--local", path, **home))

        yield start


@pytest.fixture(scope="package")
def faults():
    return []


@pytest.fixture(scope="package")
def tab(ui, faults):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH: apt-get install chromium"
    expect.set_options(timeout=30_000)

    def heard(message):
        if message.type == "error" and "Failed to load" not in message.text:  # the page shows a refused request
            faults.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[*QUIET.split(), "--disable-sync"])
        tab, origin = browser.new_page(viewport={"width": 1360, "height": 900}), ui.link.partition("#")[0]
        tab.on("console", heard)
        tab.on("pageerror", lambda error: faults.append(error.stack))
        tab.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        yield tab
        browser.close()


@pytest.fixture
def page(tab, ui, faults):
    faults.clear()
    tab.goto(ui.link)
    expect(tab).to_have_url(ui.link.partition("#")[0] + "#/")  # it has taken the token
    yield tab
    tab.evaluate("localStorage.clear()")
    assert faults == []
