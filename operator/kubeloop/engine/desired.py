"""The desired state: a Workflow's spec, tokens and other metadata, as its owner last wrote them."""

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
    """One generation of the spec. It is validated here, once for each edit, and not in every reconcile."""

    def __init__(self, raw: dict[str, Any], generation: int, evaluator: Evaluator) -> None:
        self.raw, self.generation = raw, generation
        self.spec_hash, self.structure_hash = diff.spec_hash(raw), diff.structure_hash(raw)
        self.valid: WorkflowSpec | None = None  # If this is None, `problem` says why the spec is invalid.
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
        """The fields that take effect in mid-run. `before` supplies those that this spec cannot give."""
        # A run can be suspended even while an invalid edit is held.
        suspend = self.raw.get("suspend") is True
        if self.valid is None:
            return Controls(suspend, before.max_jobs, before.limits)
        # The old limits stay, because a held edit may remove, rename or make sequential a loop that is still running.
        return Controls(suspend, self.valid.max_jobs, before.limits | self._limits)


@dataclass(frozen=True)
class Desired:
    identity: Identity
    spec: Spec
    tokens: dict[str, str] = field(default_factory=dict)  # By verb, such as `retry`.
    scheduled_at: str = ""
    managed_by: str = ""  # The deployment tool that would create the Workflow again if it were deleted.
