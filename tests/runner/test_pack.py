"""A pack's shell program under each shell, from the engine's Launch to the reports in its log."""

import os
import signal
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop.cluster import runner
from kubeloop.expressions.kubelet_expansion import expand, for_shell
from kubeloop.programs.pack_log import PackLog, mark_of
from tests.engine.driver import Driver
from tests.runner.container import as_shown, reports_in

AWKWARD = ['it\'s "$HOME" `x` \\ $(A) $$\n\nend\n', "日本語 -n %s", "", "x" * 70_000]


def pack(items, run, **fields):
    step = {"name": "t", "forEach": {"items": "<% params.items %>"}, "parallel": True, "itemsPerJob": 99, "run": run}
    return Driver(step | fields, params={"items": items}).launches[0]


@pytest.fixture
def reported(container):
    """Runs a pack, and returns the reports in its log."""

    def reported(*args, **fields):
        container.run(launch := pack(*args, **fields))
        return reports_in(launch.job, container.log)

    return reported


def test_values_arrive_byte_for_byte(reported):
    script = 'cat "$KUBELOOP_FILES/own" "${LOOP_ITEM_FILE:-/dev/null}"; printf "|%s" "$LOOP_ITEM" "$A" "$B" "$1"'
    env = [{"name": "A", "value": "<% item %>"}, {"name": "B", "value": "$(LOOP_INDEX)$$$(PATH)"}]
    run = {"script": script, "env": env, "args": ["<% item %>"], "files": {"own": "<% item %>"}, "output": "text"}
    *reports, _ = reported(AWKWARD, run)
    expected = [
        f"{v}{v}||{v}|{at}$$(PATH)|{v}" if at == 3 else f"{v}|{v}|{v}|{at}$$(PATH)|{v}" for at, v in enumerate(AWKWARD)
    ]
    assert [report.observation.stdout.decode() for report in reports] == expected


def test_short_outputs_come_back_exactly_whether_or_not_they_are_plain_lines(reported):
    outputs = [
        b"42\n",
        b" a] \\n [%s] \n",
        b"\n",
        b"",
        b"no newline",
        b"a\0b\n",
        b"\0\n",
        b"a\nb\n",
        b"a\n\0",
        b"a\r\n",
    ]
    outputs += [b"\xff\n", "é\n".encode(), b"kubeloop-frame x\n", b"x" * 749 + b"\n", b"x" * 750 + b"\n", b"7\n"]
    formats = ["".join(f"\\{byte:03o}" for byte in output) for output in outputs]
    *reports, _ = reported(formats, {"script": 'printf "$LOOP_ITEM"', "output": "text"})
    assert [report.observation.stdout for report in reports] == outputs


def test_it_returns_every_report_whatever_becomes_of_the_log(container):
    launch = pack([3, 0, 9000], {"script": 'seq "$LOOP_ITEM" | grep .', "output": "text"}, continueOnError=True)
    container.run(launch)
    container.log = container.log.partition(b" closed\n")[2]
    observations = [report.observation for report in container.pack_observation(launch.job).reports]
    assert [(each.exit_code, each.stdout and each.stdout.split()[-1]) for each in observations] == [
        (0, b"3"),
        (1, None),
        (0, b"9000"),
    ]


@pytest.mark.parametrize("lines", [30, 3000])
def test_an_items_stderr_ends_its_error_however_much_it_has_printed(reported, lines):
    report, _ = reported([0], {"script": f"seq {lines}; echo why >&2; exit 1", "output": "lines"})
    assert report.observation.last_lines.endswith(f"\n{lines}\nwhy")


def test_it_adds_two_short_lines_for_each_item_to_the_log(container):
    launch = pack(list(range(50)), {"script": "echo $LOOP_ITEM", "output": "text"})
    container.run(launch)
    assert as_shown(container.log).count(mark_of(launch.job).encode()) == 2 * 50 + 2
    assert len(container.log) < 50 * 120


def test_it_ends_early_once_its_results_near_the_size_of_a_rotation(container):
    launch = pack([1, 4, 1], {"script": "head -c ${LOOP_ITEM}000000 /dev/urandom", "output": "text"})
    assert container.run(launch) == 0
    *reports, end = container.pack_observation(launch.job).reports
    assert ([len(report.observation.stdout) for report in reports], end.index) == ([1_000_000, 4_000_000], 2)
    assert len(container.log) < 10 * 1024 * 1024


def test_an_item_with_a_nul_and_a_script_with_an_interpreter(reported):
    script = '#!/bin/sh -u\n[ "$LOOP_INDEX" = 1 ] || cat "$LOOP_ITEM_FILE"'
    *reports, _ = reported(["a\0b", "quiet"], {"script": script, "output": "text"})
    assert [report.observation.stdout for report in reports] == [b"a\0b", b""]


def test_retries_follow_the_exit_codes_and_it_stops_when_failures_are_used_up(reported, container):
    script = 'printf "try $KUBELOOP_ATTEMPT" >&2; exit "$LOOP_ITEM"'
    retry = {"limit": 1, "delay": "10ms", "exitCodes": [3]}
    *reports, end = reported([3, 0, 4, 0], {"script": script}, retry=retry, tolerate=1)
    summary = [
        (report.index, report.observation.exit_code, report.observation.last_lines, report.will_retry)
        for report in reports
    ]
    assert summary == [(0, 3, "try 1", True), (0, 3, "try 2", False), (1, 0, "", False), (2, 4, "try 1", False)]
    assert (end.index, end.failures, container.code) == (3, 3, 1)
    assert container.observation.reports == (end,)


def test_a_timeout_stops_one_item_and_all_that_it_started(reported):
    run = {"command": ["sh", "-c", '[ "$LOOP_ITEM" = 0 ] || { sleep 600 & sleep 600; }']}
    timeout = "<% item == 1 ? '100ms' : '1h' %>"
    *reports, _ = reported([1, 0], run, timeout=timeout, continueOnError=True)
    assert [(report.observation.reason, report.observation.exit_code) for report in reports] == [
        ("Timeout", None),
        ("", 0),
    ]


def test_a_timeout_keeps_what_the_item_prints_as_it_stops(reported):
    script = "trap 'echo cannot roll back >&2; exit 0' TERM; sleep 600 & wait"
    report, _ = reported([0], {"script": script, "output": "text"}, timeout="500ms")
    assert (report.observation.reason, report.observation.last_lines) == ("Timeout", "cannot roll back")


@pytest.mark.parametrize(
    "script",
    ["trap 'echo signalled; exit 0' TERM; echo up; while :; do sleep 0.05 || :; done 2>/dev/null", "echo up; false"],
    ids=["the item", "a retry's delay"],
)
def test_a_signal_reaches_the_item_or_the_delay_and_nothing_more_starts(container, script):
    launch = pack([0, 1], {"script": script}, retry={"limit": 1, "delay": "5m"})
    with container.started(launch) as process:
        lines = [os.read(process.stdout.fileno(), 1000)]
        while not b"".join(lines).endswith(b"again\n" if "false" in script else b"up\n"):
            lines.append(os.read(process.stdout.fileno(), 1000))
        process.send_signal(signal.SIGTERM)
        assert container.finish(process) == 143
    assert container.log == (b"" if "false" in script else b"signalled\n")


@pytest.mark.parametrize("size", [1001, 9000])
def test_an_output_past_the_limit_is_an_error(reported, monkeypatch, size):
    monkeypatch.setattr(runner, "MAX_OUTPUT_BYTES", 1000)
    report, _ = reported([size], {"script": 'head -c "$LOOP_ITEM" /dev/zero', "output": "text"})
    assert (report.observation.reason, report.observation.stdout) == ("LimitExceeded", None)


@pytest.mark.parametrize("image", ["dash"], indirect=True)
def test_a_damaged_log_never_gives_a_wrong_output(container):
    container.run(launch := pack([0, 1], {"script": 'seq "$LOOP_ITEM" 9000', "output": "text"}))
    lines = container.log.split(b"\n")
    lines = [line for line in lines if not line.isdigit()]
    right = [b"".join(b"%d\n" % number for number in range(first, 9001)) for first in (0, 1)]

    @settings(
        derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("KUBELOOP_EXAMPLES", 100))
    )
    @given(st.integers(0, len(lines)), st.integers(0, len(lines)), st.lists(st.binary(max_size=8), max_size=2))
    def check(start, stop, noise):
        for _, report in map(PackLog(launch.job).read, [*lines[:start], *noise, *lines[stop:]]):
            assert (
                report is None or report.observation is None or report.observation.stdout in (None, right[report.index])
            )

    check()


def test_a_shell_expands_a_word_as_the_kubelet_would(image):
    texts = ["$(A)", "$$(A)", "$$$(A)'", "$(NO) $(a.b) $", "", "`$(A)`\\$(A)\n"]
    script = "".join(f"printf '%s\\0' {for_shell(text)}\n" for text in texts)
    printed = subprocess.run([image[0], "-c", script], env={"A": "* $x"}, capture_output=True, text=True).stdout
    assert printed.split("\0")[:-1] == [expand(text, {"A": "* $x"}) for text in texts]


def test_items_may_differ_in_their_number_of_arguments(reported):
    items = [["a", "b c"], [], ["$(PATH)", "", 3], ["d"]]
    run = {"script": 'printf "%s:" $#; printf "[%s]" "$@"', "args": "<% item %>", "output": "text"}
    *reports, _ = reported(items, run)
    assert [report.observation.stdout.decode() for report in reports] == [
        "2:[a][b c]",
        "0:[]",
        "3:[$(PATH)][][3]",
        "1:[d]",
    ]
