"""Checks the `run` action and `pod` settings."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from kubeloop.api.constants import GROUP
from kubeloop.api.run import EnvVar, Resources, Run
from kubeloop.errors import InputError
from kubeloop.expressions.cel import NO_BREAK_SPACE, suggest
from kubeloop.expressions.interpolation import dynamic_strings, is_dynamic
from kubeloop.expressions.references import ROOTS
from kubeloop.formats.output_files import NEEDS_A_VOLUME, check_path, is_in_a_volume
from kubeloop.limits import MAX_ARGUMENT_BYTES
from kubeloop.spec import pod_settings
from kubeloop.spec.validation.context import ValidationContext

CONTAINER_FIELDS = {field.alias or name for name, field in Run.model_fields.items()}
FILE_NAME = re.compile(r"(?!\.\.|\.\Z)[-._A-Za-z0-9]{1,200}")
QUANTITY = re.compile(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9]+)?")

# Other template languages use `<%` too. A tag in a script is surely a mistake only if it reads a kubeloop variable.
_OUR_EXPRESSION = re.compile(rf"<%(?![=#@!-])(?:(?!%>|<%).){{0,500}}?(?<![\w.@$])({'|'.join(ROOTS)})\b.{{0,500}}?%>")
_OUR_VARIABLES = re.compile(r"KUBELOOP_(WORKFLOW|STEP|ATTEMPT|KEY|FILES|WORKSPACE)|LOOP_(INDEX|ITEM|ITEM_FILE)")


def check_run(run: Run, ctx: ValidationContext) -> None:
    if run.script is not None:
        _check_script(run.script, ctx.at("script"))
        if "KUBELOOP_REPLIES" in run.script and not run.worker:
            ctx.at("script").warn("reads $KUBELOOP_REPLIES, which only a worker has: set `worker: true` beside it")
        if run.command:
            ctx.at("command").refuse(
                "give `script` or `command`, not both. To choose the script's interpreter, start it with a line such "
                "as #!/usr/bin/env python3"
            )
    elif not run.command:
        why = "needs `script` or `command`, since an image's own entrypoint cannot be wrapped"
        if run.output:
            ctx.at("output").refuse(f"{why}. If it writes its result to a file, use `outputs`")
        if run.inject_shell:
            ctx.at("injectShell").refuse(why)
    if run.command == []:
        ctx.at("command").refuse("must not be empty: add an entry, or leave the field out")
    container = run.container()
    for field in ("command", "args"):
        if isinstance(container.get(field), str):
            ctx.at(field).check_value_of_type(container.pop(field), "a list such as [echo, hello]")
    _check_outputs(run, ctx.at("outputs"))
    check_env(run.env, ctx.at("env"))
    for name in run.files or ():
        if not FILE_NAME.fullmatch(name):
            ctx.at("files", name).refuse("a file's name is made of letters, digits, `-`, `_` and `.`")
    check_resources(run.resources, ctx.at("resources"))
    ctx.check_value(container | {"files": run.files})
    check_pod(run.pod, ctx.at("pod"))


def check_env(env: list[EnvVar] | None, ctx: ValidationContext) -> None:
    seen = set()
    for at, variable in enumerate(env or ()):
        here = ctx.at(at)
        if _OUR_VARIABLES.fullmatch(variable.name):
            here.at("name").refuse(f"kubeloop sets {variable.name}: choose another name")
        elif variable.name in seen:
            here.at("name").refuse(f"{variable.name} is set twice: keep one")
        elif not re.fullmatch(r"[ -<>-~]+", variable.name) or is_dynamic(variable.name):
            here.at("name").refuse("must be plain ASCII, without = or an expression")
        if variable.value is not None and variable.value_from is not None:
            here.refuse("give `value` or `valueFrom`, not both")
        seen.add(variable.name)


def check_resources(resources: Resources | None, ctx: ValidationContext) -> None:
    for path, amount in amounts_in(resources.raw() if resources else {}):
        if not is_dynamic(amount):
            ctx.at(*path).try_check(partial(check_quantity, amount))


def amounts_in(resources: Any) -> Iterator[tuple[tuple[str, str], Any]]:
    """Each quantity under `requests` and `limits`, with its path."""
    for bound in ("requests", "limits") if isinstance(resources, dict) else ():
        if isinstance(amounts := resources.get(bound), dict):
            yield from (((bound, name), amount) for name, amount in amounts.items())


def check_quantity(amount: Any) -> None:
    if not QUANTITY.fullmatch(str(amount)):
        in_bytes = re.fullmatch(r"([0-9.]+) ?([kmgt])(i?b?)", str(amount), re.IGNORECASE)
        example = f"{in_bytes[1]}{in_bytes[2].upper()}i" if in_bytes and in_bytes[3] else "500m or 2Gi"
        raise InputError(f"{amount!r} is not a quantity: write it like {example}")


def _check_outputs(run: Run, ctx: ValidationContext) -> None:
    if run.outputs and run.output:
        ctx.refuse("give `output` (stdout) or `outputs` (files), not both")
    container = run.container()
    is_wrapped = run.script is not None or bool(run.command)
    has_fixed_mounts = not any(dynamic_strings([container.get("volumeMounts"), run.working_dir]))
    for name, output in (run.outputs or {}).items():
        here = ctx.at(name, "path")
        if not name or is_dynamic(name):
            ctx.at(name).refuse("an output's name is plain text, and not empty")
        here.check_value(output.path)
        if not is_dynamic(output.path):
            here.try_check(partial(check_path, output.path))
            # A template does not say whether there is a workspace, so assume one until the step starts.
            if has_fixed_mounts and not (is_wrapped or is_in_a_volume(output.path, container, has_workspace=True)):
                here.refuse(NEEDS_A_VOLUME)


def _check_script(script: str, ctx: ValidationContext) -> None:
    if found := _OUR_EXPRESSION.search(script):
        # A script that reads `attempt` was valid before that became a kubeloop variable, so it gets only a warning.
        (ctx.warn if found[1] == "attempt" else ctx.refuse)(
            f"a script is never interpolated, so {found[0]} would stay as it is: "
            f'pass it through `env`, as in env: [{{name: VALUE, value: "{found[0]}"}}], and read "$VALUE"'
        )
    if len(script.encode()) > MAX_ARGUMENT_BYTES:
        ctx.refuse(f"is longer than {MAX_ARGUMENT_BYTES // 1024} KiB: put it in `files` or in the image")
    if found := re.search(r"^[^'\"#\n]*\xa0", script, re.MULTILINE):
        ctx.warn(f"its line {script.count(chr(10), 0, found.end()) + 1} has {NO_BREAK_SPACE}")
    if "\r\n" in script.partition("\n")[0] + "\n":
        ctx.refuse("has Windows line endings, which a shell reads as part of each command: save it with LF")


def check_pod(pod: dict[str, Any] | None, ctx: ValidationContext) -> None:
    for field, value in (pod or {}).items():
        here = ctx.at(field)
        if field in pod_settings.REFUSED:
            here.refuse(f"cannot be set: {pod_settings.REFUSED[field]}")
        elif field in CONTAINER_FIELDS - pod_settings.FIELDS:
            here.refuse("unknown field of a pod: it belongs in `run`")
        elif field not in pod_settings.FIELDS:
            here.refuse(f"unknown field of a pod{suggest(field, pod_settings.FIELDS)}")
        elif field in ("labels", "annotations") and isinstance(value, dict):
            for key in value:
                if key.startswith(f"{GROUP}/"):
                    here.at(key).refuse(f"names under {GROUP}/ are kubeloop's own: choose another")
        elif field in ("labels", "annotations") and value is not None:
            here.check_value_of_type(value if isinstance(value, str) else "", "a map")
            continue
        here.check_value(value)
