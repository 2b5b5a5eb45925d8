"""Draws a run on a terminal as a tree of steps, with a progress bar for each loop."""

import contextlib
from collections.abc import Iterator
from itertools import islice

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text
from rich.tree import Tree

from kubeloop.api.constants import INTERRUPTION_STATUSES, Phase
from kubeloop.cli.output.progress import Rates, progress_text
from kubeloop.client.reader import RunReader
from kubeloop.engine.address import item_path
from kubeloop.engine.state.model import LoopState
from kubeloop.engine.state.view import NodeView, view_of
from kubeloop.engine.times import show_time
from kubeloop.formats.display import printable
from kubeloop.reconcile.backend import Object

_GLYPHS_AND_STYLES = {
    Phase.PENDING: ("○", "dim"),
    Phase.RUNNING: ("●", "cyan"),
    Phase.WAITING: ("?", "yellow"),
    Phase.SUSPENDED: ("‖", "yellow"),
    Phase.SUCCEEDED: ("✓", "green"),
    Phase.FAILED: ("✗", "red"),
    Phase.CANCELLED: ("■", "magenta"),
    Phase.SKIPPED: ("-", "dim"),
}
_BAR_WIDTH = 24
_ITEMS_SHOWN = 5


def tree_of(workflow: Object, reader: RunReader, rates: Rates) -> RenderableType:
    status = workflow.get("status", {})
    phase = Phase(status.get("phase", Phase.PENDING))
    title = Text.assemble((workflow["metadata"]["name"], "bold"), "  ", (phase.value, _GLYPHS_AND_STYLES[phase][1]))
    tree = Tree(title.append(f"  run {status['run']}" if status.get("run", 1) > 1 else "", "dim"), guide_style="dim")
    for name, view in reader.top_steps().items():
        _add_step(tree, name, name, view, rates)
    message = "" if "finishedAt" in status else status.get("message", "")
    return Group(tree, Text(printable(message), "yellow")) if message else tree


def _add_step(parent: Tree, name: str, path: str, view: NodeView, rates: Rates) -> None:
    glyph, colour = _GLYPHS_AND_STYLES[view.phase]
    label = Text.assemble((glyph, colour), f" {name}  ", no_wrap=True, overflow="ellipsis")
    if view.loop is not None and view.loop.items is not None and view.loop.items.count:
        label.append(_bar(view.loop, view.loop.items.count)).append(" ")
    label.append(progress_text(path, view, rates), "dim")
    if question := view.question:
        label.append(printable(f"{INTERRUPTION_STATUSES[question.kind][0]} {question.prompt}".split("\n")[0]), "yellow")
    elif view.sleeps_until is not None:
        label.append(f" until {show_time(view.sleeps_until)}", "yellow")
    elif view.awaited_lock:
        label.append(printable(f"waits for the lock {view.awaited_lock}"), "yellow")
    elif view.held_lock:
        label.append(printable(f" holds the lock {view.held_lock}"), "dim")
    branch = parent.add(label)
    for child_name, child in view.children():
        _add_step(branch, child_name, f"{path}.{child_name}", child, rates)
    if loop := view.loop:
        for index, item in islice(loop.live.items(), _ITEMS_SHOWN):
            _add_step(branch, f"[{index}]", item_path(path, index), view_of(item), rates)
        if len(loop.live) > _ITEMS_SHOWN:
            branch.add(Text(f"and {len(loop.live) - _ITEMS_SHOWN:,} more", "dim"))
        if loop.batch is not None and loop.batch.after is not None:
            _add_step(branch, "afterBatch", f"{path}.afterBatch", view_of(loop.batch.after), rates)


def _bar(loop: LoopState, total: int) -> Text:
    failed = -(-loop.failed.count * _BAR_WIDTH // total)  # Round up, so that one failure in a million still shows.
    succeeded = min(loop.succeeded.count * _BAR_WIDTH // total, _BAR_WIDTH - failed)
    return Text.assemble(
        ("━" * succeeded, "green"), ("╳" * failed, "red"), ("┄" * (_BAR_WIDTH - succeeded - failed), "dim")
    )


class TreeDisplay:
    """Redraws the tree in place whenever the run is shown."""

    def __init__(self, rates: Rates) -> None:
        self._rates, self._console = rates, Console()
        self._live: Live | None = None

    def show(self, workflow: Object, reader: RunReader) -> None:
        if self._live is None:
            self._live = Live(console=self._console, auto_refresh=False)
            self._live.start()
        self._live.update(tree_of(workflow, reader, self._rates), refresh=True)

    def print_message(self, text: str) -> None:
        self._console.print(Text(printable(text)), soft_wrap=True)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        if self._live is not None:
            self._live.transient = True
        self.close()
        yield

    def close(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            live.stop()
