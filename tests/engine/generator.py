"""Generates random nested Workflows. Each step's name is unique in the whole run."""

import itertools
from random import Random

from tests.engine.interpreter import needs_of

NOT_INTERPRETED = ("afterBatch", "breakWhen", "timeout", "totalTimeout", "wait")  # interpreter.py lacks these fields.


class Generator:
    def __init__(self, random: Random, *, without: tuple[str, ...]) -> None:
        self.random, self.without = random, without
        self.templates: dict[str, dict] = {}
        self.steps: dict[str, dict] = {}
        self.lists: list[tuple[dict, list[dict]]] = []  # Each list of steps, after the fields that govern it.
        self._numbers = itertools.count()

    def definition(self, depth: int) -> dict:
        spec = self._graph(depth, in_loop=False)
        spec["outputs"] = {step["name"]: f"<% steps.{step['name']}.output %>" for step in spec["steps"]}
        return spec | self._finally(0.15, in_loop=False)

    def _maybe(self, chance: float, field: str, *values) -> dict:
        """With this chance, the field with one of these values. Otherwise an empty dict."""
        wanted = field not in self.without and self.random.random() < chance
        return {field: self.random.choice(values)} if wanted else {}

    def _graph(self, depth: int, in_loop: bool) -> dict:
        graph = self._maybe(0.5, "onFailure", "cancel", "drain", "finish")
        graph |= self._maybe(0.25, "levels", True) | self._maybe(0.3, "maxParallelSteps", 1, 2)
        return graph | {"steps": self._list(self.random.randint(1, 3), depth, in_loop, graph)}

    def _finally(self, chance: float, in_loop: bool) -> dict:
        if not self._maybe(chance, "finally", True):
            return {}
        return {"finally": self._list(self.random.randint(1, 2), self.random.choice((0, 0, 1)), in_loop, {})}

    def _list(self, count: int, depth: int, in_loop: bool, graph: dict) -> list[dict]:
        steps: list[dict] = []
        for _ in range(count):
            step = self._step(depth, in_loop)
            step |= self._maybe(0.5, "needs", [other["name"] for other in steps if self.random.random() < 0.4])
            steps.append(step)
            needs = needs_of(steps)[step["name"]]
            conditions = [f"steps.{name}.{phase}" for name in needs for phase in ("succeeded", "failed", "skipped")]
            step |= self._maybe(0.15, "when", "false", *conditions, *["iteration.first"] * 3 * in_loop)
        self.lists.append((graph, steps))
        return steps

    def _step(self, depth: int, in_loop: bool) -> dict:
        name = f"s{next(self._numbers)}"
        loop = self._loop() if self.random.random() < 0.4 else {}
        step = self.steps[name] = {"name": name} | loop | self._action(depth, in_loop or bool(loop))
        if not step.keys() & {"tolerate", "onFailure"} or not loop:
            step |= self._maybe(0.2, "continueOnError", True)
        step |= self._maybe(0.2, "retry", {"limit": 1, "delay": "0s"}, {"limit": 2, "delay": "3s"})
        step |= self._maybe(0.1, "timeout", "2s") | self._maybe(0.1, "totalTimeout", "3s")
        step |= self._maybe(0.15, "wait", {"duration": "1s"}, {"for": "approval", "timeout": "2s"})
        if loop:
            step |= self._maybe(0.2, "breakWhen", "result.index == 1", "result.phase == 'Failed'")
            if self._maybe(0.3, "afterBatch", True):
                step["afterBatch"] = self._list(1, 0, in_loop, {})
        step |= self._finally(0.12 if depth else 0.03, in_loop)
        return step

    def _loop(self) -> dict:
        count, kind = self.random.randint(0, 4), self.random.choice(("while", "alone", "parallel", "parallelItems"))
        loop = self._maybe(0.3, "tolerate", 1, 2) | self._maybe(0.4, "onFailure", "cancel", "drain", "finish")
        if kind == "while":
            return loop | {"while": f"index < {count}"} | self._maybe(0.3, "interval", "2s")
        loop["forEach"] = {"items": [{"parallel": self.random.random() < 0.7} for _ in range(count)]}
        return loop if kind == "alone" else loop | {kind: True} | self._maybe(0.6, "maxConcurrent", 1, 2, 3)

    def _action(self, depth: int, in_loop: bool) -> dict:
        kind = self.random.choice(("run", "steps", "steps", "call")) if depth else "run"
        if kind == "steps":
            return self._graph(depth - 1, in_loop)
        if kind == "call":
            name = f"t{next(self._numbers)}"
            self.templates[name] = self.definition(depth - 1)
            return {"call": {"template": name}}
        return {"run": {"script": "true", "output": "json"}}
