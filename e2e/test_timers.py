"""Timers end on time across a restart, with no event to wake them."""

import time

import pytest

from e2e.harness.specs import ask, step

SECONDS = 20
# The API rounds times down to seconds, and a pod takes a moment to start. A timer that started again from zero would be
# over 8 s late.
EARLIEST, LATEST = SECONDS - 1, SECONDS + 5


@pytest.mark.alone
def test_a_sleep_a_timeout_and_a_retry_delay_survive_a_kill(ns, log):
    duration = f"{SECONDS}s"
    timers = {
        "sleep": {"name": "pause", "wait": {"duration": duration}},
        "default": {"name": "pause", "wait": ask("tool-input", timeout=duration, default={"chosen": "for you"})},
        "reject": step("never", wait=ask("approval", timeout=duration)),
    }
    # Separate workflows, so that the timer of one cannot wake another.
    runs = {
        name: ns.submit(step(f"before-{name}"), timer, name=name, finally_=[step(f"after-{name}")])
        for name, timer in timers.items()
    }
    log.fail("flaky", attempts=1)
    retried = ns.submit(step("flaky", retry={"limit": 1, "delay": duration}), name="retried")
    ns.await_exited(4)
    time.sleep(3)
    ns.operator.kill()
    ns.operator.start()

    ns.until(lambda: len(log.ended()) == 8, "every timer to end")
    for name in timers:
        assert EARLIEST <= log.time("start", f"after-{name}") - log.time("end", f"before-{name}") <= LATEST, name
    assert EARLIEST <= log.events("start", "flaky")[1].at - log.events("end", "flaky")[0].at <= LATEST

    for run in (runs["sleep"], runs["default"], retried):
        run.ends("Succeeded")
    assert runs["default"].results("pause")["output"] == {"chosen": "for you"}
    assert [entry["status"] for entry in runs["reject"].ends("Failed")["interruptions"]] == ["rejected"]
    assert "never" not in log.started()
