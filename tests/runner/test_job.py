"""wrapper.sh under real shells, started with the very command that a Job gets."""

import asyncio
import base64
import contextlib
import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from random import Random

import pytest
from kubeloop.cluster.wrapping import FRAME_LINES, InLog, read_frame, read_report, without_frames, wrapped

from kubeloop.api.names import Reason
from kubeloop.cluster import wrapping
from kubeloop.engine.facts import Stage
from kubeloop.language.expansion import escape, expand
from kubeloop.language.limits import MAX_OUTPUT_BYTES

ROOM = 2000
AWKWARD = "'\"\\ $$ $(HOME) `id` *\n\tü 世界 <%"


async def chunks_of(log, size=65536):
    for start in range(0, len(log), size):
        yield log[start : start + size]


def frame_in(log, expected):
    return asyncio.run(read_frame(chunks_of(log), expected))


def as_shown(log, size=65536):
    async def shown():
        return b"".join([chunk async for chunk in without_frames(chunks_of(log, size))])

    return asyncio.run(shown())


@dataclass
class Container:
    shell: str
    path: str
    folder: Path

    @contextlib.contextmanager
    def started(self, script=None, command=(), args=(), room=ROOM, parts="", **env):
        words = [expand(word, {}) for word in wrapped(self.shell, script, [*map(escape, command)], room, parts)]
        self.result.write_text("")
        env = {"PATH": self.path, "KUBELOOP_SCRATCH": self.folder, "KUBELOOP_RESULT": self.result} | env
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        # In a session of its own, since it signals its whole process group.
        with subprocess.Popen([*words, *args], env=env, cwd=self.folder, start_new_session=True, **pipes) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    @property
    def result(self):
        return self.folder / "result"

    def run(self, *args, stdin=b"", **options):
        with self.started(*args, **options) as process:
            self.log, _ = process.communicate(stdin)
        return process.returncode

    @property
    def seen(self):
        seen = read_report(self.result.read_text())
        # As the runtime stores them: a long line counts once for each 16 KiB.
        tail = b"".join(re.findall(rb"[^\n]{0,16384}\n?", self.log)[-FRAME_LINES:])
        return frame_in(tail, seen) if isinstance(seen, InLog) else seen


@pytest.fixture(scope="module", params=["dash", "bash", "busybox"])
def image(request, tmp_path_factory):
    """The shell, and the PATH. Under busybox, all the tools are its own."""
    if (program := shutil.which(request.param)) is None:
        pytest.skip(f"{request.param} is not installed")
    tools = tmp_path_factory.mktemp("bin")
    if request.param == "busybox":
        subprocess.run([program, "--install", "-s", tools], check=True)
        return str(tools / "sh"), str(tools)
    (tools / "sh").symlink_to(program)
    return str(tools / "sh"), os.environ["PATH"]


@pytest.fixture
def container(image, tmp_path):
    return Container(*image, tmp_path)


def test_stdout_is_kept_and_both_streams_are_logged(container):
    assert container.run("echo out; echo err >&2") == 0
    assert container.seen.stdout == b"out\n"
    assert sorted(container.log.split()) == [b"err", b"out"]


@pytest.mark.parametrize("room", [0, ROOM])
@pytest.mark.parametrize(("script", "code"), [("exit 7", 7), ("false; echo on", 1), ("kill -KILL $$", 137)])
def test_a_failure_keeps_its_code_and_reports_nothing(container, room, script, code):
    assert container.run(script, room=room) == code
    assert container.result.read_text() == ""


def test_values_arrive_byte_for_byte(container):
    assert container.run('printf "%s|" "$@" "$VALUE"; cat', args=[AWKWARD, ""], stdin=b"in", VALUE=AWKWARD) == 0
    assert container.seen.stdout.decode() == f"{AWKWARD}||{AWKWARD}|in"
    assert container.run(command=["printf", "%s|"], args=[AWKWARD]) == 0
    assert container.seen.stdout.decode() == f"{AWKWARD}|"


def test_a_script_runs_under_its_own_interpreter(container):
    script = f"#!{sys.executable} -S\nimport sys; print({AWKWARD!r}, sys.flags.no_site, sys.argv[1:])"
    assert container.run(script, args=["a b"], PYTHONUTF8="1") == 0
    assert container.seen.stdout.decode() == f"{AWKWARD} 1 ['a b']\n"
    assert container.run("#!/bin/sh\nfalse\necho on") == 0
    assert container.seen.stdout == b"on\n"


def test_a_missing_program_fails_as_in_a_shell(container):
    assert container.run(command=["no-such-program"]) == 127
    assert b"no-such-program" in container.log


def test_a_scratch_folder_that_cannot_be_written_is_named(container):
    assert container.run(":", KUBELOOP_SCRATCH="/dev/null") == 125
    assert b"cannot write to /dev/null" in container.log


def test_output_of_any_size_and_content_comes_back_whole(container):
    random = Random(1)
    sizes = [0, 1, ROOM, ROOM + 1, 11_999, 12_000, 12_001, *(random.randrange(100_000) for _ in range(3))]
    frame_like = b"\nkubeloop-frame " + b"0" * 16 + b" AAAA\n"
    for content in (*map(random.randbytes, sizes), frame_like * 50, b"\n" * 5000):
        assert container.run("cat", stdin=content) == 0
        assert container.seen.stdout == content, len(content)
        assert len(container.result.read_text()) < ROOM * 4 / 3 + 64


def test_the_largest_output_fits_the_lines_that_are_read(container):
    assert container.run(f"head -c {MAX_OUTPUT_BYTES} /dev/zero") == 0
    assert container.seen.stdout == bytes(MAX_OUTPUT_BYTES)


def test_an_output_survives_a_runtime_that_drops_what_its_pipes_hold_at_the_exit(container):
    assert container.run("seq 5000") == 0
    container.log = container.log[: -132 * 1024]
    assert container.seen.stdout.split() == [b"%d" % number for number in range(1, 5001)]


@pytest.mark.parametrize("ending", ["", "\n"])
def test_stderr_may_land_between_any_two_lines_of_a_frame(container, ending):
    assert container.run('seq 9000; printf %s "$LAST"', LAST=f"last{ending}") == 0
    assert as_shown(container.log) == b"".join(b"%d\n" % number for number in range(1, 9001)) + b"last\n"
    lines, stdout = container.log.split(b"\n"), container.seen.stdout
    assert max(map(len, lines)) < 16384, "a runtime would split the line"
    mixed = b"1234\n".join(line + b"\n" for line in lines)
    assert frame_in(mixed, read_report(container.result.read_text())).stdout == stdout
    assert as_shown(mixed).count(b"1234\n") == len(lines)  # one of them is from seq


@pytest.mark.parametrize("size", [5001, 300_000])
def test_a_larger_output_is_refused_and_its_program_is_not_cut_short(container, monkeypatch, size):
    monkeypatch.setattr(wrapping, "MAX_OUTPUT_BYTES", 5000)
    assert container.run(f"head -c {size} /dev/zero") == 0
    assert (container.seen.reason, len(container.log)) == (Reason.LIMIT, size)
    # A `head` that reads ahead hides a block from the count.
    assert size - 8192 < int(container.result.read_text().split()[-1]) <= size


def test_files_are_put_together_from_their_parts(container):
    for path, content in {"f-a b/0": "one", "f-a b/1": "two", "f-.item/0": "", "f-f-x/0": "x"}.items():
        (container.folder / "parts" / path).parent.mkdir(parents=True, exist_ok=True)
        (container.folder / "parts" / path).write_text(content)
    (files := container.folder / "files").mkdir()
    assert container.run(":", parts="parts", room=0, KUBELOOP_FILES=files) == 0
    assert {file.name: file.read_text() for file in files.iterdir()} == {"a b": "onetwo", ".item": "", "f-x": "x"}


@pytest.mark.parametrize("room", [0, ROOM])
def test_sigterm_reaches_the_program_and_its_children(container, room):
    child = "trap 'echo child stops; exit' TERM; echo ready; while :; do sleep 0.05; done"
    script = "trap 'wait; echo parent stops; exit 9' TERM; sh -c \"$CHILD\" & wait"
    with container.started(script, room=room, CHILD=child) as process:
        assert process.stdout.readline() == b"ready\n"
        process.terminate()
        log, _ = process.communicate(timeout=20)
        assert process.returncode in (9, 143)  # the shell may reap the program before the wrapper asks again
    assert [line for line in log.splitlines() if b"stops" in line] == [b"child stops", b"parent stops"]


@pytest.mark.parametrize("room", [0, ROOM])
def test_exit_code_0_after_sigterm_is_no_success(container, room):
    with container.started('trap "exit 0" TERM; echo half; while :; do sleep 0.05 || :; done', room=room) as process:
        assert process.stdout.readline() == b"half\n"
        process.terminate()
        container.log, _ = process.communicate(timeout=20)
    assert process.returncode == 143 or container.seen.stage is Stage.LOST


def test_a_program_that_signals_its_own_group_still_succeeds(container):
    assert container.run("trap : TERM; kill 0; echo whole") == 0
    assert container.seen.stdout == b"whole\n"


@pytest.mark.parametrize("image", ["dash"], indirect=True)  # busybox finds its own tools whatever the PATH
def test_a_missing_tool_is_named(container):
    (container.folder / "mkdir").symlink_to(shutil.which("mkdir"))
    assert container.run(":", PATH=container.folder) == 125
    assert b"needs mkfifo. If the image lacks basic tools, set injectShell" in container.log


@pytest.mark.parametrize("image", ["dash", "bash"], indirect=True)
def test_a_process_left_holding_stdout_does_not_hang_the_step(container):
    # With a shorter `sleep`, to spare the test most of the two seconds that such a process is given.
    (container.folder / "sleep").write_text(f"#!/bin/sh\nexec {shutil.which('sleep')} 0.4\n")
    (container.folder / "sleep").chmod(0o755)
    assert container.run("echo done; tail -f /dev/null &", PATH=f"{container.folder}:{container.path}") == 0
    assert container.seen.stdout == b"done\n"


def frame_of(content):
    text, checksum = base64.b64encode(content), hashlib.sha256(content).hexdigest()
    pieces = [b"", *(text[start : start + 16] for start in range(0, len(text), 16)), b"\r\r"]
    return [b"kubeloop-frame %s %s" % (checksum[:16].encode(), each) for each in pieces], InLog(len(content), checksum)


@pytest.mark.parametrize("seed", range(5))
def test_a_frame_gives_its_content_or_an_error_whatever_befalls_the_log(seed):
    random, whole = Random(seed), 0
    for _ in range(300):
        content = random.randbytes(random.randrange(1, 100))
        lines, expected = frame_of(content)
        noise = random.choice((b"", b"AAAA", b"a warning!", b"\xff", lines[0], lines[-1], random.choice(lines)))
        at = random.randrange(len(lines))
        befallen = random.choice(
            (lines[at:], lines[:at], [*lines[:at], noise, *lines[at:]], [*lines[:at], noise, *lines[at + 1 :]])
        )
        seen = frame_in(b"\n".join([b"before", *befallen, b"after!"]), expected)
        assert (seen.stdout, seen.reason) in ((content, ""), (None, Reason.OUTPUT_LOST))
        whole += seen.stdout is not None
        for ending in (b"\n", b"\r\n"):
            assert frame_in(ending.join([b"AAAA", *lines[:2], b"a warning!", *lines[2:]]), expected).stdout == content
    assert 0 < whole < 300


def test_a_report_that_is_cut_anywhere_is_never_taken_for_a_shorter_output():
    report = f"kubeloop-output here 30 {base64.b64encode(bytes(range(30))).decode()}\n"
    assert read_report(report).stdout == bytes(range(30))
    assert {read_report(report[:length]).stdout for length in range(len(report))} == {None}


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_logs_are_shown_without_frames_however_they_are_cut(size):
    log = b"one\nopen" + b"\n".join([*frame_of(b"x" * 50)[0], b"kubeloop-frame is a word", b"two"])
    assert as_shown(log, size) == b"one\nopen\nkubeloop-frame is a word\ntwo\n"
