"""A pack's shell program under each shell, from the engine's Launch to the reports in its log."""

import os
import shutil
import signal
import subprocess

import pytest
from engine.driver import Driver
from hypothesis import given, settings
from hypothesis import strategies as st
from kubeloop.cluster.wrapping import read_pack_end

from kubeloop.cluster.packing import pack_up
from kubeloop.language.expansion import expand, for_shell
from kubeloop.runtime import packlog
from kubeloop.runtime.packlog import PackLog, mark_of

AWKWARD = ['it\'s "$HOME" `x` \\ $(A) $$\n\nend\n', "日本語 -n %s", "", "x" * 70_000]


@pytest.fixture(params=["dash", "bash", "busybox"])
def shell(request, tmp_path):
    found = shutil.which(request.param)
    assert found, f"install {request.param}"
    (tmp_path / "sh").symlink_to(found)
    return str(tmp_path / "sh")


@pytest.fixture
def start(shell, tmp_path):
    def start(items, run, **fields):
        step = {
            "name": "t",
            "forEach": {"items": "<% params.items %>"},
            "parallel": True,
            "itemsPerJob": 99,
            "run": run,
        }
        (launch,) = Driver(step | fields, params={"items": items}).launches
        packing = pack_up(launch, launch.pack, shell, str(tmp_path))
        (tmp_path / "pack").write_bytes(b"".join(packing.files.values()))
        shared = {entry["name"]: expand(entry["value"], {}) for entry in packing.container["env"]}
        env = {"PATH": os.environ["PATH"], "KUBELOOP_RESULT": str(tmp_path / "result")} | packing.variables | shared
        command = [shell, "-c", ". ./pack", shell]
        return launch, subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, start_new_session=True)

    return start


def reports_in(launch, process):
    log = PackLog(launch.job)
    with process:
        reports = [report for _, report in map(log.read, process.stdout.read().split(b"\n")) if report]
    return reports[: [report.seen for report in reports].index(None) + 1]  # what follows is the repeat


def test_values_arrive_byte_for_byte(start):
    script = 'cat "$KUBELOOP_FILES/own" "${LOOP_ITEM_FILE:-/dev/null}"; printf "|%s" "$LOOP_ITEM" "$A" "$B" "$1"'
    env = [{"name": "A", "value": "<% item %>"}, {"name": "B", "value": "$(LOOP_INDEX)$$$(PATH)"}]
    run = {"script": script, "env": env, "args": ["<% item %>"], "files": {"own": "<% item %>"}, "output": "text"}
    *reports, _ = reports_in(*start(AWKWARD, run))
    expected = [
        f"{v}{v}||{v}|{at}$$(PATH)|{v}" if at == 3 else f"{v}|{v}|{v}|{at}$$(PATH)|{v}" for at, v in enumerate(AWKWARD)
    ]
    assert [report.seen.stdout.decode() for report in reports] == expected


@pytest.mark.parametrize("run", [{"script": "echo hi", "output": "text"}, {"script": 'exit "$LOOP_ITEM"'}])
def test_reports_survive_a_runtime_that_drops_what_its_pipes_hold_at_the_exit(start, run):
    launch, process = start([0, 1], run, continueOnError=True)
    kept = process.communicate()[0][: -132 * 1024]
    shown, reports = zip(*map(PackLog(launch.job).read, kept.split(b"\n")), strict=True)
    assert [report.index for report in reports if report] == [0, 1, 2, 0, 1]
    assert set(shown) <= {None, b"hi"}


def test_the_end_of_the_log_holds_every_result(start):
    launch, process = start(
        [3, 0, 9000], {"script": 'seq "$LOOP_ITEM" | grep .', "output": "text"}, continueOnError=True
    )
    log, end = (
        PackLog(launch.job),
        b"".join(process.communicate()[0].partition(f"{mark_of(launch.job)} done".encode())[1:]),
    )
    seen = [report.seen for _, report in map(log.read, end.split(b"\n")) if report and report.seen]
    assert [(each.exit_code, each.stdout.split()[-1:]) for each in seen if each.stdout] == [(0, [b"3"]), (0, [b"9000"])]
    assert ([each.exit_code for each in seen], log.is_closed) == ([0, 1, 0], True)


def test_an_item_with_a_nul_and_a_script_with_an_interpreter(start):
    script = '#!/bin/sh -u\n[ "$LOOP_INDEX" = 1 ] || cat "$LOOP_ITEM_FILE"'
    *reports, _ = reports_in(*start(["a\0b", "quiet"], {"script": script, "output": "text"}))
    assert [report.seen.stdout for report in reports] == [b"a\0b", b""]


def test_retries_follow_the_exit_codes_and_it_stops_when_failures_are_used_up(start, tmp_path):
    script = 'printf "try $KUBELOOP_ATTEMPT" >&2; exit "$LOOP_ITEM"'
    retry = {"limit": 1, "delay": "10ms", "exitCodes": [3]}
    launch, process = start([3, 0, 4, 0], {"script": script}, retry=retry, tolerate=1)
    *reports, end = reports_in(launch, process)
    said = [(report.index, report.seen.exit_code, report.seen.last_lines, report.again) for report in reports]
    assert said == [(0, 3, "try 1", True), (0, 3, "try 2", False), (1, 0, "", False), (2, 4, "try 1", False)]
    assert (end.index, end.failures, process.returncode) == (3, 3, 1)
    assert read_pack_end((tmp_path / "result").read_text()) == (end,)


def test_a_timeout_stops_one_item_and_all_that_it_started(start):
    run = {"command": ["sh", "-c", '[ "$LOOP_ITEM" = 0 ] || { sleep 600 & sleep 600; }']}
    timeout = "<% item == 1 ? '100ms' : '1h' %>"
    # Reading to the end of the pipe shows that nothing is left holding it.
    *reports, _ = reports_in(*start([1, 0], run, timeout=timeout, continueOnError=True))
    assert [(report.seen.reason, report.seen.exit_code) for report in reports] == [("Timeout", None), ("", 0)]


def test_a_signal_reaches_the_item_and_nothing_more_starts_or_is_reported(start):
    launch, process = start(
        [0, 1], {"script": "trap 'echo signalled; exit 0' TERM; echo up; while :; do sleep 0.05; done"}
    )
    assert [process.stdout.readline() for _ in range(2)][1] == b"up\n"
    process.send_signal(signal.SIGTERM)
    with process:
        rest = process.stdout.read()
    assert (b"signalled" in rest, mark_of(launch.job).encode() in rest, process.returncode) == (True, False, 143)


@pytest.mark.parametrize("size", [1001, 9000])
def test_an_output_past_the_limit_is_an_error(start, monkeypatch, size):
    monkeypatch.setattr(packlog, "MAX_OUTPUT_BYTES", 1000)
    report, _ = reports_in(*start([size], {"script": 'head -c "$LOOP_ITEM" /dev/zero', "output": "text"}))
    assert (report.seen.reason, report.seen.stdout) == ("LimitExceeded", None)


@pytest.mark.parametrize("shell", ["dash"], indirect=True)
def test_a_damaged_log_never_gives_a_wrong_output(start):
    launch, process = start([0, 1], {"script": 'seq "$LOOP_ITEM" 9000', "output": "text"})
    with process:
        lines = process.stdout.read().split(b"\n")
    lines = [line for line in lines if not line.isdigit()]
    right = [b"".join(b"%d\n" % number for number in range(first, 9001)) for first in (0, 1)]

    @settings(
        derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("KUBELOOP_EXAMPLES", 100))
    )
    @given(st.integers(0, len(lines)), st.integers(0, len(lines)), st.lists(st.binary(max_size=8), max_size=2))
    def check(start, stop, noise):
        for _, report in map(PackLog(launch.job).read, [*lines[:start], *noise, *lines[stop:]]):
            assert report is None or report.seen is None or report.seen.stdout in (None, right[report.index])

    check()


def test_a_shell_expands_a_word_as_the_kubelet_would(shell):
    texts = ["$(A)", "$$(A)", "$$$(A)'", "$(NO) $(a.b) $", "", "`$(A)`\\$(A)\n"]
    script = "".join(f"printf '%s\\0' {for_shell(text)}\n" for text in texts)
    printed = subprocess.run([shell, "-c", script], env={"A": "* $x"}, capture_output=True, text=True).stdout
    assert printed.split("\0")[:-1] == [expand(text, {"A": "* $x"}) for text in texts]
