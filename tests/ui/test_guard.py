"""The server accepts API requests only from its own page, and only with the token from the printed link."""

import sys
from urllib.parse import urlsplit

import pytest

from tests.ui.dashboard import dashboard, running, until


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        pytest.param({"Authorization": None}, 401, id="no token"),
        pytest.param({"Authorization": "Bearer wrong"}, 401, id="a wrong token"),
        pytest.param({"Authorization": "Bearer é"}, 401, id="a token that is not ASCII"),
        pytest.param({"Host": "example.test:{port}"}, 403, id="another name for this address"),
        pytest.param({"Origin": "http://example.test"}, 403, id="another site"),
        pytest.param({"Origin": "http://127.0.0.1:1"}, 403, id="another port"),
        pytest.param({"Origin": "null"}, 403, id="a sandboxed page"),
    ],
)
@pytest.mark.parametrize(("method", "path"), [("GET", "/api/runs"), ("POST", "/api/runs/any/cancel")])
def test_others_are_refused(ui, method, path, headers, status):
    headers = {name: value and value.format(port=ui.port) for name, value in headers.items()}
    assert ui.send(method, path, **headers).status == status


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost"])
def test_our_own_page_is_served_under_a_strict_policy(ui, name):
    response = ui.send("GET", "/api/runs", Host=f"{name}:{ui.port}", Origin=f"http://{name}:{ui.port}")
    policy = response.headers["Content-Security-Policy"]
    assert response.status == 200
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy


def test_only_the_static_files_are_served_without_a_token(ui):
    assert ui.token not in ui.send("GET", "/", Authorization=None).text
    for path in ("/static/..%2Fguard.py", "/static/../api/runs", "/open/guess"):
        assert ui.send("GET", path, Authorization=None).status in (401, 403, 404)


def test_the_link_on_a_browsers_command_line_works_once(process_options, tmp_path):
    noted = tmp_path / "link"
    browser = f"{sys.executable} -c 'import sys; open(sys.argv[1], \"w\").write(sys.argv[2])' {noted} %s"
    with dashboard("--local", env=process_options["env"] | {"BROWSER": browser}) as ui:
        link = until(lambda: noted.exists() and noted.read_text())
        assert ui.token not in link
        assert ui.send("GET", urlsplit(link).path, Authorization=None).headers["Location"] == ui.link
        assert ui.send("GET", urlsplit(link).path, Authorization=None).status == 403


def test_a_port_in_use_is_explained(ui, process_options, capfd):
    with running("ui", "--local", "--no-open", "--port", ui.port, **process_options) as second:
        assert second.wait() == 2
    assert "it is in use" in capfd.readouterr().err
