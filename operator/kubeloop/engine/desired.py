"""A Workflow as its owner last wrote it. It is checked once for each edit, not on each pass."""

from dataclasses import dataclass, field
from typing import Any

from kubeloop.api.kinds import KeepJobs, WorkflowSpec
from kubeloop.engine.state.model import Controls
from kubeloop.errors import InvalidSpec
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.spec import diff
from kubeloop.spec.validation import check_workflow


@dataclass(frozen=True)
class Identity:
    name: str
    namespace: str
    uid: str


class Spec:
    def __init__(self, raw: dict[str, Any], generation: int, evaluator: Evaluator) -> None:
        self.raw, self.generation = raw, generation
        self.spec_hash, self.structure_hash = diff.spec_hash(raw), diff.structure_hash(raw)
        self.valid: WorkflowSpec | None = None
        self.problem = ""
        self.warnings: list[str] = []
        self._limits: dict[str, int | str] = {}
        try:
            checked = check_workflow(raw, evaluator)
        except InvalidSpec as error:
            self.problem = str(error)
        else:
            self.valid, self.warnings = checked.spec, [str(warning) for warning in checked.warnings]
            for place, step in diff.steps_in(raw):
                if step.get("parallel") or step.get("parallelItems"):
                    self._limits[place] = step.get("maxConcurrent") or 0

    @property
    def keep_jobs(self) -> KeepJobs:
        return (self.valid.keep_jobs if self.valid else None) or KeepJobs.model_validate({})

    def controls(self, before: Controls) -> Controls:
        # A run can be suspended even while an invalid edit is held.
        suspend = self.raw.get("suspend") is True
        if self.valid is None:
            return Controls(suspend, before.max_jobs, before.limits)
        # A held edit may have removed, renamed or made sequential a loop that is still running.
        return Controls(suspend, self.valid.max_jobs, before.limits | self._limits)


@dataclass(frozen=True)
class Desired:
    identity: Identity
    spec: Spec
    tokens: dict[str, str] = field(default_factory=dict)
