"""Decodes the result that runner/results.sh returns.

A small result is in the termination message. A larger result is in the log as a frame: lines of base64, each marked
with the start of the result's checksum.
"""

import hashlib
import re
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace

from kubeloop.client.log_selection import lines_of
from kubeloop.cluster.jobs.pod_builder import MAIN
from kubeloop.engine.facts import Observation, PackReport, Replies, Stage
from kubeloop.limits import MAX_OUTPUT_BYTES
from kubeloop.programs.failures import FRAME_LINE, OUTPUT_CUT_WARNING, from_base64, output_lost, runner_error

_MESSAGE = re.compile(
    r"(?:kubeloop-(?:pack|worker) ([0-9]{1,18}) ([0-9]{1,18})\n)?(kubeloop-cut\n)?(kubeloop-output .*)?", re.S
)
_HERE = re.compile(r"kubeloop-output here ([0-9]{1,18}) (\S*)\n")
_IN_LOG = re.compile(r"kubeloop-output (log|gzip) ([0-9]{1,18}) ([0-9a-f]{64})(.*)", re.S)
_ERROR = re.compile(r"kubeloop-(?:error|output(?= over)) (.*)\n", re.S)


@dataclass(frozen=True)
class InLog:
    """Stands in for the Observation of a container that has ended, until its result has been read from the log."""

    size: int
    checksum: str
    is_compressed: bool = False
    ended: Observation = Observation(Stage.ENDED, exit_code=0)  # noqa: RUF009  # This lacks only the result.
    container: str = MAIN

    @property
    def lines(self) -> int:
        """How many lines at the end of the log hold the frame, at most, unless other lines have landed inside it."""
        return self.size * 4 // 3 // 16000 + 50

    def with_result(self, encoded: bytes) -> Observation | None:
        """The Observation with the decoded result, or None if `encoded` does not match the checksum."""
        result = from_base64(encoded) or b""
        if self.is_compressed:
            try:
                result = zlib.decompressobj(wbits=31).decompress(result, min(self.size, 3 * MAX_OUTPUT_BYTES) + 1)
            except zlib.error:
                return None
        return replace(self.ended, stdout=result) if hashlib.sha256(result).hexdigest() == self.checksum else None

    def lost(self, why: str) -> Observation:
        """The Observation for a result that cannot be read.

        A pack keeps its final report, and the engine works out which of its items lack a result.
        """
        return self.ended if self.ended.reports or self.ended.replies else output_lost(why)


def read_message(message: str, exit_code: int) -> Observation | InLog | None:
    """Decodes a termination message. Returns None if the runner did not write the message."""
    if message == "kubeloop-stopped\n":
        return Observation(Stage.LOST, "its node told it to stop, so its exit code 0 is no success")
    if error := _ERROR.fullmatch(message):
        return runner_error(error[1], exit_code)
    found = _MESSAGE.fullmatch(message)
    if not (message and found and (found[1] or exit_code == 0)):
        return None
    ended = Observation(Stage.ENDED, exit_code=exit_code, warning=OUTPUT_CUT_WARNING if found[3] else "")
    if message.startswith("kubeloop-worker"):  # The numbers are the bytes that it wrote and the bytes that it read.
        ended = replace(ended, replies=Replies(size=int(found[1]), read_nothing=found[2] == "0"))
    elif found[1]:
        ended = replace(ended, reports=(PackReport(int(found[1]), 0, int(found[2])),))
    if found[4] is None:
        return ended
    if logged := _IN_LOG.fullmatch(found[4]):
        expected = InLog(int(logged[2]), logged[3], logged[1] == "gzip", ended)
        return expected.with_result(logged[4].strip().encode()) or expected
    here = _HERE.fullmatch(found[4])
    if here and (result := from_base64(here[2].encode())) is not None and len(result) == int(here[1]):
        return replace(ended, stdout=result)
    return ended if found[1] else output_lost("the kubelet cut its termination message")


async def read_frame(chunks: AsyncIterator[bytes], expected: InLog) -> Observation:
    mark, pieces = expected.checksum[:16].encode(), []
    async for lines in lines_of(chunks):
        pieces += [found[2] for found in map(FRAME_LINE.search, lines) if found and found[1] == mark]
    return expected.with_result(b"".join(pieces)) or expected.lost("the kubelet rotated its log as it was written")


async def without_frames(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """The log as users see it, with the lines of frames removed."""
    async for lines in lines_of(chunks):
        shown = []
        for line in lines:
            found = FRAME_LINE.search(line)
            if found is None or found.start():  # A frame starts in mid-line if the program left out a newline.
                shown.append(line[: found.start() if found else None] + b"\n")
        yield b"".join(shown)
