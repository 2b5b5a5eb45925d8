"""A step starts when the steps that it needs have succeeded. Cycles and unknown names are in test_bad_input.py."""

from e2e.harness.specs import step


def test_the_sides_of_a_diamond_overlap_and_its_end_starts_once(ns, log):
    log.hold("b", "c")
    run = ns.submit(step("a"), step("b", needs=["a"]), step("c", needs=["a"]), step("d", needs=["b", "c"]))
    ns.await_started("b", "c")
    log.release("b")
    ns.await_exited(2)
    ns.assert_only_started("a", "b", "c")
    log.release("c")

    run.ends("Succeeded")
    assert sorted(log.started()) == ["a", "b", "c", "d"]
    assert log.ran_alone("a")
    assert log.ran_alone("d")


def test_a_step_does_not_wait_for_an_unrelated_slow_one(ns, log):
    log.hold("slow")
    run = ns.submit(step("slow"), step("quick", needs=[]), step("next", needs=["quick"]))
    ns.await_started("slow", "next")
    assert "slow" in log.running()
    log.release("slow")

    run.ends("Succeeded")


def test_a_failed_step_releases_no_dependant(ns, log):
    log.fail("bad")
    run = ns.submit(step("bad"), step("child"), step("grandchild"), step("other", needs=[]), onFailure="finish")

    steps = run.ends("Failed")["steps"]
    assert sorted(log.started()) == ["bad", "other"]
    for name in ("child", "grandchild"):
        assert (steps[name]["phase"], steps[name]["reason"]) == ("Skipped", "UpstreamFailed")
    assert steps["other"]["phase"] == "Succeeded"
