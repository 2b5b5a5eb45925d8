"""A reference interpreter that says what a generated Workflow must do, by plain recursion with no state or clock.

If steps or items run in parallel and one fails, the order in which they finish decides how far the others get. The
interpreter then runs them all, and marks their programs as optional and their outputs as ANY.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from unittest.mock import ANY


@dataclass(frozen=True)
class Result:
    phase: str
    output: object = None
    programs: dict[str, bool] = field(default_factory=dict)  # Whether each program is sure to run, by its address.

    @property
    def failed(self) -> bool:
        return self.phase == "Failed"


def _programs(results, sure: bool = True) -> dict[str, bool]:
    return {address: runs and sure for result in results for address, runs in result.programs.items()}


def needs_of(steps: list[dict]) -> dict[str, list[str]]:
    names = [step["name"] for step in steps]
    return {step["name"]: step.get("needs", names[:index][-1:]) for index, step in enumerate(steps)}


@dataclass(frozen=True)
class Interpreter:
    templates: dict[str, dict]
    fails: Callable[[str], bool]  # Whether the program at this address fails. If not, it outputs its address.

    def definition(self, spec: dict, address: str) -> Result:
        result = self.graph(spec, address, None)
        outputs = {name: result.output[name] for name in spec["outputs"]} if not result.failed else None
        return self.with_finally(spec, replace(result, output=outputs), address, None)

    def graph(self, graph: dict, address: str, index: int | None) -> Result:
        steps, policy = graph["steps"], graph.get("onFailure", "cancel")
        needs = needs_of(steps)
        in_order = all("needs" not in step for step in steps)
        results: dict[str, Result] = {}
        unblocking: set[str] = set()
        for step in steps:
            name = step["name"]
            if unblocking.issuperset(needs[name]):
                results[name] = self.step(step, f"{address}/{name}", index, results)
                if not results[name].failed or (step.get("continueOnError") and not _is_loop(step)):
                    unblocking.add(name)
        outputs = {name: results[name].output if name in results else None for name in needs}
        if len(unblocking) == len(steps):
            return Result("Succeeded", outputs, _programs(results.values()))
        sure = in_order or policy == "finish"
        return Result("Failed", outputs if sure else ANY, _programs(results.values(), sure))

    def step(self, step: dict, address: str, index: int | None, siblings: dict[str, Result]) -> Result:
        if not _is_true(step.get("when", "true"), index, siblings):
            return Result("Skipped")
        result = self.loop(step, address) if _is_loop(step) else self.attempts(step, address, index)
        return self.with_finally(step, result, address, index)

    def with_finally(self, owner: dict, result: Result, address: str, index: int | None) -> Result:
        if "finally" not in owner:
            return result
        of_finally = self.graph({"steps": owner["finally"], "onFailure": "finish"}, f"{address}/!finally", index)
        return Result("Failed" if of_finally.failed else result.phase, result.output, _programs([result, of_finally]))

    def loop(self, step: dict, address: str) -> Result:
        count = int(step["while"].removeprefix("index < ")) if "while" in step else len(step["forEach"]["items"])
        tolerated = count if step.get("continueOnError") else step.get("tolerate", 0)
        runs_all = step.get("onFailure") == "finish"
        results: list[Result] = []
        for batch in _batches(step, count):
            batch_results = [self.attempts(step, f"{address}/[{index}]", index) for index in batch]
            if sum(result.failed for result in (*results, *batch_results)) > tolerated and not runs_all:
                return Result("Failed", ANY, _programs(results) | _programs(batch_results, sure=len(batch) == 1))
            results += batch_results
        phase = "Failed" if sum(result.failed for result in results) > tolerated else "Succeeded"
        return Result(phase, [None if result.failed else result.output for result in results], _programs(results))

    def attempts(self, step: dict, address: str, index: int | None) -> Result:
        if "retry" not in step:
            return self.action(step, address, index)
        results = [self.action(step, f"{address}/#1", index)]
        while results[-1].failed and len(results) <= step["retry"]["limit"]:
            results.append(self.action(step, f"{address}/#{len(results) + 1}", index))
        return replace(results[-1], programs=_programs(results))

    def action(self, step: dict, address: str, index: int | None) -> Result:
        if "steps" in step:
            return self.graph(step, address, index)
        if "call" in step:
            return self.definition(self.templates[step["call"]["template"]], address)
        return (
            Result("Failed", None, {address: True})
            if self.fails(address)
            else Result("Succeeded", address, {address: True})
        )


def _is_loop(step: dict) -> bool:
    return "forEach" in step or "while" in step


def _is_true(condition: str, index: int | None, siblings: dict[str, Result]) -> bool:
    if condition.startswith("steps."):
        _, name, phase = condition.split(".")
        return siblings[name].phase.lower() == phase
    return {"true": True, "false": False, "iteration.first": index == 0}[condition]


def _batches(step: dict, count: int) -> list[list[int]]:
    batches: list[list[int]] = []
    last_was_parallel = False
    for index in range(count):
        parallel = step.get("parallel") or (step.get("parallelItems") and step["forEach"]["items"][index]["parallel"])
        if parallel and last_was_parallel:
            batches[-1].append(index)
        else:
            batches.append([index])
        last_was_parallel = parallel
    return batches
