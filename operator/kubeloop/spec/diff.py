"""What kind of edit separates two specs: one that acts at once, a fix, or anything else."""

import hashlib
from collections.abc import Iterator
from typing import Any

from kubeloop.formats.json_codec import dumps

STEP_LISTS = ("steps", "finally", "afterBatch")

_CONTROLS = {"suspend", "maxJobs", "keepJobs", "onChange", "maxConcurrent"}
_FIXABLE = {"image", "pod", "defaults", "run", "retry", "timeout", "totalTimeout"}


def spec_hash(spec: dict[str, Any]) -> str:
    """The same for two specs that differ only in what acts at once."""
    return digest(_without(spec, _CONTROLS))


def structure_hash(spec: dict[str, Any]) -> str:
    """The same for two specs that differ only by a fix."""
    return digest(_without(spec, _CONTROLS | _FIXABLE))


def place_of(parent: str, step_list: str, name: str) -> str:
    """Where a step is written. It holds across edits that move the step among its siblings."""
    return f"{parent}/{step_list}/{name}"


def steps_in(graph: dict[str, Any], place: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each step of a valid spec, at any depth, with its place."""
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
