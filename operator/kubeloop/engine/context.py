"""What the nodes share during one decision and during one evaluation: the facts, the Job slots and the actions."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

from kubeloop.api.constants import Reason
from kubeloop.api.kinds import Workspace
from kubeloop.engine.actions import Actions, LostPod
from kubeloop.engine.desired import Identity
from kubeloop.engine.errors import StepError
from kubeloop.engine.facts import Answer, Facts, Settings
from kubeloop.engine.state.model import Controls, RunState, ValueRef, Verdict
from kubeloop.engine.state.values import INLINE_BYTES, ValueStore
from kubeloop.engine.state.view import programs_in
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.limits import MIB

WORK_PER_DECISION = 1000  # Roughly how many items one decision may admit before it yields to other Workflows.
_MAX_WARNINGS = 20


@dataclass
class DecisionContext:
    """What is shared by all the evaluations of one decision."""

    identity: Identity
    settings: Settings
    facts: Facts
    values: ValueStore
    evaluator: Evaluator
    verdicts: dict[str, Verdict]  # By the Answer's UID.
    now: float
    scheduled_at: str = ""
    work_left: int = WORK_PER_DECISION
    lost_pods: list[LostPod] = field(default_factory=list)
    answers: dict[tuple[str, str], list[Answer]] = field(default_factory=dict)  # By ("id", id) or ("key", key).

    def __post_init__(self) -> None:
        for answer in self.facts.answers:
            self.answers.setdefault(("id", answer.id) if answer.id else ("key", answer.key), []).append(answer)


class EvalContext:
    """What the nodes read, and the actions that they ask for, in one evaluation of the tree."""

    def __init__(
        self, decision_ctx: DecisionContext, run: RunState, controls: Controls, workspace: Workspace | None = None
    ) -> None:
        self.decision_ctx, self.run, self.controls, self.workspace = decision_ctx, run, controls, workspace
        self.facts, self.values, self.now = decision_ctx.facts, decision_ctx.values, decision_ctx.now
        self.identity, self.settings, self.evaluator = (
            decision_ctx.identity,
            decision_ctx.settings,
            decision_ctx.evaluator,
        )
        self.actions = Actions()
        self.is_final = True  # False once a node has asked for another evaluation.
        # These count only the nodes that have been evaluated so far.
        self.jobs_running = self.nodes_pausing_timeout = self.lock_waiters = 0
        self.lock_places: set[tuple[str, str]] = set()  # The step and the lock's name of each waiting request so far.
        self.max_jobs = min(controls.max_jobs or self.settings.default_max_jobs, self.settings.max_jobs_ceiling)
        jobs = {name: observation for name, observation in decision_ctx.facts.jobs.items() if not observation.may_retry}
        self._unused_slots = self.max_jobs - sum(observation.stage.holds_slot for observation in jobs.values())
        # A Job keeps its slot from the moment that its create is asked for, even while it is not observed. A create
        # that a former leader sent may still reach the API server.
        self._reserved = {state.job for state in programs_in(run.root) if state.may_exist and state.job not in jobs}

    @property
    def free_slots(self) -> int:
        return self._unused_slots - len(self._reserved)

    def has_slot_for(self, job: str) -> bool:
        return (self._unused_slots if job in self._reserved else self.free_slots) > 0

    def take_slot(self, job: str) -> None:
        self._reserved.discard(job)
        self._unused_slots -= 1

    def release_slot(self, job: str) -> None:
        """Lets the nodes that were already evaluated have the slot of a Job that will not be created after all."""
        if job in self._reserved:
            self.reevaluate()

    def reevaluate(self) -> None:
        """Drops this evaluation's actions and asks for another, after a change that affects nodes already evaluated."""
        self.is_final = False

    def is_due(self, at: float) -> bool:
        """Whether this time has come. If it has not, this also asks for a decision at that time."""
        if at > self.now:
            self.wake(at)
        return at <= self.now

    def wake(self, at: float) -> None:
        self.actions.wake_at = at if self.actions.wake_at is None else min(self.actions.wake_at, at)

    def consume_budget(self, work: int = 1) -> bool:
        """Spends some of the decision's budget of work. If none is left, asks for a new decision and returns False."""
        if self.decision_ctx.work_left <= 0 or (
            self.decision_ctx.work_left < WORK_PER_DECISION and self.facts.is_overdue()
        ):
            self.wake(self.now)
            return False
        self.decision_ctx.work_left -= work
        return True

    def warn(self, message: str, detail: str = "", *, of_resume: bool = False) -> None:
        """Adds a warning to status. Each message is kept once, with the first detail that came with it.

        A warning with `of_resume` is cleared by the next resume.
        """
        warnings = self.run.resume_warnings if of_resume else self.run.warnings
        is_known = any(old.startswith(message) for old in warnings) if detail else message in warnings
        if not is_known and len(warnings) < _MAX_WARNINGS:
            warnings.append(f"{message} {detail}".rstrip())

    def store(self, value: Any, inline: int = INLINE_BYTES) -> ValueRef:
        return self.values.store(value, self.run.number, inline)

    def check_storage_budget(self) -> None:
        budget = self.settings.storage_budget
        if self.run.stored_bytes + sum(map(len, self.values.unsaved.values())) > budget:
            raise StepError(
                Reason.LIMIT,
                f"the run has used up its {budget / MIB:g} MiB for lists, outputs and results: "
                "keep large data in the `workspace` and pass its path",
            )

    def digest(self, *parts: object) -> str:
        """A hash that is unique to these parts, in this run of this Workflow object."""
        text = "\n".join(map(str, (self.run.uid or self.identity.uid, self.run.number, *parts)))
        return hashlib.sha256(text.encode()).hexdigest()
