"""A program behaves as in a plain container, with kubeloop's runner as process 1."""

import pytest

from e2e.harness.shells import image_with_shell
from e2e.harness.specs import step
from tests.runner.table import COMMANDS, ROWS, as_step, differences

NON_ROOT = {"runAsNonRoot": True, "runAsUser": 1000}


def run_table(ns, image, **fields):
    run = ns.submit(as_step(maxConcurrent=4, **fields), params={"rows": COMMANDS}, image=image)
    ns.log.patience *= 3
    return run, run.ends("Succeeded").get("warnings", []), lambda at: run.command("logs", "t", "--item", at).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shell", "fields"),
    [("busybox", {}), *((shell, {"itemsPerJob": 10}) for shell in ("busybox", "dash", "bash"))],
    ids=["Jobs", "packs under busybox", "packs under dash", "packs under bash"],
)
def test_the_conformance_table(ns, tmp_path, shell, fields):
    run, warnings, logs = run_table(ns, image_with_shell(shell, tmp_path), **fields)
    assert differences(run.results("t"), warnings, logs) == {}


@pytest.mark.slow
def test_the_table_says_what_a_plain_container_does(ns, tmp_path):
    run, _, _ = run_table(ns, image_with_shell("dash", tmp_path), run={"output": None})
    pods = {int(pod["metadata"]["labels"]["kubeloop.dev/index"]): pod["metadata"]["name"] for pod in ns.list("pods")}
    for index, ((name, row), result) in enumerate(zip(ROWS.items(), run.results("t"), strict=True)):
        assert row.allows(result["error"]), name
        if row.output is not None and not row.differs_in_a_plain_container:
            # This cluster's containerd may drop the end of a long log.
            assert row.output[:1000].encode() in ns.api.send("GET", f"pods/{pods[index]}/log", ns.name).content, name


def test_dev_shm_is_the_programs_own(ns):
    fills = "seq 4000; cat /dev/zero >/dev/shm/all 2>/dev/null || :; seq 4001 9000; rm /dev/shm/all"
    empties = "seq 4000; rm -rf /dev/shm/* /dev/shm/.[!.]* /tmp/* /tmp/.[!.]*; seq 4001 9000"
    users = {"root": {}, "user": NON_ROOT, "read-only": NON_ROOT | {"readOnlyRootFilesystem": True}}
    volume = {"volumeMounts": [{"name": "evidence", "mountPath": "/evidence"}]}
    steps = [
        {"name": name, "needs": [], "run": {"script": script, "output": "lines", "securityContext": user, **volume}}
        for (who, user) in users.items()
        for name, script in ((f"{who}-fills", fills), (f"{who}-empties", empties))
    ]
    run = ns.submit(*steps)
    run.ends("Succeeded")
    for each in steps:
        assert run.results(each["name"])["output"] == [*map(str, range(1, 9001))], each["name"]


def test_a_full_disk_is_an_error(ns):
    script = "seq 4000; cat /dev/zero >/dev/all 2>/dev/null || :; seq 4001 9000; sleep 0.5; rm /dev/all"
    assert "the disk is full" in ns.submit(step("a", script, output="lines")).ends("Failed")["message"]


def test_what_a_term_handler_prints_is_in_the_error_and_the_logs(ns):
    script = "trap 'sleep 0.5; echo cannot roll back >&2; exit 0' TERM; while :; do sleep 0.1 || :; done"
    packed = {"forEach": {"items": [0]}, "parallel": True, "itemsPerJob": 2}
    ways = {
        "script": {"run": {"script": script, "output": "text"}},
        "plain": {"run": {"command": ["sh", "-c", script]}},
        "pack": {"run": {"script": script}, **packed},
    }
    runs = [ns.submit({"name": "t", "timeout": "2s", **fields}, name=name) for name, fields in ways.items()]
    for run in runs:
        message = run.ends("Failed")["message"]
        assert "timed out after 2s" in message and "cannot roll back" in message, run.name
        assert "cannot roll back" in run.command("logs", "t").stdout, run.name


def test_a_daemon_ends_with_its_item(ns):
    daemon = "setsid sh -c 'setsid sh -c \"sleep 1; echo late >/out/r\" & sleep 9' >/dev/null 2>&1 & sleep 0.3"
    run = {"script": f"if [ $LOOP_ITEM = 0 ]; then {daemon}; else sleep 2; fi"}
    run["outputs"] = {"r": {"path": "/out/r", "optional": True}}
    flow = ns.submit({"name": "t", "forEach": {"items": [0, 1, 2]}, "parallel": True, "itemsPerJob": 3, "run": run})
    flow.ends("Succeeded")
    assert (flow.outputs("t"), len(ns.list("jobs"))) == ([{"r": None}] * 3, 1)
