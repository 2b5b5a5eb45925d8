"""The context that the checks pass down through a spec, and the checks of the expressions in a field."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from kubeloop.api.steps import Step
from kubeloop.errors import FieldPath, InputError, Problem
from kubeloop.expressions.cel import Expression, expression, suggest
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.expressions.interpolation import OPEN, dynamic_strings, is_dynamic, split
from kubeloop.expressions.references import Reference
from kubeloop.expressions.variable_fields import FIELDS, LOOP_FIELDS, STEP_FIELDS
from kubeloop.spec.durations import parse_duration
from kubeloop.spec.validation import comparisons

_OUTPUT_ORDERED_BY_NUMBER = re.compile(r"\bsteps\.(\w+)\.output *[<>]=? *-?[0-9]")
_WHERE_ROOTS_EXIST = {
    "item": "only in the body of a forEach, its `where` and its `breakWhen`. A `while` has no item: in one that is "
    "inside a forEach, write iteration.parent.item. A template sees only its params",
    "index": "only in the body of a loop, its `while` and its `breakWhen`",
    "iteration": "only in the body of a loop, its `while` and its `breakWhen`",
    "batch": "only in afterBatch",
    "result": "only in breakWhen",
    "steps": "only within a step, and in `outputs`",
    "attempt": "only within a step",
    "answer": "only in the action of a step that has wait.for",
}


@dataclass(frozen=True)
class ValidationContext:
    """The field being checked, what its expressions may read, and the problems found so far.

    `at` and the `with_` methods return copies. All copies share the same lists of problems and warnings.
    """

    evaluator: Evaluator
    path: FieldPath
    params: frozenset[str]
    roots: frozenset[str] = frozenset({"params", "workflow", "steps", "attempt"})
    steps: Mapping[str, Step] = field(default_factory=dict)
    # Steps that exist, but that can be read only if they are also in `steps`.
    hidden_steps: frozenset[str] = frozenset()
    run_has_ended: bool = False
    locks: frozenset[str] = frozenset()  # The locks that are held here, if their names have no expression.
    depth: int = 0
    problems: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    new_run_problems: list[Problem] = field(default_factory=list)
    # Samples of the variables whose types depend on the spec.
    samples: comparisons.SamplesByName = field(default_factory=dict)

    def at(self, *parts: str | int) -> Self:
        return replace(self, path=(*self.path, *parts))

    def with_roots(self, *roots: str) -> Self:
        return replace(self, roots=self.roots.union(roots))

    def with_samples(self, root: str, samples: comparisons.Samples) -> Self:
        return replace(self, samples={**self.samples, root: samples})

    @property
    def all_samples(self) -> comparisons.SamplesByName:
        return {**comparisons.BUILT_IN_SAMPLES, "steps": comparisons.samples_of_steps(self.steps), **self.samples}

    def refuse_new_runs(self, message: str) -> None:
        """Reports a problem that stops a new run from starting, but lets an existing run continue."""
        self.new_run_problems.append(Problem(self.path, message))

    def refuse(self, message: str) -> None:
        self.problems.append(Problem(self.path, message))

    def warn(self, message: str) -> None:
        self.warnings.append(Problem(self.path, message))

    def try_check(self, check: Callable[[], object]) -> None:
        """Calls `check`, and reports any InputError that it raises as a problem of this field."""
        try:
            check()
        except InputError as error:
            self.refuse(str(error))

    def check_value(self, value: Any) -> None:
        """Checks each `<% %>` in a value."""
        for path, text in dynamic_strings(value):
            self.at(*path)._check_text(text)

    def check_condition(self, source: str | None) -> None:
        if source is not None and source.lstrip().startswith(OPEN):
            self.refuse("a condition is bare CEL: leave out <% and %>")
        elif source is not None:
            self.try_check(lambda: self._check_expression(expression(source)))

    def check_duration(self, text: str | None) -> None:
        if is_dynamic(text):
            self.check_value(text)
        elif text is not None:
            self.try_check(lambda: parse_duration(text))

    def check_value_of_type(self, value: Any, expected: str) -> None:
        """Checks a field whose type is not string. A string is allowed there only if it is one expression."""
        if isinstance(value, str) and not (value.startswith(OPEN) and value.endswith("%>")):
            self.refuse(f"must be {expected}, or one expression in <% %> with nothing around it")
        else:
            self.check_value(value)

    def check_integer(self, value: int | str | None, least: int, most: int | None = None) -> None:
        if not isinstance(value, int):
            self.check_value_of_type(value, "an integer")
        elif value < least:
            self.refuse(f"must be greater than or equal to {least}")
        elif most is not None and value > most:
            self.refuse(f"must be less than or equal to {most}")

    def _check_text(self, text: str) -> None:
        def check() -> None:
            for part in dict.fromkeys(split(text)):
                if isinstance(part, Expression):
                    self.try_check(partial(self._check_expression, part))

        self.try_check(check)

    def _check_expression(self, expr: Expression) -> None:
        # CEL reads `steps.a-b` as a subtraction, so its own error message would mislead.
        for name in (*self.steps, *self.hidden_steps) if "-" in expr.source else ():
            if "-" in name and f"steps.{name}" in expr.source:
                raise InputError(f'in `{expr.source}`: write steps["{name}"], since the name has a hyphen')
        expr.check(self.evaluator)
        for name in _OUTPUT_ORDERED_BY_NUMBER.findall(expr.source):
            step = self.steps.get(name)
            if step and step.run and step.run.output == "text" and not step.is_loop:
                self.warn(f"the output of {name} is text, and not a number: use int(...), or `output: json`")
        guarded = "has" in expr.tokens or "in" in expr.tokens
        references = (reference for reference in expr.references if not reference.maybe_local)
        for problem in dict.fromkeys(filter(None, (self._reference_problem(each, guarded) for each in references))):
            self.refuse(f"in `{expr.source}`: {problem}")
        for mismatch in comparisons.mismatches(expr, self.all_samples):
            self.refuse_new_runs(mismatch)

    def _reference_problem(self, reference: Reference, guarded: bool) -> str | None:
        """`guarded` means that the expression uses `has` or `in`, so it may name a parameter that does not exist."""
        root = reference.root
        name, inner = [*reference.parts[1:3], None, None][:2]
        if root not in self.roots:
            return f"`{root}` exists {_WHERE_ROOTS_EXIST[root]}"
        if not isinstance(name, str):
            return None
        if root == "steps":
            return self._step_problem(name, inner)
        if root == "params" and name not in self.params and not guarded:
            return f"there is no parameter {name}{suggest(name, self.params)}: define it, or test with has(...)"
        if root == "workflow" and name in ("phase", "error") and not self.run_has_ended:
            return f"workflow.{name} exists only in the top-level finally"
        if root in FIELDS and name not in FIELDS[root]:
            return f"{root} has no {name}; it has {', '.join(FIELDS[root])}"
        return None

    def _step_problem(self, name: str, inner: object) -> str | None:
        if name not in self.steps:
            if name in self.hidden_steps:
                return (
                    f"step {name} is not sure to have ended here: a step sees only what it needs, so add it to `needs`"
                )
            return f"there is no step {name} in sight{suggest(name, self.steps)}"
        step = self.steps[name]
        fields = STEP_FIELDS + LOOP_FIELDS if step.is_loop else STEP_FIELDS
        if isinstance(inner, str) and inner not in fields:
            return f"step {name} has no {inner}; it has {', '.join(fields)}"
        if inner == "output" and step.run and not step.run.has_output and not step.wait:
            self.warn(f"step {name} keeps no output, so this reads null: set its run.output or run.outputs")
        if inner == "artifacts" and step.run and not step.run.artifacts:
            return f"step {name} keeps no artifacts: set its run.artifacts"
        return None
