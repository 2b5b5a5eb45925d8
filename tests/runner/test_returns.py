"""The runner's result is read whole or not at all, however the log or the termination message is damaged."""

import base64
import gzip
import hashlib
from random import Random

import pytest

from kubeloop.api.constants import Reason
from kubeloop.cluster.jobs.result_codec import InLog, read_message
from tests.runner.container import as_shown, frame_in


def frame_of(content):
    text, checksum = base64.b64encode(content), hashlib.sha256(content).hexdigest()
    pieces = [b"", *(text[start : start + 16] for start in range(0, len(text), 16)), b"\r\r"]
    return [b"kubeloop-frame %s %s" % (checksum[:16].encode(), each) for each in pieces], InLog(len(content), checksum)


@pytest.mark.parametrize("seed", range(5))
def test_a_frame_gives_its_content_or_an_error_whatever_happens_to_the_log(seed):
    random, whole = Random(seed), 0
    for _ in range(300):
        content = random.randbytes(random.randrange(1, 100))
        lines, expected = frame_of(content)
        noise = random.choice((b"", b"AAAA", b"a warning!", b"\xff", lines[0], lines[-1], random.choice(lines)))
        at = random.randrange(len(lines))
        damaged = random.choice(
            (lines[at:], lines[:at], [*lines[:at], noise, *lines[at:]], [*lines[:at], noise, *lines[at + 1 :]])
        )
        observation = frame_in(b"\n".join([b"before", *damaged, b"after!"]), expected)
        assert (observation.stdout, observation.reason) in ((content, ""), (None, Reason.OUTPUT_LOST))
        whole += observation.stdout is not None
        for ending in (b"\n", b"\r\n"):
            assert frame_in(ending.join([b"AAAA", *lines[:2], b"a warning!", *lines[2:]]), expected).stdout == content
    assert 0 < whole < 300


CONTENT = bytes(range(30))
SUM = hashlib.sha256(CONTENT).hexdigest()


@pytest.mark.parametrize(
    "words",
    [
        f"here 30 {base64.b64encode(CONTENT).decode()}",
        f"log 30 {SUM} {base64.b64encode(CONTENT).decode()}",
        f"gzip 30 {SUM} {base64.b64encode(gzip.compress(CONTENT, mtime=0)).decode()}",
    ],
    ids=lambda words: words.split()[0],
)
def test_a_message_that_is_cut_anywhere_is_never_taken_for_a_shorter_output(words):
    message = f"kubeloop-output {words}\n"
    assert read_message(message, 0).stdout == CONTENT
    cut = {getattr(read_message(message[:length], 0), "stdout", None) for length in range(len(message))}
    assert cut <= {None, CONTENT}


def test_the_messages_of_jobs_that_an_earlier_release_started_are_read():
    assert read_message(f"kubeloop-output log 30 {SUM}\n", 0) == InLog(30, SUM)
    assert read_message("kubeloop-output over 5000000\n", 0).reason == Reason.LIMIT
    assert read_message("kubeloop-pack 4 1\n", 1).reports[0].index == 4


def test_a_small_frame_cannot_unpack_into_a_large_output():
    bomb = bytes(50_000_000)
    expected = InLog(len(bomb), hashlib.sha256(bomb).hexdigest(), is_compressed=True)
    assert expected.with_result(base64.b64encode(gzip.compress(bomb, 1))) is None


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_logs_are_shown_without_frames_however_they_are_cut(size):
    log = b"one\nopen" + b"\n".join([*frame_of(b"x" * 50)[0], b"kubeloop-frame is a word", b"two"])
    assert as_shown(log, size) == b"one\nopen\nkubeloop-frame is a word\ntwo\n"
