"""The runner of a single Job under each shell, in the cases that the conformance table cannot express."""

import os
import shutil
import signal
import sys
from random import Random

import pytest

from kubeloop.api.constants import Reason
from kubeloop.cluster import runner
from kubeloop.cluster.jobs.result_codec import read_message
from kubeloop.engine.facts import Stage
from kubeloop.expressions.kubelet_expansion import escape
from kubeloop.limits import MAX_OUTPUT_BYTES
from tests.engine.driver import Driver
from tests.runner.container import as_shown, frame_in

AWKWARD = "'\"\\ $$ $(HOME) `id` *\n\tü 世界"
WITH_AND_WITHOUT_OUTPUT = pytest.mark.parametrize("output", [None, "text"])


def launch(script=None, output="text", **run):
    run = {field: [*map(escape, words)] for field, words in run.items()}
    return Driver({"name": "t", "run": {"script": script, "output": output, **run}}).launches[0]


def test_stdout_is_kept_and_both_streams_are_logged_with_nothing_of_ours(container):
    assert container.run(launch("echo out; echo err >&2")) == 0
    assert container.observation.stdout == b"out\n"
    assert sorted(container.log.split()) == [b"err", b"out"]
    assert list((container.folder / "scratch").iterdir()) == []


@WITH_AND_WITHOUT_OUTPUT
@pytest.mark.parametrize(("script", "code"), [("exit 7", 7), ("false; echo on", 1), ("kill -KILL $$", 137)])
def test_a_failure_keeps_its_code_and_reports_nothing(container, output, script, code):
    assert (container.run(launch(script, output)), container.message, container.log) == (code, "", b"")


def test_values_arrive_byte_for_byte(container):
    script = 'printf "%s|" "$@" "$VALUE"; cat'
    assert container.run(launch(script, args=[AWKWARD, ""]), stdin=b"in", VALUE=AWKWARD) == 0
    assert container.observation.stdout.decode() == f"{AWKWARD}||{AWKWARD}|in"
    assert container.run(launch(command=["printf", "%s|"], args=[AWKWARD])) == 0
    assert container.observation.stdout.decode() == f"{AWKWARD}|"


def test_a_script_runs_under_its_own_interpreter(container):
    script = f"#!{sys.executable} -S\nimport sys; print({AWKWARD!r}, sys.flags.no_site, sys.argv[1:])"
    assert container.run(launch(script, args=["a b"]), PYTHONUTF8="1") == 0
    assert container.observation.stdout.decode() == f"{AWKWARD} 1 ['a b']\n"
    assert container.run(launch("#!/bin/sh\nfalse\necho on")) == 0
    assert container.observation.stdout == b"on\n"


def test_a_missing_interpreter_is_named(container):
    container.run(launch("#!/no/python\npass", None))
    assert (container.observation.reason, "/no/python" in container.observation.message) == (Reason.CANNOT_START, True)


def test_the_program_has_no_descriptor_of_ours(container):
    assert container.run(launch("ls /proc/$$/fd; :")) == 0
    assert [int(number) for number in container.observation.stdout.split() if int(number) < 10] == [0, 1, 2]


def test_with_nowhere_to_write_only_an_output_is_refused(container):
    assert container.run(launch(":"), KUBELOOP_SCRATCH="/dev/null") == 125
    assert "can write to none of /dev/null" in container.observation.message
    assert (container.run(launch("echo ran", None), KUBELOOP_SCRATCH="/dev/null"), container.log) == (0, b"ran\n")


def test_a_program_that_empties_our_folder_does_no_harm(container):
    assert container.run(launch("seq 4000; rm -r scratch/.kubeloop*; seq 4001 9000")) == 0
    assert container.observation.stdout.split() == [b"%d" % number for number in range(1, 9001)]


@pytest.mark.parametrize("lines", [3000, 90_000], ids=["while it is logged live", "later"])
def test_a_full_disk_is_an_error_and_the_program_runs_to_its_end(container, lines):
    limited = ["prlimit", f"--fsize={lines * 2}"]
    assert container.run(launch(f"seq {lines}; echo end >&2"), prefix=limited) == 0
    assert (container.observation.stdout, "disk is full" in container.observation.message) == (None, True)
    assert b"end\n" in container.log


def test_output_of_any_size_and_content_comes_back_whole(container):
    random = Random(1)
    sizes = [0, 1, 256, 257, 2800, 3000, 11_999, 65_536, 65_537, *(random.randrange(100_000) for _ in range(2))]
    frame_like = b"\nkubeloop-frame " + b"0" * 16 + b" AAAA\n"
    for content in (*map(random.randbytes, sizes), frame_like * 50, b"\n" * 5000):
        assert container.run(launch("cat"), stdin=content) == 0
        assert container.observation.stdout == content, len(content)
        assert len(container.message) <= 4096


def test_the_largest_output_is_logged_once_and_stays_under_the_size_of_a_rotation(container):
    content = Random(1).randbytes(MAX_OUTPUT_BYTES)
    assert container.run(launch("cat"), stdin=content) == 0
    assert container.observation.stdout == content
    assert len(container.log) + 50 * container.log.count(b"\n") < 6 * 1024 * 1024
    assert b"more bytes of stdout are not logged" in container.log


def test_a_failure_logs_all_its_stdout(container):
    assert container.run(launch("seq 100000; exit 1")) == 1
    assert container.log.split() == [b"%d" % number for number in range(1, 100_001)]


@pytest.mark.parametrize("containers", [1, 5, 9, 30])
def test_an_output_survives_the_kubelet_sharing_out_the_termination_message(container, containers):
    for size in (256, 2000):
        content = Random(size).randbytes(size)
        container.run(launch("cat"), stdin=content)
        (container.folder / "message").write_text(container.message[: 12 * 1024 // containers])
        assert container.observation.stdout == content


@pytest.mark.parametrize("ending", ["", "\n"])
def test_stderr_may_land_between_any_two_lines_of_a_frame(container, ending):
    assert container.run(launch('seq 19000; printf %s "$LAST"'), LAST=f"last{ending}") == 0
    assert as_shown(container.log) == b"".join(b"%d\n" % number for number in range(1, 19001)) + b"last\n"
    lines, stdout = container.log.split(b"\n"), container.observation.stdout
    assert max(map(len, lines)) < 16384, "a runtime would split the line"
    mixed = b"noise\n".join(line + b"\n" for line in lines)
    assert frame_in(mixed, read_message(container.message, 0)).stdout == stdout
    assert as_shown(mixed).count(b"noise\n") == len(lines) - 1


@pytest.mark.parametrize("size", [100_001, 300_000])
def test_a_larger_output_is_refused_and_its_program_is_not_cut_short(container, monkeypatch, size):
    # Like the real limit, this is over the 64 KiB logged live.
    monkeypatch.setattr(runner, "MAX_OUTPUT_BYTES", 100_000)
    assert container.run(launch(f"head -c {size} /dev/zero && echo end >&2")) == 0
    assert (container.observation.reason, b"end\n" in container.log) == (Reason.LIMIT, True)
    assert int(container.message.split()[-1]) == size


def test_files_are_put_together_from_their_parts(container):
    for path, content in {"f-a b/0": "one", "f-a b/1": "two", "f-.item/0": "", "f-f-x/0": "x"}.items():
        (container.folder / "parts" / path).parent.mkdir(parents=True, exist_ok=True)
        (container.folder / "parts" / path).write_text(content)
    (files := container.folder / "files").mkdir()
    assert container.run(launch(":", None), parts="parts", KUBELOOP_FILES=files) == 0
    assert {file.name: file.read_text() for file in files.iterdir()} == {"a b": "onetwo", ".item": "", "f-x": "x"}


@WITH_AND_WITHOUT_OUTPUT
def test_sigterm_reaches_the_program_and_its_children(container, output):
    child = "trap 'echo child stops; exit' TERM; echo ready; while :; do sleep 0.05; done"
    script = "trap 'wait; echo parent stops; exit 9' TERM; sh -c \"$CHILD\" & wait"
    with container.started(launch(script, output), CHILD=child) as process:
        assert process.stdout.readline() == b"ready\n"
        process.terminate()
        assert container.finish(process) == 9
    assert [line for line in container.log.splitlines() if b"stops" in line] == [b"child stops", b"parent stops"]


@WITH_AND_WITHOUT_OUTPUT
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGQUIT])
def test_exit_code_0_after_the_stop_signal_is_no_success(container, output, number):
    script = 'trap "exit 0" TERM; echo half; while :; do sleep 0.05 || :; done'
    with container.started(launch(script, output)) as process:
        assert process.stdout.readline() == b"half\n"
        os.kill(process.pid, number)
        container.finish(process)
    assert container.observation.stage is Stage.LOST


@pytest.mark.parametrize("image", ["dash"], indirect=True)  # busybox finds its own tools without PATH.
def test_a_missing_tool_is_named_but_gzip_is_not_needed(container):
    (tools := container.folder / "bin").mkdir()
    (tools / "mkdir").symlink_to(shutil.which("mkdir"))
    assert container.run(launch(":"), PATH=tools) == 125
    assert "needs `mkfifo` in the image: set injectShell" in container.observation.message
    assert container.run(launch("exit 3", None), PATH=tools) == 3
    for name in ("mkfifo", "sleep", "cat", "wc", "base64", "sha256sum", "dd", "tee", "tail"):
        (tools / name).symlink_to(shutil.which(name))
    assert container.run(launch("cat"), stdin=bytes(9000), PATH=tools) == 0
    assert container.observation.stdout == bytes(9000)
