"""itemsPerJob: many items in one Job, each still its own process."""

import pytest

from e2e.harness.specs import flagged, loop, step, tags


def packed(source, script="", size=5, **options):
    return loop("t", source, script, **{"parallel": True, "itemsPerJob": size, **options})


def test_a_pack_takes_one_slot_and_progress_moves_within_it(ns, log):
    log.hold("t3", "t6")
    run = ns.submit(packed(12, 'echo "$LOOP_INDEX:$LOOP_ITEM:$TAG"', maxConcurrent=2, output="text"))
    run.await_items("t", succeeded=4, running=2, pending=6, runningIndexes="3,6")
    assert len(ns.list("jobs")) == 2
    log.release_all()

    run.ends("Succeeded")
    assert run.outputs("t") == [f"{index}:{index}:t{index}" for index in range(12)]
    assert (len(ns.list("jobs")), log.peak()) == (3, 2)
    assert len({event.key for event in log.events("start")}) == 12
    assert run.command("logs", "t", "--item", "7").stdout == "7:7:t7\n"


def test_packs_keep_to_their_batch(ns, log):
    run = ns.submit(loop("t", flagged("PPSPPP"), parallelItems=True, itemsPerJob=10))
    status = run.ends("Succeeded")
    assert [checkpoint["indexes"] for checkpoint in status["steps"]["t"]["checkpoints"]] == ["0-1", "2", "3-5"]
    assert (log.started(), len(ns.list("jobs"))) == (tags("t", 6), 3)


def test_each_item_has_its_own_retries_timeout_and_exit_code(ns, log):
    log.fail("t0", attempts=1)
    log.fail("t1", code=9)
    log.hold("t2")
    run = ns.submit(packed(4, retry={"limit": 1, "delay": "100ms"}, timeout="2s", continueOnError=True))

    run.ends("Succeeded")
    results = run.results("t")
    assert [(r["phase"], r["attempts"]) for r in results] == [
        ("Succeeded", 2),
        ("Failed", 2),
        ("Failed", 2),
        ("Succeeded", 1),
    ]
    assert results[1]["error"] == "t[1]: exit code 9: t1 went wrong"
    assert results[2]["error"].startswith("t[2]: timed out after 2s")
    assert (log.signalled(), len(ns.list("jobs"))) == (["t2", "t2"], 1)
    assert run.command("logs", "--failed", "--item", "1").stdout == "t[1] | t1 went wrong\n" * 2


def test_a_pack_stops_at_a_failure_and_a_retry_does_the_rest(ns, log):
    log.fail("t2")
    run = ns.submit(packed(5))
    assert "t[2]: exit code 7: t2 went wrong" in run.ends("Failed")["message"]
    assert [result["phase"] for result in run.results("t")] == [*["Succeeded"] * 2, "Failed", *["Skipped"] * 2]
    assert "deletionTimestamp" not in ns.list("pods")[0]["metadata"]
    assert run.command("logs", "--failed").stdout == "t[2] | t2 went wrong\n"

    log.stop_failing("t2")
    run.annotate("retry", "again")
    run.ends("Succeeded")
    assert log.started() == ["t0", "t1", "t2", "t2", "t3", "t4"]


def test_values_arrive_byte_for_byte(ns):
    items = ['it\'s "$HOME" `x` \\ $(TAG) $$\n\nend\n', "日本語", "", "x" * 70_000]
    script = 'cat "$KUBELOOP_FILES/own"; printf "|%s|%s|%s|" "$VALUE" "$1" "$BOTH"; cat "${LOOP_ITEM_FILE:-/dev/null}"'
    extra = {"args": ["<% item %>"], "files": {"own": "<% item %>"}}
    env = {"VALUE": "<% item %>", "BOTH": "$(TAG)-$(NOPE)"}
    make = packed("<% params.items %>", f"{script}; echo", env=env, run=extra, output="text")
    run = ns.submit(make, step("after"), params={"items": items})

    run.ends("Succeeded")
    large = {3: items[3]}
    assert run.outputs("t") == [f"{v}|{v}|{v}|t{at}-$(NOPE)|{large.get(at, '')}" for at, v in enumerate(items)]


def test_after_a_lost_pod_only_the_rest_runs(ns, log):
    log.hold("t2")
    run = ns.submit(packed(5))
    run.await_items("t", succeeded=2)
    ns.await_started("t2")
    ns.kubectl("delete", "pods", "--all", "--wait=false")
    ns.await_started("t2", "t2")
    log.release_all()

    run.ends("Succeeded")
    assert log.started() == ["t0", "t1", "t2", "t2", "t3", "t4"]
    assert [result["attempts"] for result in run.results("t")] == [1] * 5


@pytest.mark.slow
def test_a_pack_that_ends_while_the_operator_is_down_is_read_back(ns, log):
    log.hold("t2")
    run = ns.submit(packed(10, 'echo "$LOOP_INDEX"', maxConcurrent=1, output="json"))
    run.await_items("t", succeeded=2)
    ns.operator.kill()
    log.release_all()
    ns.await_exited(1)
    ns.operator.start()

    run.ends("Succeeded")
    assert (log.started(), run.outputs("t")) == (tags("t", 10), list(range(10)))


@pytest.mark.slow
def test_results_survive_a_rotation_that_no_operator_saw(ns, log):
    log.hold("t1", "t3", "t4")
    loud = '[ "$LOOP_INDEX" != 2 ] || head -c 9000000 /dev/zero | base64 -w 16000 >&2'
    run = ns.submit(packed(5, f'{loud}; seq "$LOOP_INDEX" 500', output="lines"))
    run.await_items("t", succeeded=1)
    ns.operator.kill()
    log.release("t1")
    ns.await_started("t3")
    pod = ns.list("pods")[0]["metadata"]["name"]
    ns.until(lambda: " begin 0 " not in ns.kubectl("logs", pod, "--limit-bytes=100").stdout, "the rotation")
    log.release("t3")
    ns.operator.start()
    run.await_message("t[1]: its result was rotated out of the log")
    log.release_all()

    run.ends("Succeeded")
    assert run.outputs("t") == [[str(number) for number in range(index, 501)] for index in range(5)]
    assert log.started() == tags("t", 5)
    assert "has rotated this log" in run.command("logs", "t", "--item", "1").stdout
    assert run.command("logs", "t", "--item", "4").stdout.split() == run.outputs("t")[4]


def test_cancel_signals_the_item_that_runs(ns, log):
    log.hold("t1")
    run = ns.submit(packed(5))
    ns.await_started("t1")
    run.command("cancel")

    run.ends("Cancelled")
    assert log.signalled() == ["t1"]
    assert run.results("t")[1]["error"] in (None, "t[1]: stopped: Terminated")  # Its shell may report its `sleep`.
    assert [result["phase"] for result in run.results("t")] == ["Succeeded", "Cancelled", *["Skipped"] * 3]


def test_an_image_with_no_shell(ns):
    action = {
        "image": "localhost/no-shell:1",
        "injectShell": True,
        "command": ["/bin/echo", "<% item %>"],
        "output": "json",
    }
    run = ns.submit({"name": "t", "forEach": {"items": [4, 5]}, "parallel": True, "itemsPerJob": 2, "run": action})
    run.ends("Succeeded")
    assert run.outputs("t") == [4, 5]
