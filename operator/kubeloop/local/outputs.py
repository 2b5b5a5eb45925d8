"""`run.outputs` on this machine, where steps share one file system and nothing can be mounted."""

import os
import re
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from kubeloop.engine.actions import Launch
from kubeloop.formats.output_files import OUTPUT_FOLDER, absolute, is_under, join_files
from kubeloop.limits import MAX_OUTPUT_BYTES

_OUTPUT_FOLDER_IN_TEXT = re.compile(rf"(?:(?<![\w./~}})-])|(?<=\s-\w)|(?<=^-\w)){OUTPUT_FOLDER}(?![\w.-])")

_Version = tuple[int, int, int] | None


@dataclass(frozen=True)
class Claim:
    """The files that one running step will write."""

    paths: list[Path]
    private_folder: Path | None
    versions_before: dict[Path, _Version]  # as they were before it started, for those that no new container would have


def with_private_folder(launch: Launch) -> tuple[Launch, Path | None]:
    """Each step gets a temporary folder for /out, and its script, arguments and variables name that one instead."""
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
    def __init__(self) -> None:
        self._claims: dict[str, Claim] = {}
        self._collected: dict[Path, _Version] = {}

    def __contains__(self, job: str) -> bool:
        return job in self._claims

    def busy_path(self, paths: list[Path]) -> Path | None:
        """One that a running step will write too. They take turns, or each could get the other's result."""
        return next((path for claim in self._claims.values() for path in claim.paths if path in paths), None)

    def claim(self, job: str, paths: list[Path], private_folder: Path | None, workspace: Path | None) -> None:
        versions_before: dict[Path, _Version] = {}
        self._claims[job] = Claim(paths, private_folder, versions_before)
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            if workspace is None or not path.is_relative_to(workspace):
                # Only what an earlier step has written is removed. Any other file is the user's.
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
