"""Writes the items of a pack as shell text for runner/pack.sh.

To keep the text small, each item defines only what differs from the item before it.
"""

import base64
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from shlex import join, quote

from kubeloop.cluster.pages import PART_BYTES
from kubeloop.cluster.runner import interpreter_for
from kubeloop.engine.actions import Launch, Pack
from kubeloop.engine.launches import PER_ITEM_VARIABLES
from kubeloop.expressions.kubelet_expansion import for_shell
from kubeloop.programs.transfers import download_calls, upload_calls
from kubeloop.reconcile.backend import Object

_PATH_VARIABLES = ("KUBELOOP_FILES", "KUBELOOP_WORKSPACE", "KUBELOOP_DATA", "LOOP_ITEM_FILE")
_SHELL_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


@dataclass(frozen=True)
class BuiltPack:
    container: Object  # The container fields that all items share.
    variables: dict[str, str]
    files: dict[str, bytes]  # The shell text, split into parts that each fit in a ConfigMap.


def build_pack(launch: Launch, pack: Pack, shell: str, scratch: str) -> BuiltPack:
    env = launch.container.get("env", [])
    per_item_env = [  # The positions of the `env` entries that the shell sets for each item, instead of the kubelet.
        at
        for at, entry in enumerate(env)
        if _SHELL_NAME.fullmatch(entry["name"])
        and ("$(" in entry.get("value", "") or any(item.launch.container["env"][at] != entry for item in pack.items))
    ]
    program = "\n".join(_lines(launch, pack, per_item_env, shell, scratch)).encode() + b"\n"
    container = {field: value for field, value in launch.container.items() if field not in ("command", "args", "env")}
    return BuiltPack(
        container | {"env": [entry for at, entry in enumerate(env) if at not in per_item_env]},
        {name: value for name, value in launch.variables.items() if name not in PER_ITEM_VARIABLES},
        {f"{at // PART_BYTES:03}": program[at : at + PART_BYTES] for at in range(0, len(program), PART_BYTES)},
    )


def _lines(launch: Launch, pack: Pack, per_item_env: list[int], shell: str, scratch: str) -> Iterator[str]:
    """The shell text. `_kl_vN` exports entry N of `env`, and `_kl_wN` gives word N of the command."""
    yield f"_kl_script={quote(launch.script or '')}"
    if any(item.launch.files for item in pack.items):
        yield f'export KUBELOOP_FILES={quote(f"{scratch}/files")}; mkdir -p "$KUBELOOP_FILES"'
    start = []
    if interpreter := interpreter_for(launch.script or "", shell):
        yield 'printf %s "$_kl_script" >"$_kl_dir/script" || _kl_fail files'
        start = [*map(quote, filter(None, interpreter)), '"$_kl_dir/script"']
    elif launch.script is not None:
        start = [quote(shell), "-e", "-c", '"$_kl_script"', "script"]
    words = max(len(_words(item.launch)) for item in pack.items)
    calls = [*(f"_kl_v{at}" for at in per_item_env), *(f'_kl_w{at} && set -- "$@" "$_kl_word"' for at in range(words))]
    steps = ['export "$_kl_own"', "set --", *calls, f'_kl_exec {" ".join(start)} "$@"']
    yield f"_kl_start() {{ {'; '.join(steps)}; }}"

    defined: dict[str, object] = {}
    written: set[str] = set()
    for item in pack.items:
        yield from _new_definitions(item.launch, per_item_env, words, defined, scratch)
        # Remove only the output files that an earlier item has written. Any other file belongs to the user.
        if leftovers := written.intersection(item.launch.output_paths):
            yield f"rm -f -- {join(sorted(leftovers))}"
        written.update(item.launch.output_paths)
        variables, item_file = item.launch.variables, item.launch.item_file
        item_env = f"LOOP_ITEM_FILE={scratch}/files/{item_file}" if item_file else f"LOOP_ITEM={variables['LOOP_ITEM']}"
        timeout = "''" if item.timeout is None else _seconds(item.timeout)
        arguments = (item.index, item.attempt, timeout, variables["KUBELOOP_KEY"], quote(item_env))
        yield " ".join(map(str, ("_kl_item", *arguments, *map(_seconds, item.delays))))
    yield "_kl_finish"


def _words(launch: Launch) -> list[str]:
    return [*launch.container.get("command", ()), *launch.container.get("args", ())]


def _new_definitions(
    launch: Launch, per_item_env: list[int], words: int, defined: dict[str, object], scratch: str
) -> Iterator[str]:
    """The lines that set up this item's variables, words and files, where they differ from those in `defined`."""

    def is_new(name: str, value: object) -> bool:
        old, defined[name] = defined.get(name), value
        return old != value

    for at in per_item_env:
        entry = launch.container["env"][at]
        if is_new(f"v{at}", entry["value"]):
            yield f"_kl_v{at}() {{ export {entry['name']}={for_shell(entry['value'], _expandable(launch, at))}; }}"
    # An item with fewer words than the others leaves the rest out.
    for at, word in zip_longest(range(words), _words(launch)):
        if is_new(f"w{at}", (word,)):
            body = "false" if word is None else f"_kl_word={for_shell(word, _expandable(launch, None))}"
            yield f"_kl_w{at}() {{ {body}; }}"
    if launch.output_paths and is_new("paths", launch.output_paths):
        yield f"_kl_paths={quote(join(launch.output_paths))}"
    if launch.transfers:
        yield f"_kl_downloads={quote(download_calls(launch.transfers))}"
        yield f"_kl_uploads={quote(upload_calls(launch.transfers))}"
    for name, content in launch.files.items():
        if is_new(f"/{name}", content):
            write = f"printf %s {quote(content.decode())}"
            if b"\0" in content:
                write = f"echo {base64.b64encode(content).decode()} | base64 -d"
            yield f"{write} >{quote(f'{scratch}/files/{name}')} || _kl_fail files"


def _expandable(launch: Launch, before: int | None) -> set[str] | None:
    """The variables that the kubelet would expand in entry `before` of `env`, or in the command if that is None.

    Returns None if the container has envFrom, which may define any name.
    """
    if launch.container.get("envFrom"):
        return None
    return {*_PATH_VARIABLES, *launch.variables, *(entry["name"] for entry in launch.container.get("env", [])[:before])}


def _seconds(seconds: float) -> str:
    return f"{seconds:.3f}".rstrip("0").rstrip(".")
