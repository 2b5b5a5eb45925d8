"""Items with a `parallel` flag run in batches, one batch after another, with a checkpoint after each."""

import json

import pytest

from e2e.harness.specs import flagged, loop, step, tags


def test_a_batch_waits_for_every_item_before_it(ns, log):
    log.hold(*tags("t", 6))
    run = ns.submit(loop("t", flagged("PPSPPP"), parallelItems=True))

    ns.assert_only_started("t0", "t1")
    log.release("t1")
    run.await_items("t", succeeded=1)
    ns.assert_only_started("t0", "t1")
    log.release("t0")
    ns.assert_only_started(*tags("t", 3))
    log.release("t2")
    ns.assert_only_started(*tags("t", 6))
    assert log.running() == ["t3", "t4", "t5"]
    log.release_all()

    run.ends("Succeeded")
    assert log.ran_alone("t2")


@pytest.mark.parametrize(
    ("flags", "fields"),
    [("PPP", {}), ("SSS", {"parallelItems": True})],
    ids=["without parallelItems", "every flag false"],
)
def test_items_run_singly_and_in_order(ns, log, flags, fields):
    log.hold("t0")
    run = ns.submit(loop("t", flagged(flags), **fields))
    ns.assert_only_started("t0")
    log.release("t0")

    run.ends("Succeeded")
    assert log.started() == tags("t", 3)
    assert log.peak() == 1


def test_parallel_items_warns_when_no_item_has_the_field(ns):
    status = ns.submit(loop("t", [{"name": "a"}], parallelItems=True)).ends("Succeeded")

    assert any("parallel" in warning for warning in status["warnings"])


def test_each_batch_and_lone_item_has_a_checkpoint_and_an_after_batch(ns, log):
    seen = "<% batch.results.map(result, result.index) %>"
    after = step("after", 'echo "[$BATCH, $SEEN]" >>/evidence/seen', env={"BATCH": "<% batch.index %>", "SEEN": seen})
    log.hold("after")
    run = ns.submit(loop("t", flagged("PPSPP"), parallelItems=True, afterBatch=[after]))
    ns.assert_only_started("t0", "t1", "after")
    log.release("after")

    state = run.ends("Succeeded")["steps"]["t"]
    assert state["checkpointCount"] == 3
    checkpoints = [(c.get("batch"), c["indexes"], c["succeeded"], c["failed"]) for c in state["checkpoints"]]
    assert checkpoints == [(0, "0-1", 2, 0), (None, "2", 1, 0), (1, "3-4", 2, 0)]
    assert [position for position, tag in enumerate(log.started()) if tag == "after"] == [2, 4, 7]
    assert log.ran_alone("after")
    lines = (log.folder / "seen").read_text().splitlines()
    assert [json.loads(line) for line in lines] == [[0, [0, 1]], [None, [2]], [1, [3, 4]]]
