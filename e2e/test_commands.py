"""The kubeloop commands, run against a cluster."""

import json
import signal
import subprocess

import pytest

from e2e.harness.programs import KUBELOOP, environment, execute, write_manifests
from e2e.harness.run import Run
from e2e.harness.specs import loop, step, workflow


def save(ns, *steps, **spec):
    return write_manifests(ns.folder / "flow.yaml", ns.with_evidence(workflow(*steps, **spec)))


def start(ns, *words):
    command = [KUBELOOP, *words, "-n", ns.name]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment())


def test_a_failure_is_reported_and_its_last_lines_outlive_the_job(ns, log):
    log.fail("t1")
    failed = ns.kubeloop("run", save(ns, loop("t", 2, "seq 3000", output="text")), check=False)
    assert failed.returncode == 1
    assert "t[1]: exit code 7: t1 went wrong" in failed.stdout
    assert failed.stdout.endswith(f"kubeloop retry flow -n {ns.name}\n")

    run = Run(ns, "flow")
    assert run.command("logs", "t", "--item", "0").stdout.split() == [str(n) for n in range(1, 3001)]
    assert run.command("logs", "--failed").stdout == "t[1] | t1 went wrong\n"
    ns.kubectl("delete", "jobs", "--all", "--cascade=foreground")
    assert "t1 went wrong" in run.command("logs", "--failed").stdout

    with_plugin = environment(PATH=f"{KUBELOOP.parent}:{environment()['PATH']}")
    assert "flow   Failed" in execute("kubectl", "loop", "-n", ns.name, "list", env=with_plugin).stdout
    completed = execute("kubectl", "__complete", "loop", "-n", ns.name, "status", "", env=with_plugin)
    assert completed.stdout.split() == ["flow", ":0"]


def test_ctrl_c_detaches_and_logs_can_be_followed(ns, log):
    log.hold("b")
    with start(ns, "run", save(ns, step("a", "echo one"), step("b", "echo two"))) as process:
        assert any("b: Running" in line for line in process.stdout)
        process.send_signal(signal.SIGINT)
        said = process.stdout.read()
    assert (process.returncode, "status flow --watch" in said, "cancel flow" in said) == (130, True, True)

    with start(ns, "logs", "flow", "-f") as process:
        assert process.stdout.readline() == "a | one\n"
        log.release_all()
        assert process.stdout.read() == "b | two\n"
    Run(ns, "flow").ends("Succeeded")


@pytest.mark.no_operator
def test_a_workflow_that_nothing_picks_up_is_diagnosed(ns):
    with start(ns, "run", save(ns, step("a"))) as process:
        assert "no operator has picked this up" in process.stdout.readline()
        ns.operator.start()
        assert "flow: Succeeded" in process.stdout.read()


@pytest.mark.no_operator
def test_no_rights_and_no_such_name(ns):
    absent = ns.kubeloop("status", "absent", check=False)
    assert (absent.returncode, "there is no Workflow absent" in absent.stderr) == (2, True)

    ns.kubectl("create", "serviceaccount", "nobody")
    config = json.loads(ns.kubectl("config", "view", "--raw", "--minify", "-o", "json").stdout)
    config["users"][0]["user"] = {"token": ns.kubectl("create", "token", "nobody").stdout.strip()}
    (ns.folder / "kubeconfig").write_text(json.dumps(config))
    denied = ns.kubeloop("list", "--kubeconfig", ns.folder / "kubeconfig", check=False)
    assert (denied.returncode, denied.stderr.count("\n"), "Ask for the `edit` role" in denied.stderr) == (3, 1, True)
