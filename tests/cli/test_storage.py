"""Object storage with --local: a real rclone, with a folder for the bucket and a web server that fails on demand."""

import gzip
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from kubeloop.programs import transfers
from tests.cli.conftest import step, write_workflow
from tests.runner.storage_table import OBJECTS, bad_runs, check_good_steps, files_in, good_steps, write_files

pytestmark = pytest.mark.system

SECRET = "very-secret-key"


@pytest.fixture
def server(monkeypatch):
    """Answers each request with the next of `server.codes`, and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            code = server.codes.pop(0) if server.codes else 200
            server.stored += [body] if self.command == "PUT" and code == 200 else []
            text = b"1\n2\n" if code == 200 else f"<Error><Code>No</Code><Message>{SECRET}</Message></Error>".encode()
            self.send_response(code)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text if self.command != "HEAD" else b"")

        do_GET = do_HEAD = do_PUT = answer

        def log_message(self, *_):
            pass

    for name, value in {"ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.delenv("AWS_CA_BUNDLE", raising=False)
    monkeypatch.setenv("RCLONE_LOW_LEVEL_RETRIES", "1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.codes, server.stored, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


def loop(source, name="t"):
    return step(name, forEach=source, parallel=True)


def paths(local, name="t"):
    return [result["item"]["path"] for result in local("results", "flow", name).json()]


def test_files_arrive_whole_and_can_be_downloaded(local):
    write_files("bucket", OBJECTS)
    write_workflow(*good_steps("bucket"), storage={"url": "bucket/runs", "envFrom": [{"secretRef": {"name": "s3"}}]})
    assert (ran := local("run", "flow.yaml")).code == 0, ran.out + ran.err
    check_good_steps("bucket", lambda name: local("results", "flow", name).json(), files_in("bucket"))

    assert local("download", "flow", "shrink").out == "10 files in flow-shrink\n"
    assert files_in("flow-shrink")["1/parts/2"] == "1\n"
    assert local("download", "flow", "shrink", "--item", 3, "--to", "three").code == 0
    assert files_in("three") == {"parts/1": "3\n", "none/.keep": ""}
    assert "three is not empty" in local("download", "flow", "shrink", "--to", "three").err
    assert "gather has no artifacts" in local("download", "flow", "gather").err
    next(Path("bucket/runs").rglob("2-*")).rename("expired")
    assert "is gone: it may have expired" in local("download", "flow", "shrink", "--to", "again").err


def test_gathering_fetches_no_folder_that_was_not_asked_for(local, monkeypatch):
    wanted = [f"exports/20270101120{minute}-1/" for minute in range(5)]
    write_files(".", {f"{folder}a b": "x" for folder in wanted} | {"exports/other/large": "x" * 10**6})
    monkeypatch.setenv("RCLONE_MAX_TRANSFER", "100k")
    run = {"download": {"all/": "<% params.wanted %>"}, "script": "cat all/*/*", "output": "text"}
    write_workflow({"name": "t", "run": run}, params={"wanted": wanted}, storage={"retryTimeout": "1s"})
    assert (ran := local("run", "flow.yaml")).code == 0, ran.out + ran.err
    assert local("results", "flow", "t").json()["output"] == "xxxxx"


def test_a_failure_names_its_url_and_its_cause(local):
    write_files("bucket", OBJECTS)
    runs = bad_runs("bucket")
    steps = [{"name": name, "needs": [], "run": run} for name, (run, _) in runs.items()]
    write_workflow(*steps, loop({"objects": "nowhere/*"}) | {"needs": []}, onFailure="finish")
    assert local("run", "flow.yaml").code == 1
    errors = {name: state["message"] for name, state in local("status", "flow", "-o", "json").json()["steps"].items()}
    assert errors == {name: f"{name}: {error}" for name, (_, error) in runs.items()} | {
        "t": "t: cannot list nowhere/*: there is no such bucket or folder"
    }
    assert files_in("bucket") == OBJECTS


def test_patterns(local):
    names = ["a.jpg", "b.png", "c/d.jpg", "c/e/f.jpg", "[x]/g.jpg"]
    write_files("b", dict.fromkeys(names, ""))
    expected = {
        "b/": sorted(names),
        "b/*.{jpg,png}": ["a.jpg", "b.png"],
        "b/*/?.jpg": ["[x]/g.jpg", "c/d.jpg"],
        "b/c/**.jpg": ["d.jpg", "e/f.jpg"],
        "b/\\[x\\]/*": ["g.jpg"],
        "b/c": [],
        "b/[!a]*": ["b.png"],
    }
    write_workflow(*(loop({"objects": url}, f"t{at}") for at, url in enumerate(expected)))
    ran = local("run", "flow.yaml")
    assert {url: paths(local, f"t{at}") for at, url in enumerate(expected)} == expected
    assert "the loop is empty, since no object matches b/c. To list a folder, end its URL with /" in ran.out + ran.err


def test_a_long_listing_takes_several_jobs(local, monkeypatch):
    monkeypatch.setattr(transfers, "OBJECTS_PER_LISTING", 2)
    write_files("b", dict.fromkeys(names := ["a", "a b", "a&b", 'a"b', "é", "z/a"], ""))
    write_workflow(loop({"objects": "b/"}))
    assert local("run", "flow.yaml").code == 0
    assert paths(local) == sorted(names)


def test_only_new_work(local):
    write_files("b/in", {"a.txt": "", "b.txt": "", "c\\n.txt": "", "skip.txt": ""})
    result = "b/out/<% item.path.replace('.txt', '.n') %>"
    source = {"objects": "b/in/*", "skipUpToDate": result, "where": "item.name != 'skip.txt'"}
    write_workflow(step("t", run={"download": {"a": "<% item.url %>"}, "upload": {"a": result}}, forEach=source))
    assert (local("run", "flow.yaml").code, paths(local)) == (0, ["a.txt", "b.txt", "c\\n.txt"])
    os.utime("b/in/b.txt")
    write_files("b/in", {"d.txt": ""})
    assert (local("run", "flow.yaml", "--restart").code, paths(local)) == (0, ["b.txt", "d.txt"])
    ran = local("run", "flow.yaml", "--restart")
    assert (ran.code, paths(local), "warning" in ran.out + ran.err) == (0, [], False)


def test_a_result_that_cannot_show_what_is_up_to_date_gets_a_warning(local):
    write_files("b", dict.fromkeys(["in/x/a", "in/y/a", "out/a/part"], ""))
    write_workflow(loop({"objects": "b/in/", "skipUpToDate": "b/out/<% item.name %>"}))
    assert local("run", "flow.yaml").code == 0
    assert local("status", "flow", "-o", "json").json()["warnings"] == [
        "t: skipUpToDate names a folder, so nothing is skipped: name one object in b/out/a/",
        "t: two objects have one result: skipUpToDate gives b/out/a for x/a and for y/a",
    ]


def test_a_folder_without_its_slash_is_explained(local):
    write_files("b", {"in/a": ""})
    write_workflow(step("t", run={"download": {"f": "b/in"}}))
    assert (
        "cannot download b/in: is a directory not a file. The URL of a folder ends in /"
        in local("run", "flow.yaml").out
    )


def test_a_list_in_a_file(local):
    Path("a.jsonl.gz").write_bytes(gzip.compress(b'{"n": 1}\n{"n": 2}\n'))
    write_files(".", {"b": "x;y\r\n1;2\r\n", "d/c.json": "[1,\n2 3]"})
    sources = {"a": {"url": "a.jsonl.gz"}, "b": {"url": "b", "format": "csv"}, "c": {"url": "d/c.json"}}
    write_workflow(*(loop({"file": file}, name) for name, file in sources.items()))
    assert "c: d/c.json:2:3: not valid JSON" in local("run", "flow.yaml").out
    items = [[result["item"] for result in local("results", "flow", name).json()] for name in "ab"]
    assert items == [[{"n": 1}, {"n": 2}], [{"x": "1", "y": "2"}]]


def test_a_worker_downloads_once(local):
    write_files(".", {"model": "7"})
    script = 'for i in 0 1; do read -r _; echo "{\\"index\\": $i, \\"output\\": $(cat m)}"; done >"$KUBELOOP_REPLIES"'
    run = {"worker": True, "download": {"m": "model"}}
    write_workflow(step("t", script, run=run, forEach={"items": [0, 1]}, parallel=True, itemsPerJob=2))
    assert local("run", "flow.yaml").code == 0
    assert [result["output"] for result in local("results", "flow", "t").json()] == [7, 7]


def test_a_transient_error_does_not_run_the_program_again(local, server, monkeypatch):
    monkeypatch.setenv("RCLONE_S3_NO_HEAD", "true")
    server.codes = [503, 200, 500, 503]
    run = {"download": {"a": f"{server.url}/a"}, "upload": {"a": "s3://b/a"}}
    write_workflow(
        step("t", 'echo ran >>"$KUBELOOP_WORKSPACE/ran"', run=run),
        storage={"endpoint": server.url, "retryTimeout": "30s"},
    )
    ran = local("run", "flow.yaml")
    assert (ran.code, server.stored, Path("ran").read_text()) == (0, [b"1\n2\n"], "ran\n")
    assert "t: trying again: cannot upload a to s3://b/a: " in ran.out + ran.err


@pytest.mark.parametrize(
    ("code", "url", "error"),
    [
        (403, "s3://b/", "cannot download s3://b/: access is denied, so check the credentials"),
        (400, "s3://b/", "400"),
        (503, "s3://b/", "(gave up after 0 s)"),
        (404, f"SERVER/a?signature={SECRET}x", "/a: there is no such object"),
        (0, f"SERVER/a?signature={SECRET[1:]}", "/a: "),
    ],
)
def test_no_credential_is_shown(local, server, code, url, error):
    server.codes = [code] * 99  # The code 0 is not valid HTTP.
    storage = {"endpoint": server.url, "retryTimeout": "1ms"}
    write_workflow(step("t", run={"download": {"a": url.replace("SERVER", server.url)}}), storage=storage)
    ran = local("run", "flow.yaml")
    assert (ran.code, error in ran.out) == (1, True), ran.out
    assert SECRET[1:] not in ran.out + ran.err + local("logs", "flow").out + local("status", "flow", "-o", "json").out


def test_a_slow_transfer_shows_in_status(background, monkeypatch):
    write_files("bin", {"rclone": "#!/bin/sh\nuntil [ -e done ]; do sleep 0.1; done\n"})
    Path("bin/rclone").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    write_workflow(step("t", "touch a", run={"upload": {"a": "b/a"}}))
    process = background("t: still uploading its files")
    Path("done").touch()
    assert process.wait() == 0


def test_without_rclone(local, monkeypatch):
    monkeypatch.setenv("PATH", "/nowhere")
    write_workflow(loop({"objects": "b/"}))
    assert "there is no `rclone` on the PATH" in local("run", "flow.yaml").out
