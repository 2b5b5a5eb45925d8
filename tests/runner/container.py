"""A stand-in for a container. It runs the exact command that a Job gets, and reads the result as the operator does."""

import asyncio
import contextlib
import os
import re
import signal
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

from kubeloop.cluster.jobs.pack_builder import build_pack
from kubeloop.cluster.jobs.result_codec import InLog, read_frame, read_message, without_frames
from kubeloop.cluster.runner import job_command, pack_command
from kubeloop.engine.facts import Observation, Replies, Stage
from kubeloop.engine.launches import ITEMS_FILE
from kubeloop.expressions.kubelet_expansion import expand
from kubeloop.programs.pack_log import PackLog
from kubeloop.programs.worker_log import WorkerLog


async def chunks_of(log, size=65536):
    for start in range(0, len(log), size):
        yield log[start : start + size]


def frame_in(log, expected):
    return asyncio.run(read_frame(chunks_of(log), expected))


def as_shown(log, size=65536):
    """The log as `kubeloop logs` shows it, when it arrives in chunks of `size` bytes."""

    async def shown():
        return b"".join([chunk async for chunk in without_frames(chunks_of(log, size))])

    return asyncio.run(shown())


def reports_in(job, log):
    return [report for _, report in map(PackLog(job).read, log.split(b"\n")) if report]


@dataclass
class Container:
    shell: str
    path: str
    folder: Path
    log: bytes = b""
    code: int | None = None
    working_folder: Path | None = None

    @property
    def message(self):
        return (self.folder / "message").read_text()

    @contextlib.contextmanager
    def started(self, launch, parts="", prefix=(), **env):
        (scratch := self.folder / "scratch").mkdir(parents=True, exist_ok=True)
        (self.folder / "message").write_text("")
        container, variables = launch.container, launch.variables
        if launch.pack is None:
            if launch.is_worker:
                (self.folder / ITEMS_FILE).write_bytes(launch.files[ITEMS_FILE])
                variables = variables | {"KUBELOOP_FILES": self.folder}
            words = [*job_command(launch, self.shell, parts), *container.get("args", ())]
        else:
            built_pack = build_pack(launch, launch.pack, self.shell, str(scratch))
            (items := self.folder / "items").mkdir(exist_ok=True)
            for name, content in built_pack.files.items():
                (items / name).write_bytes(content)
            words = pack_command(launch, self.shell, str(items), str(scratch))
            container, variables = built_pack.container, built_pack.variables
        own = {entry["name"]: expand(entry["value"], {}) for entry in container.get("env", ())}
        ours = {"PATH": self.path, "KUBELOOP_SCRATCH": scratch, "KUBELOOP_RESULT": self.folder / "message"}
        with subprocess.Popen(
            [*prefix, *(expand(word, {}) for word in words)],
            env=ours | variables | own | env,
            cwd=self.working_folder or self.folder,
            start_new_session=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def finish(self, process, stdin=b""):
        """Waits for the exit. Reading to the end of the pipe also proves that no process still holds the pipe open."""
        self.log, _ = process.communicate(stdin, timeout=100)
        self.code = process.returncode
        return self.code

    def run(self, launch, stdin=b"", **options):
        with self.started(launch, **options) as process:
            return self.finish(process, stdin)

    @property
    def observation(self):
        observation = read_message(self.message, self.code) or Observation(Stage.ENDED, exit_code=self.code)
        if not isinstance(observation, InLog):
            return observation
        # Take the last lines as a container runtime counts them: a long line counts once for each 16 KiB.
        return frame_in(
            b"".join(re.findall(rb"[^\n]{0,16384}\n?", self.log[-8_000_000:])[-observation.lines :]), observation
        )

    def worker_observation(self, job):
        log, observation = WorkerLog(job), self.observation
        pieces = tuple(filter(None, map(log.read, self.log.split(b"\n")[:-1])))
        replies = replace(observation.replies or Replies(), pieces=pieces)
        return replace(observation, replies=replies, last_lines=log.last_lines(), pod="pod")

    def pack_observation(self, job):
        """The Observation of a pack, with the reports from its log. The reports in its result fill any gaps."""
        observation = self.observation
        reports = {each.key: each for each in (*reports_in(job, observation.stdout or b""), *reports_in(job, self.log))}
        return replace(observation, reports=tuple(reports[key] for key in sorted(reports)), pod="pod")
