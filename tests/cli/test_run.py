"""`run --local`, and what the other commands then show."""

import asyncio
import csv
import io
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from kubeloop.local.client import LocalClient
from tests.cli.conftest import step, write_workflow

FAILS_AT_ITEM_1 = (
    'echo "$LOOP_INDEX" >>ran; echo "at $LOOP_INDEX" >&2; [ -e mended ] || [ "$LOOP_INDEX" != 1 ] || exit 7; echo ok'
)
BLOCKS_AT_ITEM_1 = (
    'echo "$$" >pid; echo "$LOOP_INDEX" >>ran; while [ "$LOOP_INDEX" = 1 ] && [ ! -e go ]; do sleep 0.05; done'
)


def ran():
    """What the steps have appended to the file `ran`, in order."""
    return Path("ran").read_text().split()


def until(check):
    while not check():
        time.sleep(0.02)


def test_a_failure_names_the_item_and_the_retry_command(local):
    write_workflow(step("t", FAILS_AT_ITEM_1, forEach={"items": ["a", "b", "c"]}, output="text"))
    failed = local("run", "flow.yaml")
    assert failed.code == 1
    assert '  t[1]: exit code 7: at 1\n    item: "b"\n' in failed.out
    assert failed.out.endswith("kubeloop run flow.yaml --retry --local\n")
    assert "t[1]: exit code 7" in local("status", "flow").out
    assert local("list").out.split("\n")[1].split()[:3] == ["flow", "Failed", "2/3"]
    assert local("logs", "flow", "--failed").out == "t[1] | at 1\n"
    assert local("logs", "flow", "t", "--item", 0, "-f").out == "ok\nat 0\n"
    assert [result["index"] for result in local("results", "flow", "t", "--failed").json()] == [1]

    again = local("run", "flow.yaml")
    assert (again.code, again.out.startswith("Nothing ran")) == (1, True)
    Path("mended").touch()
    assert local("run", "flow.yaml", "--retry").code == 0
    assert ran() == ["0", "1", "1", "2"]
    assert local("retry", "flow").out.startswith("Nothing to retry: flow succeeded in full.")
    assert local("cancel", "flow").out == "Nothing to cancel: flow has ended.\n"
    assert local("run", "flow.yaml", "--restart").code == 0
    assert local("status", "flow", "--watch", "-o", "json").json()["run"] == 2


def test_last_lines_outlive_the_log(local):
    write_workflow(
        step("t", FAILS_AT_ITEM_1, forEach={"range": {"stop": 2}}, continueOnError=True), step("u", "echo bad; exit 3")
    )
    local("run", "flow.yaml")
    Path("state/default/flow/journal").unlink()
    kept = "(as the run recorded it) exit code"
    assert local("logs", "flow").out == f"t[1] | {kept} 7: at 1\nu | {kept} 3: bad\n"
    assert "no log matches" in local("logs", "flow", "t", "--item", 0).err
    assert "there is no item 2 of t: they count from 0, and it has 2" in local("logs", "flow", "t", "--item", 2).err


def test_many_failures_are_cut_short_with_the_command_for_all(local):
    write_workflow(step("t", "exit 1", forEach={"range": {"stop": 12}}, parallel=True, onFailure="finish"))
    assert "and 2 more: kubeloop results flow t --failed --local" in local("run", "flow.yaml").out


def test_a_token_waits_for_the_next_run(local):
    write_workflow(step("t", "echo x >>ran"), onChange="hold")
    local("run", "flow.yaml")
    write_workflow(step("t", "echo y >>ran"), onChange="hold")
    assert "the edit has not run" in local("run", "flow.yaml").out
    assert "saved, and not yet taken" in local("restart", "flow").out
    assert (local("run", "flow.yaml").code, ran()) == (0, ["x", "y"])


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 130)])
@pytest.mark.system  # It reads /proc.
def test_a_run_that_is_stopped_resumes_and_repeats_no_success(local, background, number, code):
    write_workflow(step("t", BLOCKS_AT_ITEM_1, forEach={"range": {"stop": 3}}))
    process = background("t: Running")
    until(lambda: Path("ran").exists() and ran() == ["0", "1"])
    orphan_cmdline = Path(f"/proc/{Path('pid').read_text().strip()}/cmdline")
    process.send_signal(number)
    assert process.wait() == code
    assert "no process is running this Workflow" in local("status", "flow").err

    write_workflow(step("t", BLOCKS_AT_ITEM_1, forEach={"range": {"stop": 3}}))
    process = background("t: Running")
    until(lambda: len(ran()) == 3)
    assert not orphan_cmdline.exists() or not orphan_cmdline.read_bytes()
    Path("go").touch()
    assert (process.wait(), ran()) == (0, ["0", "1", "1", "2"])


def test_text_stays_text(local):
    items = ["=cmd()", "-5", "\x1b[2J\x9b", 'a,"b"\nc']
    write_workflow(
        step("t", 'printf %s "$LOOP_ITEM"', forEach={"items": items}, output="text"),
        step("u", r"printf '\033[2J'; exit 1"),
    )
    assert "\x1b" not in local("run", "flow.yaml").out + local("status", "flow").out + local("list").out
    as_json = local("results", "flow", "t")
    assert ([result["output"] for result in as_json.json()], "\x9b" in as_json.out) == (items, False)
    rows = list(csv.DictReader(io.StringIO(local("results", "flow", "t", "-o", "csv").out, newline="")))
    assert [row["output"] for row in rows] == ["'=cmd()", *items[1:]]
    assert len(local("results", "flow", "t", "-o", "jsonl").out.splitlines()) == 4
    assert local("results", "flow", "u").json()["exitCode"] == 1


@pytest.mark.parametrize(
    ("given", "value"),
    [("3", 3), ("007", "007"), ("1.10", "1.10"), ("true", True), ("no", "no"), ("[a, 1]", ["a", 1]), ("", "")],
)
def test_a_parameter_is_text_unless_it_is_exactly_json(local, given, value):
    write_workflow({"name": "t", "wait": {"duration": "0s"}}, outputs={"p": "<% params.p %>"})
    local("run", "flow.yaml", "-p", f"p={given}")
    assert local("results", "flow").json() == {"p": value}


def test_a_list_as_a_spreadsheet_saves_it(local):
    Path("tasks.csv").write_bytes("Plan for May\r\n\r\nname ; Parallel\r\nköln;TRUE\r\nlima;no\r\n".encode("utf-16"))
    write_workflow(step("t", forEach={"items": "<% params.tasks %>"}, parallelItems=True))
    done = local("run", "flow.yaml", "--param-file", "tasks=tasks.csv")
    assert (done.code, "Plan for May" in done.err) == (0, True)
    items = [result["item"] for result in local("results", "flow", "t").json()]
    assert items == [{"name": "köln", "parallel": True}, {"name": "lima", "parallel": False}]


def test_objects_come_from_the_files(local):
    Path("objects.yaml").write_text(
        "{apiVersion: v1, kind: Secret, metadata: {name: s}, stringData: {TOKEN: hush}}\n---\n"
        "{apiVersion: v1, kind: ConfigMap, metadata: {name: c}, data: {MODE: fast}}\n---\n"
        "{apiVersion: kubeloop.dev/v1alpha1, kind: Answer, metadata: {name: a}, spec: {workflow: flow, key: k}}"
    )
    env = [{"name": "T", "valueFrom": {"secretKeyRef": {"name": "s", "key": "TOKEN"}}}, {"name": "U", "value": "$(T)!"}]
    run = {"env": env, "envFrom": [{"configMapRef": {"name": "c"}}], "workingDir": "/workspace"}
    script = '#!/bin/sh\necho "$U $MODE ${PWD##*/}"'
    write_workflow(step("t", script, run=run, output="text", wait={"for": "approval", "key": "k"}))
    assert local("run", "flow.yaml", "objects.yaml", "--workspace", "room").code == 0
    assert local("results", "flow", "t").json()["output"] == "hush! fast room"
    assert "has no outputs" in local("results", "flow").err


def test_a_fix_after_ctrl_c_is_held_and_the_advice_works(local, background, capfd):
    write_workflow(step("t", BLOCKS_AT_ITEM_1, forEach={"range": {"stop": 3}}))
    for attempt in (["0", "1"], ["0", "1", "1"]):
        process = background("t: Running")
        until(lambda expected=attempt: Path("ran").exists() and ran() == expected)
        process.terminate()
        process.wait()
        write_workflow(step("t", 'echo "new$LOOP_INDEX" >>ran', forEach={"range": {"stop": 3}}))
    assert "kubeloop cancel flow --local && kubeloop run flow.yaml --local --retry" in capfd.readouterr().err

    local("cancel", "flow")
    assert "would beat this retry" in local("retry", "flow").err
    assert (local("run", "flow.yaml", "--retry").code, ran()[3:]) == (0, ["new1", "new2"])


def test_every_failed_step_is_explained_once(local):
    write_workflow(step("a", "exit 3"), step("b", "exit 4", needs=[]), onFailure="finish")
    printed = local("run", "flow.yaml").out
    assert (printed.count("  a: exit code 3\n"), printed.count("  b: exit code 4\n")) == (1, 1)


@pytest.mark.parametrize("iterations", range(4))
def test_a_stop_that_comes_just_as_status_is_written_is_not_swallowed(iterations):
    async def race():
        client, written = LocalClient("default"), asyncio.Event()
        client._backend_and_task = SimpleNamespace(written=written), asyncio.current_task()
        waiting = asyncio.create_task(client.wait_for_change({}, 60))
        await asyncio.sleep(0.01)
        written.set()
        for _ in range(iterations):
            await asyncio.sleep(0)
        was_asked = waiting.cancel()
        await asyncio.wait([waiting])
        assert waiting.cancelled() == was_asked

    asyncio.run(race())
