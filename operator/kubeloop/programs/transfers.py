"""Writes a Launch's transfers as calls of the functions in transfer.sh, which both backends and the CLI run."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from shlex import join, quote

from kubeloop.engine.actions import LIST_FILE, Download, Listing, Transfers, Upload
from kubeloop.engine.facts import Blocker, Observation
from kubeloop.formats.display import printable
from kubeloop.formats.urls import as_folder, is_folder, is_web, parse_url, shown
from kubeloop.limits import MAX_OUTPUT_BYTES
from kubeloop.programs.scripts import shell_source

_WAITING, _BUSY = "trying again:", "still"
_STATUS_LINE = re.compile(rf"kubeloop: ((?:{_WAITING}|{_BUSY} (?:down|up)loading) .*)")
OBJECTS_PER_LISTING = 250_000  # The operator holds this many in memory as text.

_BACKENDS = {"s3": "s3", "gs": "gcs", "az": "azureblob"}


def functions(transfers: Transfers, tools: str = "") -> str:
    """The text of transfer.sh with its settings. `tools` is the folder with rclone, if that is not on the PATH."""
    settings = {
        "tools": tools,
        "endpoint": transfers.endpoint,
        "retry_seconds": f"{transfers.retry_seconds:.0f}",
        "waiting": f"kubeloop: {_WAITING}",
        "busy": f"kubeloop: {_BUSY}",
    }
    lines = [f"{name}={quote(value)}" for name, value in settings.items()]
    return "\n".join([*lines, "data=$KUBELOOP_DATA", shell_source("kubeloop.programs", "transfer.sh"), ""])


def download_calls(transfers: Transfers) -> str:
    calls = ["announce_if_slow 'downloading its files'"] if transfers.downloads else []
    calls += map(_download, transfers.downloads)
    calls += (f'mkdir -p "$data"/{quote(folder)}' for folder in transfers.folders)
    if listing := transfers.listing:
        calls += _list(listing)
    return "\n".join(calls)


def upload_calls(transfers: Transfers) -> str:
    """Artifacts go first, so that an upload, which others can see, is the last thing that can fail."""
    calls = ["announce_if_slow 'uploading its files'"] if transfers.artifacts or transfers.uploads else []
    for path in transfers.artifacts:
        # The name of the attempt's folder ends in its number, which in a pack only the runner knows.
        name = posixpath.normpath(path)
        call = _upload(Upload(path, f"{transfers.artifact_stem}\0/{'' if name == '.' else name}"))
        calls += [join(["keep_if_empty", path]), call.replace("\0", "'\"$KUBELOOP_ATTEMPT\"'")]
    return "\n".join([*calls, *map(_upload, transfers.uploads)])


def with_transfer_status(observation: Observation, last_line: str) -> Observation:
    """Adds that a transfer is slow or is being tried again, if the last line of the step's log says so."""
    if (found := _STATUS_LINE.search(last_line)) is None:
        return observation
    blocker = Blocker.OTHER if found[1].startswith(_WAITING) else None
    return replace(observation, message=printable(found[1].strip()), blocker=blocker)


def is_trying_again(last_line: str) -> bool:
    return f"kubeloop: {_WAITING}" in last_line


def _download(download: Download) -> str:
    url, path = download.url, posixpath.normpath(download.path)
    if download.members_file:
        return f'{join(["gather", url, _remote(url)])} "$KUBELOOP_FILES"/{quote(download.members_file)}'
    if is_web(url):
        return join(["download_web", shown(url), url, path])
    if is_folder(url):
        return join(["download_folder", url, _remote(url), path])
    return join(["download_file", url, *_folder_and_name(url), path])


def _upload(upload: Upload) -> str:
    url, path = upload.url, posixpath.normpath(upload.path)
    as_file = as_folder(url) + posixpath.basename(path) if is_folder(url.replace("\0", "")) else url
    return join(["upload", url, path, *_folder_and_name(as_file), _remote(url)])


def _list(listing: Listing) -> Iterator[str]:
    url = listing.url
    if listing.pattern is None:
        yield _download(Download(url, LIST_FILE))
        yield f"compress {LIST_FILE}"
        return
    if listing.may_be_absent and not parse_url(url).scheme:
        yield join(["mkdir", "-p", _remote(url)])  # In a bucket, a folder with no objects lists as empty too.
    # To rclone, `**/` needs at least one folder. To a shell it may be none.
    pattern = "/" + re.sub(r"(^|/)\*\*/(?![^{]*})", r"\1{,**/}", listing.pattern)
    # A shell negates a class with `!`, and rclone only with `^`.
    pattern = re.sub(r"\\.|\[(!)?[^]]*]", lambda found: f"[^{found[0][2:]}" if found[1] else found[0], pattern)
    limits = map(str, (OBJECTS_PER_LISTING, MAX_OUTPUT_BYTES))
    yield join(["list", url + listing.pattern, _remote(url), pattern, listing.after, LIST_FILE, *limits])


def _remote(url: str) -> str:
    """The URL as rclone takes it. A path gets a `./`, so that a colon in it does not name a remote."""
    scheme, found, rest = url.partition("://")
    return f":{_BACKENDS[scheme]}:{rest}" if found and scheme in _BACKENDS else posixpath.join(".", url)


def _folder_and_name(url: str) -> tuple[str, str]:
    """rclone sends no request to open a bucket, and one to open a folder in it."""
    remote = _remote(url)
    folder, _, name = remote.partition("/") if remote.startswith(":") else remote.rpartition("/")
    return folder or "/", name
