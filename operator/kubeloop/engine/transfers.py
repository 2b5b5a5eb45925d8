"""Evaluates a step's `download`, `upload` and `artifacts`, and the Workflow's `storage`, into Transfers.

Each attempt keeps its artifacts in a folder of its own, and only a success puts that folder's URL in its Outcome. So
nothing that a failed or lost attempt wrote is ever read. The items of a loop share the folder above theirs.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from kubeloop.api.kinds import WorkflowSpec
from kubeloop.api.run import Run
from kubeloop.api.storage import Storage
from kubeloop.engine.actions import Download, Transfers, Upload
from kubeloop.engine.scope import Scope
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import type_name
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import render, render_text, why_null
from kubeloop.formats.urls import as_folder, check_data_path, check_url, is_folder, name_of, parse_url, shown
from kubeloop.limits import MAX_DOWNLOADS
from kubeloop.spec.durations import parse_duration
from kubeloop.spec.validation.storage import NEEDS_STORAGE_URL

_ATTEMPT_FOLDER = re.compile(r"(.*/)((?:[0-9]+-)?[0-9a-f]{12}-[0-9]+)/")
_GATHERED_FROM = 5  # Fewer folders are fetched one by one, which spares a listing of all their siblings.


def storage_in(scope: Scope) -> tuple[Storage, Variables]:
    """The Workflow's `storage`, and the variables that its expressions read."""
    workflow, params = scope.defaults[0]
    assert isinstance(workflow, WorkflowSpec)
    variables = variables_in(replace(scope, params=params, param_overrides=()))
    return workflow.storage or Storage.model_validate({}), variables


def no_transfers(scope: Scope) -> Transfers:
    """Transfers that hold only the settings of the storage."""
    storage, variables = storage_in(scope)
    endpoint = render_text(storage.endpoint or "", variables)
    return Transfers(endpoint, parse_duration(render(storage.retry_timeout, variables)))


def transfers_of(run: Run, job: str, scope: Scope, files: dict[str, bytes]) -> Transfers:
    """This adds the lists for any gathered artifacts to `files`."""
    variables, downloads, folders = variables_in(scope), [], []
    for path, written in sorted((run.download or {}).items()):
        if (value := render(written, variables)) is None:
            raise InputError(f"the URL for download[{path}] is null{why_null(written, variables)}")
        downloads += downloads_of(path, value, files)
        folders += [path] if isinstance(value, list | dict) else []
    if len(downloads) > MAX_DOWNLOADS:
        raise InputError(
            f"it has {len(downloads):,} downloads, and the limit is {MAX_DOWNLOADS}: download their folder, or loop"
        )
    uploads = [Upload(path, url_from(url, variables)) for path, url in sorted((run.upload or {}).items())]
    for download in downloads:
        check_reachable(download.url, scope, is_one_read=True)
    for upload in uploads:
        check_reachable(upload.url, scope)
    return replace(
        no_transfers(scope),
        downloads=tuple(downloads),
        folders=tuple(folders),
        uploads=tuple(uploads),
        artifacts=tuple(run.artifacts or ()),
        artifact_stem=_artifact_stem(job, scope) if run.artifacts else "",
    )


def url_from(written: str, variables: Variables) -> str:
    if not isinstance(url := render(written, variables), str):
        raise InputError(f"`{written}` must give a URL, and gives {type_name(url)}{why_null(written, variables)}")
    return url


def check_reachable(url: str, scope: Scope, *, is_one_read: bool = False) -> None:
    check_url(url, is_one_read=is_one_read)
    if scope.ctx.settings.needs_images and not parse_url(url).scheme:
        raise InputError(f"{url} is a plain path, which only --local takes: on a cluster, write s3://BUCKET/KEY")


def downloads_of(path: str, value: Any, files: dict[str, bytes]) -> list[Download]:
    """`value` is a URL, or lists and maps of them, whose indexes and keys become folders. Nulls are left out."""
    downloads, siblings = [], defaultdict(list)
    for download in _flattened(path, value):
        if found := _ATTEMPT_FOLDER.fullmatch(download.url):
            siblings[found[1]].append(download)
        else:
            downloads.append(download)
    for parent, members in siblings.items():
        if len(members) < _GATHERED_FROM or len({each.url for each in members}) < len(members):
            downloads += members
            continue
        name = f".gather-{len(files)}"
        lines = (f"{each.url[len(parent) : -1]} {each.path.rstrip('/')}\n" for each in members)
        files[name] = "".join(lines).encode()
        downloads.append(Download(parent, path, members_file=name))
    return downloads


def _flattened(path: str, value: Any) -> Iterator[Download]:
    check_data_path(path)
    if isinstance(value, list | dict):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flattened(f"{as_folder(path)}{key}/", entry)
    elif isinstance(value, str):
        if is_folder(value) or not (path.endswith("/") or path == "."):
            yield Download(value, path)
        elif (name := name_of(value)) in ("", ".", ".."):
            raise InputError(f"{shown(value)} ends in no name for a file: give the download a name in place of {path}")
        else:
            yield Download(value, as_folder(path) + name)
    elif value is not None:
        raise InputError(f"download[{path}] must be a URL, or a list or a map of URLs, and is {type_name(value)}")


def artifact_folder(job: str, attempt: int, scope: Scope) -> str:
    return f"{_artifact_stem(job, scope)}{attempt}/"


def _artifact_stem(job: str, scope: Scope) -> str:
    """The URL of an attempt's folder, up to the attempt's number."""
    storage, variables = storage_in(scope)
    if storage.url is None:
        raise InputError(f"`artifacts` {NEEDS_STORAGE_URL}")
    check_reachable(url := url_from(storage.url, variables), scope)
    ctx = scope.ctx
    run = f"{ctx.identity.namespace}/{ctx.identity.name}/{ctx.run.number}-{ctx.digest()[:8]}"
    step, index = scope.address.split_last_index()
    return f"{as_folder(url)}{run}/{step}/{'' if index is None else f'{index}-'}{job[-12:]}-"
