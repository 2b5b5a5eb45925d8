"""Checks `storage`, a step's transfers, and the sources of a forEach that are in object storage."""

import re
from dataclasses import replace
from functools import partial

from kubeloop.api.kinds import WorkflowSpec
from kubeloop.api.run import CONTAINER_HOOKS, Run
from kubeloop.api.steps import ForEach
from kubeloop.errors import InputError
from kubeloop.expressions.cel import Expression
from kubeloop.expressions.interpolation import OPEN, expressions_in, is_dynamic
from kubeloop.formats.lists import FORMATS, check_settings, format_for
from kubeloop.formats.urls import check_data_path, check_url, name_of, split_pattern
from kubeloop.spec.external_refs import walk
from kubeloop.spec.validation.context import ValidationContext
from kubeloop.spec.validation.run import check_env, check_resources

NEEDS_STORAGE_URL = "needs a place to keep them: set the Workflow's storage.url, as in s3://pipelines/runs"


def check_storage(spec: WorkflowSpec, ctx: ValidationContext) -> None:
    storage = spec.storage
    for path, step in walk(spec, ()) if storage is None or storage.url is None else ():
        if step.run and step.run.artifacts:
            ctx.at(*path, "run", "artifacts").refuse(NEEDS_STORAGE_URL)
    if storage is None:
        return
    ctx = replace(ctx, roots=frozenset({"params", "workflow"})).at("storage")
    _check_url(storage.url, ctx.at("url"))
    if storage.endpoint and not is_dynamic(storage.endpoint) and not re.match(r"https?://[^\s@]+$", storage.endpoint):
        ctx.at("endpoint").refuse("must start with https:// or http://, and hold no password")
    ctx.at("retryTimeout").check_duration(storage.retry_timeout)
    check_env(storage.env, ctx.at("env"))
    check_resources(storage.resources, ctx.at("resources"))
    ctx.check_value({field: value for field, value in storage.raw().items() if field not in ("url", "retryTimeout")})


def check_transfers(run: Run, ctx: ValidationContext) -> None:
    for path, url in (run.upload or {}).items() if "item" in ctx.roots else ():
        if not (is_dynamic(url) or path.endswith("/") or path == "."):
            advice = f"add <% index %> or the item's name to it, or write {path}/ if that is a folder"
            ctx.at("upload", path).warn(f"every item uploads to this one URL: {advice}")
    for field, transfers in (("download", run.download), ("upload", run.upload)):
        for path, url in (transfers or {}).items():
            _check_path(path, ctx.at(field, path))
            _check_url(url, ctx.at(field, path), is_one_read=field == "download")
    for at, path in enumerate(run.artifacts or ()):
        _check_path(path, ctx.at("artifacts", at))
    if run.has_uploads and run.script is None and not run.command:
        for field in sorted(run.raw().keys() & CONTAINER_HOOKS):
            ctx.at(field).refuse("needs `script` or `command`, in a step that uploads files")


def _check_path(path: str, ctx: ValidationContext) -> None:
    if is_dynamic(path):
        ctx.refuse("a file's name takes no expression: give a fixed name, or a folder such as in/")
    elif "://" in path:
        ctx.refuse("must be a path in the step's data folder: the URL goes on the right, as in {in.jpg: URL}")
    elif "*" in path or "?" in path:
        ctx.refuse("takes no wildcard: put the files in a folder, and name that")
    else:
        ctx.try_check(partial(check_data_path, path))


def _check_url(url: str | None, ctx: ValidationContext, *, is_one_read: bool = False) -> None:
    """Of a URL with expressions, this checks the scheme."""
    ctx.check_value(url)
    if url is not None and not is_dynamic(url):
        ctx.try_check(partial(check_url, url, is_one_read=is_one_read))
    elif url is not None and "://" in (start := url.partition(OPEN)[0]):
        ctx.try_check(partial(check_url, f"{start.partition('://')[0]}://...", is_one_read=is_one_read))


def check_storage_source(source: ForEach, ctx: ValidationContext) -> None:
    before = len(ctx.problems)
    _check_url(source.objects, ctx.at("objects"))
    if source.objects is not None and not is_dynamic(source.objects) and len(ctx.problems) == before:
        ctx.at("objects").try_check(partial(split_pattern, source.objects))
    if (result := source.skip_up_to_date) is not None:
        here = ctx.with_roots("item").at("skipUpToDate")
        _check_url(result, here)
        if source.objects is None:
            here.refuse("is only valid with `objects`")
        else:
            here.try_check(partial(_check_reads_item, result) if len(ctx.problems) == before else lambda: None)
    if (file := source.file) is not None:
        here = ctx.at("file")
        _check_url(file.url, here.at("url"), is_one_read=True)
        for field in sorted(file.raw().keys() - {"url"}):
            if is_dynamic(file.raw()[field]):
                here.at(field).refuse("takes no expression")
        if format := file.format or format_for(name_of(file.url)):
            here.try_check(partial(check_settings, file, format))
        elif not is_dynamic(file.url):
            here.at("format").refuse(f"the URL's extension names no format: give {', '.join(FORMATS)}")


def check_result_is_uploaded_last(source: ForEach, run: Run, ctx: ValidationContext) -> None:
    """An item that fails after it has stored the result that skipUpToDate names would be skipped from then on."""
    if source.skip_up_to_date is None or not run.upload:
        return
    paths = [path for path, url in run.upload.items() if source.skip_up_to_date.startswith(url)]
    if paths and (last := max(run.upload)) not in paths:
        ctx.at("skipUpToDate").refuse(
            f"names the upload of {paths[0]}, and would hide a failed upload of {last}, which comes later: "
            f"name the URL of {last}"
        )


def reads_item(expr: Expression) -> bool:
    return any(reference.root == "item" for reference in expr.references)


def _check_reads_item(result: str) -> None:
    if not any(map(reads_item, expressions_in(result))):
        raise InputError("must give the URL of each item's result, as in s3://photos/small/<% item.path %>")
