"""Killing the operator at any moment repeats no item, exceeds no limit and loses no result."""

import json
import subprocess

import pytest
import yaml

from e2e.harness.admission import status_frozen
from e2e.harness.evidence import Evidence
from e2e.harness.programs import KUBELOOP, ROOT, environment, execute, write_manifests
from e2e.harness.run import Run
from e2e.harness.specs import each, flagged, loop, step, tags, workflow


def submit(ns, flags, **fields):
    script = 'echo "result-$LOOP_INDEX"'
    return ns.submit(loop("t", flagged(flags), script, output="text", parallelItems=True, maxConcurrent=2, **fields))


def assert_whole(run, log, count, *others):
    run.ends("Succeeded")
    assert sorted(log.started()) == sorted([*tags("t", count), *others])
    assert log.signalled() == []
    assert log.peak() <= 2
    assert run.outputs("t") == [f"result-{index}" for index in range(count)]


@pytest.mark.oldest
def test_the_first_workflow_survives_a_kill(ns, log):
    first = yaml.safe_load((ROOT / "examples/first.yaml").read_text())
    tasks = first["spec"]["steps"][0]
    probed = each("t", tasks["run"]["script"])["run"]
    tasks["run"] |= {**probed, "env": tasks["run"]["env"] + probed["env"]}
    log.hold("t2")
    ns.apply(ns.with_evidence(first))
    ns.await_started("t2")
    ns.operator.kill()
    log.release("t2")
    ns.operator.start()

    run = Run(ns, "build")
    run.ends("Succeeded")
    assert sorted(log.started()) == tags("t", 6)
    assert run.outputs("tasks") == ["0-lint", "1-docs", "2-migrate", "3-api", "4-web", "5-cli"]


def test_a_kill_between_batches(ns, log):
    log.hold("after")
    run = submit(ns, "PPS", afterBatch=[step("after")])
    ns.await_started("after")
    run.await_items("t", succeeded=2, running=0)
    ns.operator.kill()
    log.release("after")
    ns.await_exited(3)
    ns.operator.start()

    assert_whole(run, log, 3, "after", "after")
    assert run.status()["steps"]["t"]["checkpointCount"] == 2


def test_a_kill_inside_a_batch(ns, log):
    log.hold("t1", "t2", "t3")
    run = submit(ns, "PPPPP")
    ns.await_started("t1", "t2")
    ns.operator.kill()
    ns.operator.start()

    log.release("t2")
    ns.assert_only_started(*tags("t", 4))
    assert log.running() == ["t1", "t3"]
    log.release_all()
    assert_whole(run, log, 5)


def test_pods_finish_while_the_operator_is_down(ns, log):
    log.hold("t0", "t1")
    run = submit(ns, "PPPS")
    ns.await_started("t0", "t1")
    ns.operator.kill()
    log.release_all()
    ns.kubectl("wait", "jobs", "--all", "--for=condition=Complete", "--timeout=120s")
    ns.operator.start()

    assert_whole(run, log, 4)


def test_a_kill_between_an_items_end_and_its_record(ns, log):
    log.hold("t0", "t1", "t2")
    run = submit(ns, "PPPPP")
    ns.assert_only_started("t0", "t1")
    run.await_items("t", running=2)

    with status_frozen(run):
        log.release("t0")
        ns.await_exited(1)
        ns.assert_only_started("t0", "t1")
        ns.operator.kill()
        assert run.status()["steps"]["t"]["items"]["runningIndexes"] == "0-1"
    ns.operator.start()

    run.await_items("t", succeeded=1, runningIndexes="1-2")
    ns.assert_only_started(*tags("t", 3))
    log.release_all()
    assert_whole(run, log, 5)


def test_needs_hold_when_a_result_is_lost_before_its_record(ns, log):
    log.hold("wipe")
    run = ns.submit(step("wipe"), step("load"), step("publish"))
    ns.await_started("wipe")
    with status_frozen(run):
        log.release_all()
        ns.await_exited(1)
        ns.assert_only_started("wipe")
        ns.operator.kill()
    ns.kubectl("delete", "jobs", "--all", "--cascade=foreground")
    ns.operator.start()

    run.ends("Succeeded")
    assert log.started() == ["wipe", "wipe", "load", "publish"]


def test_a_killed_local_run_repeats_no_recorded_success(tmp_path):
    log = Evidence(tmp_path / "evidence")
    items = loop("t", 4, 'echo "result-$LOOP_INDEX"', env={"EVIDENCE": str(log.folder)}, output="text")
    file = write_manifests(tmp_path / "flow.yaml", workflow(items))
    local = {"cwd": tmp_path, "env": environment(KUBELOOP_STATE_DIR=tmp_path / "state")}

    def recorded():
        return execute(KUBELOOP, "results", "--local", "flow", "t", "-o", "json", check=False, **local).stdout

    log.hold("t2")
    process = subprocess.Popen([KUBELOOP, "run", "--local", file], stdin=subprocess.DEVNULL, **local)
    try:
        log.until(lambda: "t2" in log.started() and "result-1" in recorded(), "two recorded items")
    finally:
        process.kill()
        process.wait()
        log.release("t2")
    execute(KUBELOOP, "run", "--local", file, **local)

    assert [log.started().count(tag) for tag in ("t0", "t1", "t3")] == [1, 1, 1]
    assert [result["output"] for result in json.loads(recorded())] == [f"result-{index}" for index in range(4)]
