"""Classifies an edit of a spec: it takes effect at once, it is a fix, or it needs a new run."""

import hashlib
from collections.abc import Iterator
from typing import Any

from kubeloop.formats.json_codec import dumps

STEP_LISTS = ("steps", "finally", "afterBatch")

# An edit of these fields takes effect at once, in the current run.
_CONTROLS = {"suspend", "maxJobs", "keepJobs", "onChange", "maxConcurrent", "ttl"}
# An edit of these fields is a fix, so a failed run can resume with it.
_FIXABLE = {"image", "pod", "defaults", "run", "retry", "timeout", "totalTimeout", "lock", "storage"}


def spec_hash(spec: dict[str, Any]) -> str:
    """A hash that ignores the fields whose edits take effect at once."""
    return digest(_without(spec, _CONTROLS))


def structure_hash(spec: dict[str, Any]) -> str:
    """A hash that also ignores the fields that a fix may change."""
    return digest(_without(spec, _CONTROLS | _FIXABLE))


def place_of(parent: str, step_list: str, name: str) -> str:
    """The path of a step in the spec, such as /steps/build/finally/clean. Reordering siblings does not change it."""
    return f"{parent}/{step_list}/{name}"


def steps_in(graph: dict[str, Any], place: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each step of a valid spec, at any depth, with its path from `place_of`."""
    for step_list in STEP_LISTS:
        for step in graph.get(step_list) or ():
            inner = place_of(place, step_list, step["name"])
            yield inner, step
            yield from steps_in(step, inner)


def _without(graph: Any, fields: set[str]) -> Any:
    if not isinstance(graph, dict):
        return graph
    kept = {key: value for key, value in graph.items() if key not in fields and value is not None}
    for step_list in STEP_LISTS:
        if isinstance(kept.get(step_list), list):
            kept[step_list] = [_without(step, fields) for step in kept[step_list]]
    if "wait" in kept:
        kept["wait"] = _without(kept["wait"], fields)
    return kept


def digest(value: Any) -> str:
    return hashlib.sha256(dumps(value).encode(errors="surrogatepass")).hexdigest()[:16]
