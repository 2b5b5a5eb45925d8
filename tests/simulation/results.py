"""Checks that the stored results of a succeeded run are exactly what its containers printed."""

import json

from tests.simulation.clock import Violation
from tests.simulation.limits import batch_of


class Results:
    def __init__(self, world, shape):
        self._world, self._shape, self._checker = world, shape, world.checker
        self._successes = {}
        for execution in world.checker.started:
            if execution.run == world.status["run"] and execution.succeeded:
                self._successes.setdefault(execution.path, []).append(execution)
        self._kept = []  # The executions whose outputs the run has kept.

    async def check(self):
        reader = await self._world.reader()
        outputs = await reader.outputs()
        for step in self._shape.spec["steps"]:
            name = step["name"]
            self._step(step, name, outputs.get(name))
            if name in self._shape.lengths:
                self._items(step, [result async for result in reader.results(reader.step(name))])
        for step in self._shape.spec.get("finally", ()):
            self._step(step, f"finally.{step['name']}", None)
        for execution in self._kept:
            self._inputs(execution)
        self._answers()

    def _step(self, step, path, output):
        for cleanup in step.get("finally", ()):
            self._step(cleanup, cleanup_path := f"{path}.finally.{cleanup['name']}", None)
            if "call" in step:  # The template has a `finally` step of the same name.
                keys = {execution.container.env["KUBELOOP_KEY"] for execution in self._successes[cleanup_path]}
                _expect(len(keys) > 1, f"{cleanup_path} did not run both for the step and for its template")
        length = self._shape.lengths.get(step["name"])
        if length is None:
            self._action(step, path, output)
            return
        _expect(isinstance(output, list) and len(output) == length, f"{path} lacks some of its {length} results")
        for index, entry in enumerate(output):
            if entry is not None or index <= self._shape.breaks_at.get(step["name"], length):
                self._action(step, f"{path}[{index}]", entry)
        for after in step.get("afterBatch", ()):
            ran = self._successes.get(f"{path}.afterBatch.{after['name']}", ())
            seen = {result["index"] for execution in ran for result in json.loads(execution.container.files["input"])}
            _expect(seen == set(range(length)), f"afterBatch of {path} saw only the items {sorted(seen)}")
            batches = {batch_of(step, index) for index in range(length)}
            _expect(len(ran) >= len(batches), f"afterBatch of {path} did not run for each batch")

    def _action(self, step, path, output):
        if "run" in step:
            self._program(step["run"], path, output)
        inner = self._shape.templates["part"] if "call" in step else step
        for child in inner.get("steps", ()):
            _expect(isinstance(output, dict), f"{path} has no output")
            self._step(child, f"{path}.{child['name']}", output[child["name"]])

    def _program(self, run, path, output):
        executions = self._successes.get(path, [])
        _expect(executions, f"{path} counts as a success, and no container of it succeeded")
        # The output must come from the last Job that succeeded. The run may or may not have used a later Job that a
        # frozen leader created. If the Job had two pods, the run may have used either.
        newest = next((each.name for each in reversed(executions) if not each.is_exempt), None)
        last = next((at for at, each in enumerate(executions) if each.name == newest), 0)
        text = "\n".join(output) if isinstance(output, list) else output
        has_output = "output" in run or "worker" in run
        matching = [each for each in executions[last:] if not has_output or each.container.stdout.decode() == text]
        _expect(matching, f"the output of {path} is {str(output)[:30]!r}, which its last success did not print")
        self._kept += [each for each in matching if not each.is_exempt][:1] or matching[:1]

    def _items(self, step, results):
        """Checks that each result is paired with the item that its program was given."""
        by_path = {execution.path: execution for execution in self._kept}
        for result in results:
            execution, item = by_path.get(f"{step['name']}[{result['index']}]"), result["item"]
            if execution is not None and item is not None:
                given = execution.container.env["LOOP_ITEM"]
                same = (given if isinstance(item, str) else json.loads(given)) == item
                _expect(same, f"{execution.path} ran on {given[:30]!r}, and its result is for {str(item)[:30]!r}")

    def _inputs(self, execution):
        """Checks that the program read only whole outputs that the run has kept."""
        for source in self._checker.sources_of(execution):
            _expect(source in self._kept, f"{execution.path} read an output of {source.path} that was not kept")
            whole = any(line in execution.inputs for line in source.container.stdout.decode().split("\n"))
            _expect(whole, f"{execution.path} got only part of the output of {source.path}")
        if execution.path == "report":
            sources = [each for each in self._kept if each.path != "report" and each.behavior["size"]]
            _expect(self._checker.sources_of(execution) == sources, "report did not get each item's output, in order")

    def _answers(self):
        """Checks that each Answer that released a program was accepted, and released nothing else."""
        released = {}
        for execution in self._checker.started:
            if (name := execution.container.env.get("INPUT", "")).startswith("answer-"):
                status = self._world.server.get("answers", name).get("status", {})
                _expect(status.get("phase") == "Accepted", f"{name} released {execution.path}, and says {status}")
                wait = (execution.run, execution.path)
                _expect(released.setdefault(name, wait) == wait, f"{name} was used twice")
                _expect(released.setdefault(wait, name) == name, f"{execution.path} took two answers")


def _expect(holds, otherwise):
    if not holds:
        raise Violation(f"results: {otherwise}")
