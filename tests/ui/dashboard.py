"""Runs `kubeloop ui` and calls its routes. e2e/test_dashboard.py uses this module too."""

import http.client
import json
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

KUBELOOP = Path(sys.executable).with_name("kubeloop")


@contextmanager
def running(*arguments, **options):
    """Runs a `kubeloop` command in a child process, and stops it when the block ends."""
    command = [KUBELOOP, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):  # A shell's background job ignores SIGINT.
                process.wait(5)
            process.kill()


@contextmanager
def dashboard(*arguments, **options):
    with running("ui", "--port", 0, *arguments, **options) as process:
        yield Dashboard(process.stdout.readline().split()[-1])


def until(check, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return found


class Dashboard:
    def __init__(self, link):
        self.link, self.port, self.token = link, urlsplit(link).port, link.partition("#token=")[2]

    def send(self, method, path, body=None, **headers):
        """Returns the response, with its body in `text`. A header given as None is left out."""
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request(method, path, body, {name: value for name, value in headers.items() if value})
            response = connection.getresponse()
            response.text = response.read().decode()
        return response

    def get(self, route, **query):
        return _json(self.send("GET", f"/api/{route}?{urlencode(query)}"))

    def post(self, route, **body):
        return _json(self.send("POST", f"/api/{route}", json.dumps(body)))

    def await_phase(self, name, phase):
        until(lambda: any((run["name"], run["phase"]) == (name, phase) for run in self.get("runs")))
        return self.get(f"runs/{name}")


def _json(response):
    assert response.status == 200, response.text
    return json.loads(response.text)
