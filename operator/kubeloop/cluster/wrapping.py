"""The operator's side of wrapper.sh: the command that starts it, and the output that it hands back."""

import hashlib
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from kubeloop.engine.facts import Observation, Report, Stage
from kubeloop.language.expansion import escape
from kubeloop.language.limits import MAX_OUTPUT_BYTES
from kubeloop.runtime.scripts import from_base64, interpreter_of, output_lost, output_too_large
from kubeloop.runtime.selection import lines_of

FRAME_LINES = MAX_OUTPUT_BYTES * 4 // 3 // 16000 + 50

_REPORT = re.compile(r"kubeloop-output (here|log|over) ([0-9]{1,18})(?: (\S*))?\n")
_PACK_END = re.compile(r"kubeloop-pack ([0-9]{1,18}) ([0-9]{1,18})\n")
_FRAME_LINE = re.compile(rb"kubeloop-frame ([0-9a-f]{16}) ([A-Za-z0-9+/=]*)\r*$")


@dataclass(frozen=True)
class InLog:
    """An output too large for the termination message."""

    size: int
    checksum: str


@cache
def shell_source(name: str) -> str:
    """After flush.sh, which it calls. Without comments and indentation, since it travels in every Job and Pod."""
    text = "".join(files("kubeloop.cluster").joinpath(each).read_text() for each in ("flush.sh", name))
    lines = (line.strip() for line in text.splitlines())
    return "\n".join(line for line in lines if line and not line.startswith("#"))


def room_for_output(containers: int) -> int:
    """The kubelet silently cuts a termination message at 4 KiB, and at 12 KiB over all of a pod's containers."""
    # Admission may inject sidecars that we never see in the manifest.
    return max(1, (min(4096, 12 * 1024 // (containers + 3)) - 64) * 3 // 4)


def wrapped(shell: str, script: str | None, command: list[str], room: int, parts: str) -> list[str]:
    """A container's `command`. `command` is already as the kubelet reads it; the script is escaped here."""
    start = [shell, "-c", escape(shell_source("wrapper.sh")), shell, str(room), str(MAX_OUTPUT_BYTES), parts]
    if script is None:
        return [*start, "", *command]
    if interpreter := interpreter_of(script):
        program = shell if interpreter[0] == "/bin/sh" else interpreter[0]
        return [*start, *map(escape, (script, program, interpreter[1]))]
    return [*start, "", shell, "-e", "-c", escape(script), "script"]


def read_report(message: str) -> Observation | InLog:
    """For a program that succeeded. Without a report it has no stdout, which matters only if one was wanted."""
    if message == "kubeloop-stopped\n":
        return Observation(Stage.LOST, "its node told it to stop, so its exit code 0 is no success")
    if not message.startswith("kubeloop-output "):
        return Observation(Stage.ENDED, exit_code=0)
    if report := _REPORT.fullmatch(message):
        kind, size, rest = report[1], int(report[2]), report[3] or ""
        if kind == "over":
            return output_too_large(size)
        if kind == "log":
            return InLog(size, rest)
        if (stdout := from_base64(rest.encode())) is not None and len(stdout) == size:
            return Observation(Stage.ENDED, exit_code=0, stdout=stdout)
    return output_lost("the kubelet cut its termination message")


def read_pack_end(message: str) -> tuple[Report, ...]:
    end = _PACK_END.fullmatch(message)
    return (Report(int(end[1]), 0, int(end[2])),) if end else ()


async def read_frame(chunks: AsyncIterator[bytes], expected: InLog) -> Observation:
    mark, pieces = expected.checksum[:16].encode(), []
    async for lines in lines_of(chunks):
        pieces += [found[2] for found in map(_FRAME_LINE.search, lines) if found and found[1] == mark]
    stdout = from_base64(b"".join(pieces)) or b""
    if len(stdout) == expected.size and hashlib.sha256(stdout).hexdigest() == expected.checksum:
        return Observation(Stage.ENDED, exit_code=0, stdout=stdout)
    return output_lost("the kubelet rotated its log, or something else wrote into it. Print less beside the output")


async def without_frames(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    async for lines in lines_of(chunks):
        shown = []
        for line in lines:
            found = _FRAME_LINE.search(line)
            if found is None or found.start():  # the program's own line may lack its newline
                shown.append(line[: found.start() if found else None] + b"\n")
        yield b"".join(shown)
