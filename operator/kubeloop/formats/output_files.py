"""Implements `run.outputs`: where a program's output files may be, and how their contents become the step's output.

The files are returned joined into one byte string. Each is its size, a newline and its content, or else one line that
says why the file is absent.
"""

import posixpath
from collections.abc import Iterable, Mapping
from typing import Any

from kubeloop.api.run import DATA_FOLDER, OutputFile
from kubeloop.errors import InputError
from kubeloop.formats.lists import read_output
from kubeloop.limits import MAX_OUTPUT_BYTES, MIB

OUTPUT_FOLDER = "/out"
WORKSPACE_FOLDER = "/workspace"
NEEDS_A_VOLUME = (
    "an image's own entrypoint runs without kubeloop, which can then read files only from a volume: "
    f"write it under {OUTPUT_FOLDER}, which kubeloop mounts, or into the workspace or one of volumeMounts"
)

_ABSENT = {
    b"missing": "the program did not write it. If that is in order, set `optional: true`",
    b"irregular": "it is a folder or a device, and an output is one file",
    b"link": "it is a link to a file that kubeloop cannot reach: copy the file there",
    b"unreadable": "kubeloop may not read it: make it readable by all, or set securityContext.runAsUser",
}


class OutputTooLarge(InputError):
    pass


def is_under(path: str, folder: str) -> bool:
    return f"{posixpath.normpath(path)}/".startswith(f"{posixpath.normpath(folder).rstrip('/')}/")


def mounted_folders(container: Mapping[str, Any]) -> list[str]:
    return [str(mount.get("mountPath", "")) for mount in container.get("volumeMounts") or ()]


def is_in_a_volume(path: str, container: Mapping[str, Any], *, has_workspace: bool) -> bool:
    """Whether the path is in a volume, so that a sidecar could read the file."""
    folders = [OUTPUT_FOLDER, DATA_FOLDER, *mounted_folders(container), *[WORKSPACE_FOLDER] * has_workspace]
    return any(is_under(absolute(path, container), folder) for folder in folders)


def absolute(path: str, container: Mapping[str, Any]) -> str:
    """The path joined to the container's workingDir. It stays relative if only the image sets the working directory."""
    return posixpath.join(container.get("workingDir") or "", path)


def check_path(path: str) -> None:
    if not path or "\0" in path or path.endswith("/") or len(path.encode()) > 4095:
        raise InputError(f"{path[:100]!r} is not the path of a file")


def join_files(contents: Iterable[bytes | str]) -> bytes:
    """Joins the files for `read_files`. An entry that is a `str` says why that file is absent."""
    return b"".join(
        f"{each}\n".encode() if isinstance(each, str) else b"%d\n%s" % (len(each), each) for each in contents
    )


def read_files(joined: bytes, outputs: Mapping[str, OutputFile], paths: Mapping[str, str]) -> dict[str, Any]:
    """Parses the joined files into a map by output name. `paths` must be in the order in which they were joined."""
    values: dict[str, Any] = {}
    at = 0
    for name, path in paths.items():
        output, where = outputs[name], f"its output {name} ({path})"
        end = joined.find(b"\n", at)
        heading, at = joined[at:end].strip(), end + 1
        if heading.startswith(b"over "):
            size, limit = int(heading[5:]), MAX_OUTPUT_BYTES // MIB
            raise OutputTooLarge(
                f"{where} brings its files to {size:,} bytes, and the limit is {limit} MiB: "
                "keep large data in the `workspace`"
            )
        if heading == b"missing" and output.optional:
            values[name] = None
        elif heading in _ABSENT:
            raise InputError(f"{where} cannot be read: {_ABSENT[heading]}")
        elif end < 0 or not heading.isdigit():
            break
        else:
            content, at = joined[at : at + int(heading)], at + int(heading)
            try:
                values[name] = read_output(content, output.format, "the file must hold one JSON value")
            except InputError as error:
                raise InputError(f"{where} cannot be read as {output.format}: {error}") from None
    if at != len(joined) or len(values) != len(paths):
        raise InputError(f"one of its files changed while it was read ({', '.join(paths.values())})")
    return values
