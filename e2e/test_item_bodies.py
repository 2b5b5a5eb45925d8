"""An item with several steps takes one slot, reads its own steps' outputs, and evaluates its own `when`."""

from e2e.harness.specs import each, loop

MAKE = each("make", 'echo "made-$LOOP_ITEM"', output="text")
USE = each("use", 'echo "used-$MADE"', env={"MADE": "<% steps.make.output %>"}, output="text")


def test_the_limit_counts_items_and_each_reads_its_own_output(ns, log):
    log.hold("use0", "make1")
    run = ns.submit(loop("t", ["a", "b", "c"], parallel=True, maxConcurrent=2, steps=[MAKE, USE]))
    ns.assert_only_started("make0", "use0", "make1")

    # Item 2 makes its output while item 1 is still making its own.
    log.hold("use2")
    log.release("use0")
    ns.assert_only_started("make0", "use0", "make1", "make2", "use2")
    log.release_all()

    run.ends("Succeeded")
    assert run.outputs("t") == [{"make": f"made-{item}", "use": f"used-made-{item}"} for item in "abc"]
    assert log.peak() == 2


def test_items_of_one_batch_take_different_routes(ns, log):
    routes = [each(kind, f"echo {kind}", when=f"item == '{kind}'", output="text") for kind in ("code", "docs")]
    run = ns.submit(loop("t", ["docs", "code", "other"], parallel=True, steps=routes))

    run.ends("Succeeded")
    assert sorted(log.started()) == ["code1", "docs0"]
    assert run.outputs("t") == [
        {"code": None, "docs": "docs"},
        {"code": "code", "docs": None},
        {"code": None, "docs": None},
    ]
