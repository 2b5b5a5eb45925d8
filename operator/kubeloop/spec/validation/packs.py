"""Checks `itemsPerJob` and `worker`. A pack's items share a container, so only per-process settings may differ."""

import re
from collections.abc import Iterator
from typing import Any

from kubeloop.api.run import Run
from kubeloop.api.steps import MAX_ITEMS_PER_JOB, Step
from kubeloop.errors import FieldPath, InputError
from kubeloop.expressions.cel import Expression
from kubeloop.expressions.interpolation import dynamic_strings, is_dynamic, split
from kubeloop.spec.validation.context import ValidationContext

_SAME_FOR_ALL = (("iteration", "parent"), ("iteration", "length"), ("iteration", "previous"))


def check_packing(step: Step, ctx: ValidationContext) -> None:
    here = ctx.at("run", "worker") if step.is_worker else ctx.at("itemsPerJob")
    if isinstance(step.items_per_job, str) and not is_dynamic(step.items_per_job) and not step.sizes_its_packs:
        ctx.at("itemsPerJob").refuse("must be an integer, `auto`, or one expression in <% %> with nothing around it")
    elif not step.sizes_its_packs:
        ctx.at("itemsPerJob").check_integer(step.items_per_job, least=1, most=MAX_ITEMS_PER_JOB)
    if step.wait is not None:
        here.refuse("cannot be used with `wait`, since a pack cannot pause: put the wait in a step before the loop")
    if step.lock is not None:
        here.refuse("cannot be used with `lock`, since a pack cannot pause: nest the loop in a step with the lock")
    if step.run is None:
        here.refuse("is only valid on a `run` action: join the steps in one script, or leave it out")
        return
    if step.run.script is None and not step.run.command:
        here.refuse("needs `script` or `command`, since an image's own entrypoint cannot be wrapped")
    if not (step.parallel or step.parallel_items):
        here.warn("each item is a batch of its own, so none is packed: add `parallel: true` and `maxConcurrent: 1`")
    if step.run.worker:
        _check_worker(step, step.run, ctx)
        return
    for path in _varying({**step.run.container(), "pod": step.run.pod}):
        if not _may_vary(path, step.run):
            ctx.at("run", *path).refuse(
                "differs from item to item, and with itemsPerJob they share a container: only command, args, files, "
                "outputs, transfers and the values of env (named with letters, digits and _) may"
            )


def _check_worker(step: Step, run: Run, ctx: ValidationContext) -> None:
    for field in run.raw().keys() & {"output", "outputs"}:
        ctx.at("run", field).refuse("cannot be used with `worker`: an item's output is the `output` of its reply")
    for field in sorted(run.raw().keys() & {"upload", "artifacts"}):
        ctx.at("run", field).refuse("cannot be used with `worker`, which serves many items: use itemsPerJob instead")
    for field in ("stdin", "tty"):
        if run.raw().get(field):
            ctx.at("run", field).refuse("cannot be used with `worker`, whose stdin carries the items")
    own = {"pod": run.pod, "files": run.files, "download": run.download}
    shared = {"run": run.container() | own, "timeout": step.timeout}
    for path in _varying(shared, "attempt"):
        ctx.at(*path).refuse("differs from item to item, and one worker serves many: read the item from stdin instead")


def _may_vary(path: FieldPath, run: Run) -> bool:
    if path[0] == "env" and path[2:] == ("value",) and run.env:
        return bool(re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", run.env[int(path[1])].name))
    return path[0] in ("command", "args")


def _varying(value: Any, *more_roots: str) -> Iterator[FieldPath]:
    """The paths of the strings whose expressions can give a different result for each item."""
    for path, text in dynamic_strings(value):
        try:
            read = [each for part in split(text) if isinstance(part, Expression) for each in part.references]
        except InputError:
            continue  # The check of the field itself reports this error.
        roots = ("item", "index", "iteration", *more_roots)
        if any(each.root in roots and each.parts[:2] not in _SAME_FOR_ALL for each in read):
            yield path
