"""Selects log lines by step, item and failure, and splits a pack's log into the lines of its items."""

import re
from collections.abc import AsyncIterator
from dataclasses import dataclass

from kubeloop.api.constants import Phase
from kubeloop.client.interface import LogSource, WorkflowClient
from kubeloop.client.reader import RunReader
from kubeloop.engine.address import LocatedMessage, PackPath, item_path, without_indexes
from kubeloop.programs.pack_log import PackLog
from kubeloop.reconcile.backend import Object

_ROTATED = b"(the kubelet has rotated this log, so its start is gone)"


@dataclass(frozen=True)
class Selection:
    """The filters of `kubeloop logs`. With `failed`, only failed attempts are selected."""

    step: str | None = None
    item: int | None = None
    failed: bool = False

    def _matches_step(self, path: str) -> bool:
        return self.step is None or any(
            re.search(rf"(^|\.){re.escape(self.step)}($|[.\[])", form) for form in (path, without_indexes(path))
        )

    def _matches(self, path: str) -> bool:
        return self._matches_step(path) and (self.item is None or f"[{self.item}]" in path)

    def names_exactly(self, path: str) -> bool:
        """Whether the user named exactly this step or item, in which case its lines need no label."""
        return path == (self.step if self.item is None else item_path(self.step or "", self.item))

    async def log_sources(self, client: WorkflowClient, workflow: Object) -> list[LogSource]:
        """The log sources of the current run that may hold selected lines."""
        run = workflow.get("status", {}).get("run")
        log_sources = await client.log_sources(workflow)
        return [source for source in log_sources if source.run == run and self._may_match(source)]

    def _may_match(self, source: LogSource) -> bool:
        if self.failed and not (source.failed or source.pack):
            return False
        if not (source.pack or source.is_worker):
            return self._matches(source.path)
        loop, first, last = PackPath.parse(source.path)
        return self._matches(item_path(loop, min(max(self.item or 0, first), last)))

    async def lines(
        self, client: WorkflowClient, workflow: Object, source: LogSource, follow: bool
    ) -> AsyncIterator[tuple[str, list[bytes]]]:
        """Yields the selected lines in groups, each with the path of the step or item that wrote it."""
        chunks = lines_of(client.log(workflow, source, follow))
        if not source.pack:
            async for lines in chunks:
                if lines:
                    yield source.path, lines
            return
        log, pack = PackLog(source.pack), PackPath.parse(source.path)
        buffered: list[bytes] = []  # With `failed`, lines wait here until a report says whether their attempt failed.
        first_complete_item: int | None = None  # The first item whose lines cannot have been lost to log rotation.
        async for lines in chunks:
            for text, report in map(log.read, lines):
                if first_complete_item is None:
                    first_complete_item = log.index if report is None else report.index + 1
                    if first_complete_item is not None and first_complete_item > max(pack.first, self.item or 0):
                        yield source.path, [_ROTATED]
                buffered += [] if text is None else [text]
                has_failed = report is not None and report.observation is not None and report.observation.exit_code != 0
                path = source.path if log.index is None else item_path(pack.loop, log.index)
                if buffered and (has_failed or not self.failed) and self._matches(path):
                    yield path, buffered
                if report is not None or not self.failed:
                    buffered = []

    async def recorded_errors(self, reader: RunReader, printed: set[str]) -> AsyncIterator[tuple[str, str]]:
        """Yields the path and the stored error of each selected failure whose log is not in `printed`.

        The stored error includes the last lines that the program wrote.
        """
        logged = {path[:at] for path in printed for at in range(len(path) + 1) if path[at : at + 1] in ("", ".", "[")}
        for path, view in reader.steps().items():
            if view.loop is not None and view.loop.failed.count:
                start, stop = (0, None) if self.item is None else (self.item, self.item + 1)
                async for result in reader.results(view, start, stop):
                    item = item_path(path, result["index"])
                    if result["phase"] == Phase.FAILED and item not in logged:
                        where, error = LocatedMessage.parse(result["error"])
                        if self._matches(where):
                            yield where, error
            elif view.outcome and view.outcome.error and not view.group and path not in logged and self._matches(path):
                yield path, LocatedMessage.parse(view.outcome.error).text


async def lines_of(chunks: AsyncIterator[bytes], *, only_whole: bool = False) -> AsyncIterator[list[bytes]]:
    """Yields the lines that each chunk completes, and then any unfinished last line, unless `only_whole` is set."""
    rest = b""
    async for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        yield lines
    if rest and not only_whole:
        yield [rest]
