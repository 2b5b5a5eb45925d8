"""Keeps status within its size limit when a run has many steps, loops or waits. `status.clipped` names each cut."""

from collections.abc import Iterator
from typing import Any

from kubeloop.formats.json_codec import dumps

MAX_BYTES = 40 * 1024  # This does not include `status.state`.
_MAX_MESSAGE = 4000
_MAX_CLIPPED_NAMES = 60
_MAX_TOKEN = 100


def truncate(status: dict[str, Any], clipped: list[str]) -> dict[str, Any]:
    clipped += _shorten(status, "message", _MAX_MESSAGE, "message")
    cuts = _cuts(status)
    while len(dumps(status).encode()) > MAX_BYTES and (cut := next(cuts, None)) is not None:
        clipped += cut
    names = list(dict.fromkeys(clipped))
    if len(names) > _MAX_CLIPPED_NAMES:
        # There are too many cuts to list, so name only their top-level fields.
        names = list(dict.fromkeys(name.partition(".")[0].partition("[")[0] for name in names))
    return status | ({"clipped": names} if names else {})


def _cuts(status: dict[str, Any]) -> Iterator[list[str]]:
    """Makes one cut in `status` at a time, least important first, and yields the names of the fields that it cut."""
    steps = status.get("steps", {})
    if any(len(token) > _MAX_TOKEN for tokens in status.get("handled", {}).values() for token in tokens):
        status["handled"] = {
            verb: [token[:_MAX_TOKEN] for token in tokens] for verb, tokens in status["handled"].items()
        }
        yield ["handled"]
    yield [
        f"steps.*.{field}"
        for field in ("startedAt", "finishedAt")
        if [s.pop(field) for s in steps.values() if field in s]
    ]
    yield _shorten(status, "warnings", 3, "warnings")
    for keep in (20, 5):
        yield _shorten(status, "interruptions", keep, "interruptions")
    waits = enumerate(status.get("interruptions", ()))
    yield [name for at, wait in waits for name in _shorten(wait, "prompt", 500, f"interruptions[{at}].prompt")]
    yield [name for path, step in steps.items() for name in _shorten(step, "message", 120, f"steps.{path}.message")]
    for keep in (3, 0):
        cut = []
        for path, step in (*((f"steps.{path}.", step) for path, step in steps.items()), ("", status)):
            if len(step.get("checkpoints", ())) > keep:
                del step["checkpoints"][: len(step["checkpoints"]) - keep]
                cut.append(f"{path}checkpoints")
            for field, ranges in step.get("items", {}).items():
                if isinstance(ranges, str) and ranges.count(",") > keep:
                    step["items"][field] = ",".join(ranges.split(",")[: keep + 1])
                    cut.append(f"{path}items.{field}")
        yield cut
    while steps:
        for path in list(steps)[len(steps) * 3 // 4 :]:
            del steps[path]
        yield ["steps"]


def _shorten(holder: dict[str, Any], field: str, length: int, name: str) -> list[str]:
    if len(holder.get(field, ())) <= length:
        return []
    holder[field] = holder[field][:length]
    return [name]
