"""Object storage on a real S3 server. test_nodes.py has an outage, and artifacts that pass between nodes."""

import json

import pytest

from e2e.harness.programs import environment
from e2e.harness.release import enforce_restricted
from e2e.harness.run import Run
from e2e.harness.s3 import ENV_FROM, SECRET_KEY, S3Server, credentials
from e2e.harness.shells import image_that_copies
from e2e.harness.specs import workflow
from tests.runner.storage_table import OBJECTS, bad_runs, check_good_steps, files_in, good_steps

pytestmark = pytest.mark.slow

ROOT = "s3://photos"
POD = {"securityContext": {"runAsNonRoot": True, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}}}
SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}, "readOnlyRootFilesystem": True}


@pytest.fixture
def s3(ns):
    with S3Server(ns.name, ns.log.folder) as server:
        server.fill("photos", OBJECTS)
        enforce_restricted(ns)
        yield server


def submit(ns, name, *steps):
    restricted = [step | {"run": step["run"] | {"securityContext": SECURITY}} for step in steps]
    storage = {"url": f"{ROOT}/runs", "envFrom": ENV_FROM}
    ns.apply(workflow(*restricted, name=name, pod=POD, storage=storage, onFailure="finish"))
    return Run(ns, name)


def env(variables):
    return [{"name": name, "value": value} for name, value in variables.items()]


def test_files_arrive_whole_under_the_restricted_level(ns, s3, tmp_path):
    run = submit(ns, "good", *good_steps(ROOT, itemsPerJob=3))
    run.ends("Succeeded")
    check_good_steps(ROOT, run.results, s3.contents("photos"))
    run.command(
        "download", "shrink", "--to", tmp_path / "got", "--endpoint", s3.forwarded, env=environment(**credentials())
    )
    assert files_in(tmp_path / "got")["1/parts/2"] == "1\n"

    # This image has only `cp`, as its entrypoint. The object's key has a `..` in it.
    s3.rclone("copyto", ":s3:photos/list.csv", ":s3:photos/odd/../up.txt")
    copies = {
        "image": image_that_copies(tmp_path, "storage"),
        "download": {"in/": f"{ROOT}/odd/"},
        "args": ["-r", "in/．．/up.txt", "made/up.txt"],
        "outputs": {"text": {"path": "made/up.txt"}},
        "upload": {"made": f"{ROOT}/made/"},
    }
    run = submit(ns, "entrypoint", {"name": "t", "run": copies})
    run.ends("Succeeded")
    assert run.results("t")["output"] == {"text": OBJECTS["list.csv"].rstrip()}
    assert s3.contents("photos/made") == {"up.txt": OBJECTS["list.csv"]}


def test_a_failure_names_its_url_and_its_cause(ns, s3):
    (s3.folder / "big").write_bytes(bytes(3_000_000))
    s3.rclone("copyto", "big", ":s3:big/big")
    small_disk = {"volumes": [{"name": "kubeloop-data", "emptyDir": {"medium": "Memory", "sizeLimit": "1Mi"}}]}
    # With `command` and no script, other containers of the pod do the transfers.
    runs = {
        name: ({**run, "script": None, "command": ["sh", "-c", run["script"]]}, error)
        for name, (run, error) in bad_runs(ROOT).items()
    }
    runs["full"] = (
        {"download": {"big": "s3://big/big"}, "script": "true", "pod": small_disk},
        "cannot download s3://big/big: the disk is full",
    )
    runs["key"] = (
        {"script": "touch a", "upload": {"a": f"{ROOT}/a"}, "env": env(credentials(secret=SECRET_KEY[::-1]))},
        f"cannot upload a to {ROOT}/a: access is denied",
    )
    steps = [{"name": name, "needs": [], "run": run} for name, (run, _) in runs.items()]
    listings = {
        "bucket": ("s3://missing/*", {}, "cannot list s3://missing/*: there is no such bucket"),
        "denied": (f"{ROOT}/*", credentials("no-listing"), f"cannot list {ROOT}/*: access is denied"),
    }
    for name, (url, variables, error) in listings.items():
        runs[name] = {"script": "true", "env": env(variables)}, error
        steps.append({"name": name, "needs": [], "forEach": {"objects": url}, "run": runs[name][0]})
    run = submit(ns, "bad", *steps)

    status = run.ends("Failed")
    errors = {name: step["message"].partition(": ")[2][: len(runs[name][1])] for name, step in status["steps"].items()}
    assert errors == {name: error for name, (_, error) in runs.items()}
    assert s3.contents("photos") == OBJECTS
    logs = ns.kubectl("logs", "-l", "kubeloop.dev/workflow=bad", "--all-containers", "--ignore-errors", check=False)
    shown = json.dumps([status, ns.list("events")]) + logs.stdout + ns.operator.log.read_text()
    assert SECRET_KEY not in shown and SECRET_KEY[::-1] not in shown
