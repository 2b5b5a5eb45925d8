"""Reads a run's stored state and its pages, so that the commands and the dashboard can show what status omits."""

from collections.abc import AsyncIterator, Callable
from functools import partial
from itertools import islice
from typing import Any, Self, TypeVar

from kubeloop.engine.facts import FetchRequired
from kubeloop.engine.snapshots import TEMPLATE
from kubeloop.engine.state.index_set import members_of
from kubeloop.engine.state.model import LoopState, Outcome, Question, State
from kubeloop.engine.state.results import artifacts_of, length_of, results_of, step_variable
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.state.view import NodeView, top_level_steps, view_of, walk
from kubeloop.engine.status.build import interruption
from kubeloop.engine.times import show_times
from kubeloop.errors import InputError
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import suggest
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import render_text
from kubeloop.expressions.lazy import materialize
from kubeloop.expressions.variable_fields import STEP_FIELDS
from kubeloop.reconcile.backend import Object
from kubeloop.reconcile.state_codec import ReadPage, decode_state, supply_pages
from kubeloop.spec.diff import STEP_LISTS, steps_in

T = TypeVar("T")

_RESULTS_AT_ONCE = 5000


class RunReader:
    """A read-only view of one version of a Workflow's state. Pages are fetched as they are needed."""

    def __init__(self, state: State, read_page: ReadPage) -> None:
        self.state, self.values, self._read_page = state, ValueStore(), read_page
        self.root = view_of(state.run.root if state.run else None)

    @classmethod
    async def of(cls, workflow: Object, read_page: ReadPage) -> Self:
        return cls(await decode_state(workflow.get("status", {}).get("state", ""), read_page), read_page)

    async def read(self, work: Callable[[], T]) -> T:
        """Calls `work`. Whenever it raises FetchRequired, fetches the missing pages and calls it again."""
        while True:
            try:
                result = work()
            except FetchRequired as fetch:
                await supply_pages(fetch.pages, self.values, self._read_page)
            else:
                self.values.trim_cache()
                return result

    def top_steps(self) -> dict[str, NodeView]:
        """The top-level steps by name, including those that have not started."""
        return top_level_steps(self.state.run) if self.state.run else {}

    def steps(self) -> dict[str, NodeView]:
        """Every step that is not inside a loop, by its dotted path."""
        top = self.top_steps().items()
        return {path: view for name, step in top for path, view in ((name, step), *walk(step, f"{name}."))}

    def step(self, path: str) -> NodeView:
        steps = self.steps()
        if not steps:
            raise InputError(f"there is no step {path}, since no run has begun: `kubeloop status` says why")
        if path not in steps:
            raise InputError(f"there is no step {path}{suggest(path, steps)}. So far there are: {', '.join(steps)}")
        return steps[path]

    async def check_step_name(self, path: str) -> None:
        """Raises InputError if no step has the path's last name, at any depth of the spec or its templates."""
        if (run := self.state.run) is None or not run.begun:
            return
        stored = [run.spec, *(snapshot for label, snapshot in run.snapshots.items() if label.startswith(TEMPLATE))]
        specs = await self.read(lambda: [self.values.load(each) for each in stored])
        names = {step["name"] for spec in specs for _, step in steps_in(spec)}
        name = path.rpartition(".")[2].partition("[")[0]
        if name not in names | set(STEP_LISTS):
            raise InputError(f"there is no step {name}{suggest(name, names)}. There are: {', '.join(sorted(names))}")

    def check_index(self, path: str, index: int) -> None:
        """Raises InputError if the loop is known to have no item with this index."""
        loop = self.steps().get(path, NodeView()).loop
        if loop and loop.items and loop.items.frozen and index >= loop.items.count:
            raise InputError(f"there is no item {index} of {path}: they count from 0, and it has {loop.items.count:,}")

    async def outputs(self) -> Any:
        ended = self.root.outcome
        return await self.read(lambda: self.values.load(ended.output or "null") if ended else None) or {}

    async def state_of(self, path: str) -> Object:
        """The fields of a step that expressions can read, with its start and end times."""
        view = self.step(path)
        state = step_variable(path, view.outcome or Outcome(view.phase), self.values)
        fields = [field for field in STEP_FIELDS if field != "artifacts" or (view.outcome and view.outcome.artifacts)]
        return await self.read(lambda: {field: materialize(state[field]) for field in fields}) | show_times(*view.times)

    async def artifacts_of(self, path: str, index: int | None) -> Any:
        """What `steps.NAME.artifacts` gives, for as much of the step as has succeeded."""
        view = self.step(path)
        found = artifacts_of(view.outcome or Outcome(view.phase, group=view.group, loop=view.loop), self.values)
        if index is None:
            return await self.read(lambda: materialize(found))
        if view.loop is None:
            raise InputError(f"{path} is not a loop, so it has no item {index}")
        self.check_index(path, index)
        return await self.read(lambda: found[index])

    async def storage_endpoint(self) -> str:
        """The run's storage.endpoint, which may read its params."""
        assert self.state.run is not None
        run = self.state.run
        spec, params = await self.read(lambda: (self.values.load(run.spec), self.values.load(run.params)))
        variables = Variables({"params": params | (spec.get("params") or {})}, sandbox)
        return render_text((spec.get("storage") or {}).get("endpoint") or "", variables)

    async def results(self, view: NodeView, start: int = 0, stop: int | None = None) -> AsyncIterator[Object]:
        """Yields a loop's results. They are read a slice at a time, so that a loop of any length fits in memory."""
        loop = view.loop or LoopState()
        stop = length_of(loop) if stop is None else min(stop, length_of(loop))
        for low in range(start, stop, _RESULTS_AT_ONCE):
            high = min(low + _RESULTS_AT_ONCE, stop)
            for result in await self.read(partial(results_of, loop, low, high, self.values, ended=bool(view.outcome))):
                yield result

    async def first_failures(self, view: NodeView, count: int) -> list[Object]:
        indexes = islice(members_of(view.loop.failed.bounds if view.loop else []), count)
        return [result for index in indexes async for result in self.results(view, index, index + 1)]

    def questions(self) -> list[Question]:
        """The open waits, oldest first."""
        return sorted(self.root.questions(), key=lambda question: question.opened_at)

    async def interruption(self, question: Question) -> Object:
        """The wait's entry for `status.interruptions`, with its data, schema and editable fields in full."""
        stored = {"data": question.data, "schema": question.schema}
        loaded = await self.read(lambda: {name: self.values.load(value) for name, value in stored.items() if value})
        return interruption(question) | loaded | ({"editable": question.editable} if question.editable else {})
