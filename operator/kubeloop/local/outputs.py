"""Collects the files of `run.outputs` for local programs, which share one file system and have no mounts."""

import os
import re
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from kubeloop.engine.actions import Launch
from kubeloop.formats.output_files import OUTPUT_FOLDER, absolute, is_under, join_files
from kubeloop.limits import MAX_OUTPUT_BYTES

# Matches /out at the start of a path, as in `>/out/a` or `-o/out/a`, but not in `/tmp/out` or `/output`.
_OUTPUT_FOLDER_IN_TEXT = re.compile(rf"(?:(?<![\w./~}})-])|(?<=\s-\w)|(?<=^-\w)){OUTPUT_FOLDER}(?![\w.-])")

_Version = tuple[int, int, int] | None  # A file's inode, mtime and size. None means that it does not exist.


@dataclass(frozen=True)
class Claim:
    """The files that one running step will write."""

    paths: list[Path]
    private_folder: Path | None
    # The files as they were before the step started, so that an old file is not taken for its output. Files in the
    # workspace are left out, because a container would find those too.
    versions_before: dict[Path, _Version]


def with_private_folder(launch: Launch) -> tuple[Launch, Path | None]:
    """Gives a step with outputs under /out its own temporary folder. Returns the changed launch and that folder.

    The folder's path replaces /out in the script, arguments, variables, working directory and output paths.
    """
    if not any(is_under(absolute(path, launch.container), OUTPUT_FOLDER) for path in launch.output_paths):
        return launch, None
    folder = tempfile.mkdtemp(prefix="kubeloop-out-")

    def moved(text: str) -> str:
        return _OUTPUT_FOLDER_IN_TEXT.sub(lambda _: folder, text)

    container = dict(launch.container)
    container |= {field: [*map(moved, container[field])] for field in ("command", "args") if field in container}
    container["env"] = [
        entry | {"value": moved(entry["value"])} if "value" in entry else entry for entry in container.get("env", ())
    ]
    if "workingDir" in container:
        container["workingDir"] = moved(container["workingDir"])
    script, paths = launch.script and moved(launch.script), tuple(map(moved, launch.output_paths))
    return replace(launch, container=container, script=script, output_paths=paths), Path(folder)


class OutputFiles:
    """Tracks which running step will write which output files."""

    def __init__(self) -> None:
        self._claims: dict[str, Claim] = {}
        self._collected: dict[Path, _Version] = {}

    def __contains__(self, job: str) -> bool:
        return job in self._claims

    def busy_path(self, paths: list[Path]) -> Path | None:
        """One of `paths` that a running step will also write. Such steps take turns, or their results could mix."""
        return next((path for claim in self._claims.values() for path in claim.paths if path in paths), None)

    def claim(self, job: str, paths: list[Path], private_folder: Path | None, workspace: Path | None) -> None:
        """Reserves the paths for a step that is about to start."""
        versions_before: dict[Path, _Version] = {}
        self._claims[job] = Claim(paths, private_folder, versions_before)
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            if workspace is None or not path.is_relative_to(workspace):
                # Remove only a file that an earlier step wrote. Any other file belongs to the user.
                if (version := self._collected.pop(path, None)) is not None and version == _version(path):
                    path.unlink()
                versions_before[path] = _version(path)

    def collect(self, job: str) -> bytes | None:
        """Ends the claim, and returns the files if the step has any."""
        if (claim := self._claims.pop(job, None)) is None:
            return None
        contents: list[bytes | str] = []
        total = 0
        for path in claim.paths:
            version = _version(path)
            if version is None or version == claim.versions_before.get(path):
                contents.append("link" if version is None and path.is_symlink() else "missing")
                continue
            if claim.private_folder is None or not path.is_relative_to(claim.private_folder):
                self._collected[path] = version
            total += version[2] * path.is_file()
            contents.append(f"over {total}" if total > MAX_OUTPUT_BYTES else _read(path))
        if claim.private_folder is not None:
            shutil.rmtree(claim.private_folder, ignore_errors=True)
        return join_files(contents)


def _read(path: Path) -> bytes | str:
    """The file's content, or the word with which the runner says why there is none."""
    try:
        return path.read_bytes() if path.is_file() else "irregular"
    except OSError:
        return "unreadable"


def _version(path: Path) -> _Version:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size
