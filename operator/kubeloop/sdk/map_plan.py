"""Turns a call of `map` into an ordinary Workflow, and the ConfigMaps that hold its items.

A ConfigMap holds 1 MiB, so a long list is cut into parts, each with a loop of its own. The Workflow's annotation has
the length of each part, from which the client numbers the items as one list.
"""

import base64
import gzip
import hashlib
import json
import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.resources import files
from itertools import accumulate
from typing import Any, TypedDict

from kubeloop.api.constants import API_VERSION, GROUP
from kubeloop.cluster.pages import PART_BYTES
from kubeloop.errors import InputError
from kubeloop.formats.json_codec import dumps
from kubeloop.limits import MAX_FILES_BYTES, MIB
from kubeloop.reconcile.backend import Object
from kubeloop.sdk.errors import InvalidInput
from kubeloop.sdk.source import function_source
from kubeloop.sdk.worker import why_not_json
from kubeloop.spec.diff import digest

_ANNOTATION = f"{GROUP}/map"
_KEY = "items.json.gz"
# The operator parses a part whole, so these bound its memory.
_ITEMS_PER_PART, _TEXT_PER_PART = 250_000, 8 * MIB
_LONGEST_SPEC = MIB
_WORKERS_ON_A_CLUSTER = 10
_ENCODE = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, sort_keys=True).encode


class MapOptions(TypedDict, total=False):
    image: str
    """An image with Python 3.9 or later, and the packages that the function imports. Not needed with local=True."""
    name: str
    """The Workflow's name. The same call with the same name attaches to its run. By default, a new name."""
    max_concurrent: int
    """The number of workers. By default 10, or with local=True the number of processors."""
    retries: int
    """How often a failed item is tried again."""
    timeout: float | str
    """The longest that a worker may take over one item, or over its start-up and first item: seconds, or like "5m"."""
    env: Mapping[str, str]
    resources: Mapping[str, Any]
    """As in a container."""
    run: Mapping[str, Any]
    """Further fields of the step's `run`, under their names in a manifest, such as envFrom and pod."""
    ttl: float | str
    """How long after its end the Workflow is deleted: seconds, or like "7d"."""
    retry_failed: bool
    """If the run has failed, run its failed items again, with the function and the options of this call."""


@dataclass(frozen=True)
class MapRecord:
    """What the annotation holds."""

    items: str  # A hash of the items.
    call: str  # A hash of the function and of the options that change what it does.
    lengths: list[int]

    @staticmethod
    def of(workflow: Object) -> "MapRecord | None":
        text = (workflow["metadata"].get("annotations") or {}).get(_ANNOTATION)
        return None if text is None else MapRecord(*(json.loads(text)[field] for field in ("items", "call", "lengths")))

    def loops(self) -> dict[str, int]:
        """The index of the first item of each loop, by the step's name."""
        names = ["map"] if len(self.lengths) == 1 else [f"map-{at}" for at in range(len(self.lengths))]
        return dict(zip(names, accumulate(self.lengths, initial=0), strict=False))


@dataclass(frozen=True)
class MapPlan:
    workflow: Object
    config_maps: list[Object]
    retry_failed: bool


def plan_map(function: Any, items: Iterable[Any], options: MapOptions, *, local: bool) -> MapPlan:
    if unknown := options.keys() - MapOptions.__annotations__.keys():
        raise TypeError(f"map() got an unexpected keyword argument {min(unknown)!r}")
    if not (local or options.get("image")):
        raise InputError("give `image`: one with Python 3.9 or later, and the packages that the function imports")
    workers = options.get("max_concurrent", os.cpu_count() or 1 if local else _WORKERS_ON_A_CLUSTER)
    for option, value, least in (("max_concurrent", workers, 1), ("retries", options.get("retries", 0), 0)):
        if type(value) is not int or value < least:
            raise InputError(f"{option} must be an integer of at least {least}, and is {value!r}")
    source = function_source(function)
    if len(source.text.encode()) > min(MAX_FILES_BYTES, _LONGEST_SPEC):
        longest = max(source.text.split("\n"), key=len).partition(" ")[0]
        raise InputError(
            f"the function's source is over 1 MiB, and its longest line sets `{longest}`: load that instead"
        )
    title = getattr(getattr(function, "func", function), "__name__", "")
    stem = re.sub("[^a-z0-9]+", "-", title.lower()).strip("-")[:40] or "map"
    name = options.get("name") or f"{stem}-{secrets.token_hex(3)}"
    sources, config_maps, lengths, items_hash = _sources(name, items)

    step = _step(options)
    record = MapRecord(items_hash, digest([source.code, step]), lengths)
    step["run"] |= _program(source.text, step["run"], local=local)
    loop = {"parallel": True, "maxConcurrent": workers, "onFailure": "finish", "needs": []}
    steps = [{"name": each, "forEach": own, **loop, **step} for each, own in zip(record.loops(), sources, strict=True)]
    # With two loops at a time, the workers of the next start while those of the last finish.
    several = {"onFailure": "finish", "maxParallelSteps": 2} if len(steps) > 1 else {}
    spec = {"maxJobs": workers, **several, "steps": steps} | (
        {"ttl": _duration(options["ttl"])} if "ttl" in options else {}
    )
    metadata = {"name": name, "annotations": {_ANNOTATION: dumps(vars(record))}}
    workflow = {"apiVersion": API_VERSION, "kind": "Workflow", "metadata": metadata, "spec": spec}
    return MapPlan(workflow, config_maps, options.get("retry_failed", False))


def _step(options: MapOptions) -> Object:
    run = {"image": options.get("image"), "resources": options.get("resources"), **options.get("run", {})}
    if taken := run.keys() & {"script", "command", "args", "worker"}:
        raise InputError(f"run[{min(taken)!r}] cannot be set, since map sets the program")
    variables = [
        {"name": name, "value": _as_data(value).replace("$", "$$") if isinstance(value, str) else value}
        for name, value in sorted(options.get("env", {}).items())
    ]
    run["env"] = [*variables, *run.get("env", ())] or None
    step: Object = {"run": {field: value for field, value in run.items() if value is not None}}
    if options.get("retries"):
        step["retry"] = {"limit": options["retries"]}
    if (timeout := options.get("timeout")) is not None:
        step["timeout"] = _duration(timeout)
    if why := why_not_json(step, "options"):
        raise InputError(f"an option must be a JSON value, and {why}")
    return step


def _duration(given: float | str) -> str:
    return f"{given:.3f}".rstrip("0").rstrip(".") + "s" if isinstance(given, int | float) else given


def _program(source: str, run: Object, *, local: bool) -> Object:
    worker = files("kubeloop.sdk").joinpath("worker.py").read_text(encoding="utf-8")
    program = {
        "worker": True,
        "command": [sys.executable if local else "python3", "-u", "$(KUBELOOP_FILES)/worker.py"],
        "files": {**run.get("files", {}), "function.py": _as_data(source), "worker.py": _as_data(worker)},
    }
    # A local worker finds the modules beside the caller's script, as the caller does.
    return program | ({"args": [os.path.abspath(sys.path[0])]} if local else {})


def _as_data(text: str) -> str:
    """Text that comes through interpolation unchanged."""
    return text.replace("<%", "<% '<%' %>")


def _sources(name: str, items: Iterable[Any]) -> tuple[list[Object], list[Object], list[int], str]:
    """Returns the `forEach` of each loop, the ConfigMaps, the length of each loop, and a hash of the items."""
    if isinstance(items, range):
        bounds = {"start": items.start, "stop": items.stop, "step": items.step}
        return [{"range": bounds}], [], [len(items)], digest(bounds)
    if isinstance(items, str | bytes | set | frozenset) or not isinstance(items, Iterable):
        advice = ", whose order changes: sort it" if isinstance(items, set | frozenset) else ": put it in a list"
        raise InputError(f"the items must be a list or another iterable, and are a {type(items).__name__}{advice}")
    lines = [_line(index, item) for index, item in enumerate(items)]
    items_hash = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]
    sources, config_maps, lengths = [], [], []
    for at, (length, content) in enumerate(_parts(lines)):
        own = f"{name[:200].rstrip('-.')}-items-{at}-{hashlib.sha256(content).hexdigest()[:8]}"
        data = {_KEY: base64.b64encode(content).decode()}
        config_maps.append({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": own}, "binaryData": data})
        sources.append({"configMap": {"name": own, "key": _KEY}})
        lengths.append(length)
    return sources, config_maps, lengths, items_hash


def _line(index: int, item: Any) -> str:
    if why := why_not_json(item, f"items[{index}]"):
        raise InvalidInput(f"an item must be a JSON value, and {why}: {item!r:.200}", index=index, item=item)
    return _ENCODE(item)


def _parts(lines: list[str]) -> Iterator[tuple[int, bytes]]:
    """The length and the gzipped JSON of each part. Even an empty list has one."""
    start, length = 0, _ITEMS_PER_PART
    while True:
        length = min(length, len(lines) - start)
        text = f"[{','.join(lines[start : start + length])}]".encode()
        content = gzip.compress(text, 6, mtime=0) if len(text) <= _TEXT_PER_PART else b""
        if (excess := max(len(text) / _TEXT_PER_PART, len(content) / PART_BYTES)) > 1:
            if length == 1:
                why = "is too large for a ConfigMap, which holds 1 MiB: pass its URL or its path instead"
                raise InvalidInput(f"items[{start}] {why}", index=start, item=json.loads(lines[start]))
            length = max(1, int(length / excess * 0.95))
            continue
        yield length, content
        if (start := start + length) == len(lines):
            return
        length = min(_ITEMS_PER_PART, max(1, int(length / excess * 0.95)))
