"""Answering and controlling a local run, both from another process and at the prompt on a terminal."""

import os
import pty
import re
import subprocess

from tests.cli.conftest import KUBELOOP, step, write_workflow

NUMBER = {"for": "tool-input", "prompt": "How many?", "schema": {"type": "integer"}}


def test_several_waits(local, background):
    write_workflow(
        {"name": "t", "forEach": {"range": {"stop": 3}}, "parallel": True, "wait": NUMBER, "continueOnError": True}
    )
    process = background("kubeloop answer flow t-2")
    ids = [wait["id"] for wait in local("status", "flow", "--interruptions", "-o", "json").json()]
    unclear = local("answer", "flow", "--data", "1")
    assert (unclear.code, all(each in unclear.err for each in ids)) == (2, True)
    assert all(each in local("status", "flow").out for each in ids)
    unfit = local("answer", "flow", ids[0], "--data", '"many"')
    assert (unfit.code, "does not fit the schema" in unfit.err) == (2, True)
    assert "Write JSON" in local("answer", "flow", ids[0], "--data", "many").err

    assert "is suspended" in local("suspend", "flow").out
    assert local("status", "flow", "-o", "json").json()["phase"] == "Suspended"
    local("resume", "flow")
    assert local("answer", "flow", "--latest", "--data", "7").out == "t[2]: tool-input-received\n"
    local("answer", "flow", ids[0], "--data", "5")
    local("reject", "flow", "-m", "enough")
    assert process.wait() == 0
    assert [result["output"] for result in local("results", "flow", "t").json()] == [5, None, 7]
    assert "nothing waits" in local("approve", "flow").err


def test_a_detached_run_goes_on_and_can_be_cancelled(local):
    write_workflow(step("t", "sleep 600"), **{"finally": [step("tidy", "touch tidied")]})
    subprocess.run([KUBELOOP, "run", "--local", "--detach", "flow.yaml"], check=True, capture_output=True, timeout=60)
    assert local("cancel", "flow").out in ("flow has ended: Cancelled.\n", "flow is being cancelled.\n")
    watched = local("status", "flow", "--watch")
    assert (watched.code, "flow: Cancelled" in watched.out, os.path.exists("tidied")) == (1, True, True)


def test_on_a_terminal_run_draws_a_tree_and_asks(local):
    write_workflow(step("t", forEach={"range": {"stop": 4}}), {"name": "ask", "wait": NUMBER})
    terminal, child_terminal = pty.openpty()
    env = os.environ | {"NO_COLOR": "1", "TERM": "xterm"}
    shown = ""

    def read_until(text):
        nonlocal shown
        start = len(shown)
        while text not in shown[start:]:
            shown += os.read(terminal, 65536).decode(errors="replace")

    with subprocess.Popen(
        [KUBELOOP, "run", "--local", "flow.yaml"],
        stdin=child_terminal,
        stdout=child_terminal,
        stderr=child_terminal,
        env=env,
    ):
        os.close(child_terminal)
        for typed in (b"many\n", b'"many"\n', b"3\n"):
            read_until("answer later: ")
            os.write(terminal, typed)
        read_until("flow: Succeeded")
    os.close(terminal)
    assert all(text in shown for text in ("How many?", "that is not JSON", "does not fit the schema", "━━━━", "4/4"))
    assert not re.search(r"\x1b\[[0-9;]*3[0-7]m", shown)
    assert local("results", "flow", "ask").json()["output"] == 3


def test_an_answer_by_key_is_kept_only_if_asked_for(local, background):
    write_workflow({"name": "gate", "wait": {"for": "approval", "key": "prod"}})
    process = background("kubeloop approve")
    assert "too large to keep its digits" in local("approve", "flow", "gate", "--data", "1" * 23).err
    assert local("approve", "flow", "--key", "prod").out == "gate: approved\n"
    assert process.wait() == 0
    second = local("approve", "flow", "--key", "prod")
    assert (second.code, "add --early" in second.err) == (2, True)
    assert local("approve", "flow", "--key", "prod", "--early").code == 0
    assert local("run", "flow.yaml", "--restart").code == 0
