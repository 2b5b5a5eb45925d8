"""The ways in which a program can end without a result. Jobs, packs and local processes share these messages."""

import base64
import binascii
import re

from kubeloop.api.constants import Reason
from kubeloop.engine.facts import Observation, Stage
from kubeloop.formats.display import printable
from kubeloop.limits import MAX_OUTPUT_BYTES, MIB

# One line of a result that the runner returns through the log: the start of its checksum, and some base64. For a
# worker's replies, the end of the Job's name and an offset take the place of the checksum.
FRAME_LINE = re.compile(rb"kubeloop-frame ([0-9a-f]{16}|[0-9a-f]{12}-[0-9a-z]{1,18}) ([A-Za-z0-9+/=]*)\r*$")

TAIL_LINES, TAIL_WIDTH = 20, 2000  # How much of a log's end is kept, in case the program fails.
LEFTOVER_SECONDS = 2.0  # How long a program's leftover processes may go on writing after it has exited.
OUTPUT_CUT_WARNING = (
    f"a process that it left behind could still write {LEFTOVER_SECONDS:.0f} s after its exit, and was killed, so the "
    "output may be cut short: `wait` for that process, or stop it"
)

_CANNOT_START = {
    "command": "there is no program {}, or it is not executable",
    "tool": "kubeloop needs `{}` in the image: set injectShell: true",
    "scratch": "kubeloop can write to none of {}: mount an emptyDir at /tmp",
    "files": "its script or its files cannot be written: the disk may be full",
}
_HELD = "a process that it left behind holds stdout and cannot be killed: start that process with >/dev/null"
_FULL = "its output cannot be kept, since the disk is full: a step needs a few MiB free for it"


def runner_error(words: str, exit_code: int | None) -> Observation:
    """The Observation for an error that the runner reports. `words` is the error's kind, a space, and its detail."""
    kind, _, detail = words.partition(" ")
    if kind == "over":
        return output_too_large(int(detail) if detail.isdigit() else None)
    if kind in _CANNOT_START:
        why = f"cannot start: {_CANNOT_START[kind].format(detail)}"
        return Observation(Stage.ENDED, why, Reason.CANNOT_START, exit_code)
    if kind == "transfer":
        return Observation(Stage.ENDED, printable(detail.strip()), Reason.TRANSFER_FAILED)
    if kind == "held":
        return Observation(Stage.ENDED, _HELD, Reason.INVALID_OUTPUT, exit_code)
    return Observation(Stage.ENDED, _FULL if kind == "full" else words, Reason.LIMIT, exit_code)


def output_too_large(size: int | None) -> Observation:
    """The Observation for an output over the limit. `size` may be None, since a pack stops counting at the limit."""
    shown = "too large"
    if size is not None:
        shown = f"{size / MIB:.1f} MiB" if size > MAX_OUTPUT_BYTES + MIB / 10 else f"{size:,} bytes"
    message = (
        f"its output is {shown}, and the limit is {MAX_OUTPUT_BYTES // MIB} MiB: "
        "write large data to the `workspace` and print its path"
    )
    return Observation(Stage.ENDED, message, Reason.LIMIT, exit_code=0)


def output_lost(why: str) -> Observation:
    return Observation(Stage.ENDED, f"it succeeded, but its output is lost: {why}", Reason.OUTPUT_LOST, exit_code=0)


def from_base64(text: bytes) -> bytes | None:
    try:
        return base64.b64decode(text, validate=True)
    except binascii.Error:
        return None
