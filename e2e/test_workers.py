"""Workers: one program for many items, whose replies come back through its pod's log."""

from e2e.harness.specs import step
from tests.runner.worker_table import PRELUDE, ROWS, TIMED_ROWS, as_steps, differences

# These rows depend on how a real container starts, ends or is stopped.
ON_A_CLUSTER = ("prints-and-reopens", "returns-much", "crashes-on-one", "cannot-start", "hangs-on-one")


def test_the_conformance_table(ns):
    rows = {name: (ROWS | TIMED_ROWS)[name] for name in ON_A_CLUSTER}
    run = ns.submit(*as_steps(rows), onFailure="finish")
    assert differences(rows, run.ends("Failed"), run.results) == {}
    assert run.command("logs", "prints-and-reopens", "--item", "2").stdout.strip().endswith("outerr" * 4)


def test_replies_stand_when_the_pod_is_deleted(ns):
    # The first worker stops at item 2. Each output names the first item of its worker.
    script = (
        PRELUDE + 'one() { : ${first:=$i}; [ $first$i != 02 ] || sleep 600; say "\\"output\\": $first"; }; each one'
    )
    run = ns.submit(
        step("t", run={"worker": True, "script": script}, forEach={"range": {"stop": 4}}, parallel=True, itemsPerJob=4)
    )
    run.await_items("t", succeeded=2)
    ns.kubectl("delete", "pods", "--all", "--wait=false")
    run.ends("Succeeded")
    assert [(result["output"], result["attempts"]) for result in run.results("t")] == [(0, 1), (0, 1), (2, 1), (2, 1)]
