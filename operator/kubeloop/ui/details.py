"""Builds what the side panel shows for one step or item: its input, output, attempts and logs."""

import json
import re
from collections import deque
from functools import partial
from typing import Any

from kubeloop.api.constants import Phase
from kubeloop.client.interface import LogSource, WorkflowClient
from kubeloop.client.log_selection import Selection
from kubeloop.client.reader import RunReader
from kubeloop.engine.state.item_list import item_at
from kubeloop.engine.state.results import output_of
from kubeloop.errors import InputError
from kubeloop.expressions.lazy import materialize
from kubeloop.formats.display import printable
from kubeloop.reconcile.backend import Object, TransientError
from kubeloop.ui.outline import OutlineNode

_VALUE_CHARACTERS = 20_000
_LOGS_SHOWN = 10
_LINES_SHOWN = 500
_LINE_BYTES = 2000


async def details_of(node: OutlineNode, reader: RunReader) -> Object:
    view, ended = node.view, node.view.outcome
    details: Object = {
        "path": node.path,
        "phase": view.phase,
        "times": node.times,
        "isLoop": node.is_loop,
        "attempts": view.attempt if view.started and node.step and not node.is_loop else 0,
        "sleepsUntil": view.sleeps_until,
        "hasLogs": bool(node.path) and view.started and not node.is_loop,
        "inside": [
            {"name": child.name, "path": child.path, "phase": child.view.phase, "times": child.times}
            for child in node.inside
            if not child.is_placeholder
        ],
    }
    if ended is not None:
        details |= {"reason": str(ended.reason), "exitCode": ended.exit_code, "error": printable(ended.error)}
        if ended.answer is not None:
            details["answer"] = {"by": printable(ended.answer.by), "comment": printable(ended.answer.comment)}
    return details | await reader.read(partial(_input_and_output, node, reader))


def _input_and_output(node: OutlineNode, reader: RunReader) -> Object:
    values, run, ended = reader.values, reader.state.run, node.view.outcome
    found: dict[str, Any] = {}
    if node.enclosing_item is not None and (items := node.enclosing_item[0].items) is not None:
        found["input"] = item_at(items, node.enclosing_item[1], values)
    elif not node.path and run is not None:
        found["input"] = values.load(run.spec).get("params")
    # A loop's output can be of any size, so it is left out, as is an output derived from it. The user reads it item by
    # item.
    has_loop = any(inner.is_loop for inner in node.walk())
    if ended is not None and ended.phase is Phase.SUCCEEDED and (ended.output is not None or not has_loop):
        try:
            found["output"] = materialize(output_of(ended, values))
        except InputError as error:
            found["output"] = f"({error})"
    return {name: _display_text(value) for name, value in found.items() if value not in (None, {})}


def _display_text(value: Any) -> str:
    text = value if isinstance(value, str) and value else json.dumps(value, indent=2, ensure_ascii=False)
    rest = len(text) - _VALUE_CHARACTERS
    more = f"\n... and {rest:,} more characters: `kubeloop results` prints all" if rest > 0 else ""
    return printable(text[:_VALUE_CHARACTERS]) + more


async def logs_of(client: WorkflowClient, workflow: Object, path: str) -> Object:
    """The last lines of the newest logs at or below the path. Each attempt has its own log, except in a pack."""
    indexes = re.findall(r"\[([0-9]{1,18})\]", path)
    selection = Selection(path, int(indexes[-1]) if indexes else None)
    # A Selection also matches steps of the same name under other parents, so filter by the whole path too.
    within = re.compile(rf"{re.escape(path)}($|[.\[])").match
    log_sources = [
        source
        for source in await selection.log_sources(client, workflow)
        if within(source.path)
        or ((source.pack or source.is_worker) and source.path.rpartition("[")[0] == path.rpartition("[")[0])
    ]
    launches: dict[str, int] = {}
    numbered = []
    for source in log_sources:
        launches[source.path] = launches.get(source.path, 0) + 1
        numbered.append((source, launches[source.path]))
    logs = [
        {"launch": number} | await _log(client, workflow, source, selection)
        for source, number in numbered[-_LOGS_SHOWN:]
    ]
    return {"logs": logs, "older": len(log_sources) - len(logs)}


async def _log(client: WorkflowClient, workflow: Object, source: LogSource, selection: Selection) -> Object:
    kept: deque[bytes] = deque(maxlen=_LINES_SHOWN)
    count = 0
    try:
        async for _, lines in selection.lines(client, workflow, source, follow=False):
            count += len(lines)
            kept.extend(line[:_LINE_BYTES] + b"..." * (len(line) > _LINE_BYTES) for line in lines[-_LINES_SHOWN:])
    except TransientError as error:
        kept.append(f"(cannot read the log: {error})".encode())
    phase = Phase.RUNNING if source.running else Phase.FAILED if source.failed else Phase.SUCCEEDED
    return {
        "job": source.job,
        "path": source.path,
        "phase": None if source.pack else phase,
        "text": printable(b"\n".join(kept).decode(errors="replace")),
        "earlierLines": max(0, count - _LINES_SHOWN),
    }
