"""What all packs share. A pack is a group of items that takes one slot, and runs in one Job after another until each
item has a result. packs.py starts a process for each item, and workers.py starts one for the whole Job.
"""

from abc import ABC, abstractmethod

from msgspec.structs import replace

from kubeloop.api.constants import Phase
from kubeloop.api.steps import Step
from kubeloop.engine.actions import Launch
from kubeloop.engine.facts import Observation, Stage
from kubeloop.engine.nodes.loop import pack_size
from kubeloop.engine.nodes.loop.executor import LoopWindow
from kubeloop.engine.nodes.retry import delay_after, is_retried
from kubeloop.engine.nodes.run import ProgramNode
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.index_set import bounds_of
from kubeloop.engine.state.model import JobTimes, Outcome, PackJob, PackState, ProgramState
from kubeloop.engine.times import show_time
from kubeloop.errors import InputError


class PackExecutor:
    def __init__(self, step: Step, evaluation: type["PackEvaluation"]) -> None:
        assert step.run is not None
        self.step, self.run, self.container, self._evaluation = step, step.run, step.run.container(), evaluation

    def begin(self, indexes: list[int], window: LoopWindow) -> PackState:
        window.scope.ctx.consume_budget(len(indexes))
        return PackState(indexes[0], bounds_of(indexes))

    def advance(self, index: int, state: PackState, window: LoopWindow) -> tuple[int, PackState] | None:
        if not self._evaluation(self, state, window).advance():
            return None
        return state.todo[0] if state.todo else index, state


class PackEvaluation(ABC):
    """One evaluation of one pack. In its methods, `todo` is the set of items that have no result yet."""

    def __init__(self, executor: PackExecutor, state: PackState, window: LoopWindow) -> None:
        self.step, self.run, self.container = executor.step, executor.run, executor.container
        self.state, self.window, self.ctx = state, window, window.scope.ctx

    @abstractmethod
    def _launch(self, name: str, scope: Scope) -> Launch:
        """Builds the Launch of the pack's next Job, with as many of the remaining items as fit."""

    @abstractmethod
    def _read(self, job: PackJob, observation: Observation) -> int:
        """Records what is new from the Job, and returns on how many items that is."""

    @abstractmethod
    def _has_progressed(self, job: PackJob) -> bool: ...

    @abstractmethod
    def _job_outcome(self, observation: Observation, name: str, scope: Scope) -> Outcome:
        """The outcome of a Job that has ended by itself."""

    @abstractmethod
    def _settle(self, job: PackJob, outcome: Outcome) -> None:
        """Gives the outcome of a Job to the items that it concerns."""

    def advance(self) -> bool:
        """Records the new results and advances the pack's Job. Returns False once the pack has ended."""
        state, ctx = self.state, self.ctx
        if state.job is None:
            if not self.window.scope.stop and not self._may_start():
                return not self.window.is_failing()
            state.job = PackJob()
        job = state.job
        observation = ctx.facts.jobs.get(job.program.job) if job.program else None
        name = job.program.job if job.program else None
        if name is not None and observation is not None and job.pod and observation.pod not in ("", job.pod):
            # A second pod of the Job starts from the first item again, so stop it and ignore its results.
            if not observation.stage.holds_slot:
                return self._end_job(job, None)
            ctx.actions.stops.append(name)
        elif observation is not None:
            count = self._read(job, observation)
            if job.times is not None:
                pack_size.note_results(job.times, count, ctx.now)
        scope, limit = self._scope(), self.run.max_lost_pods
        if observation and observation.stage is Stage.LOST and self._has_progressed(job) and limit and not scope.stop:
            scope.report_lost_pod(observation.message)
            return self._end_job(job, None)  # This loss does not count against maxLostPods.
        result = ProgramNode(self._launch, self._job_outcome, limit).advance(job.program, scope)
        if isinstance(result, Outcome):
            return self._end_job(job, result)
        assert isinstance(result, ProgramState)
        job.program = result
        if name is not None and name != result.job:
            state.job = PackJob(result)  # The pod was lost, and ProgramNode has named a new Job.
            return True
        ctx.actions.taken[result.job] = job.taken
        if job.times is None and result.may_exist and self.step.sizes_its_packs:
            job.times = JobTimes(ctx.now)
        return True

    def _end_job(self, job: PackJob, outcome: Outcome | None) -> bool:
        """Clears the pack's Job, and returns whether the pack needs another. An outcome of None fails no item."""
        state, loop = self.state, self.window.state
        if outcome is not None:
            self._settle(job, outcome)
        is_done = not job.worker.unanswered if job.worker else outcome is not None and outcome.phase is Phase.SUCCEEDED
        if is_done and job.times is not None:
            reply_bytes = job.taken[0] if job.worker else 0
            loop.pace = pack_size.measure(loop.pace, job.times, self.ctx.now, reply_bytes)
        state.job, state.jobs = None, state.jobs + 1
        state.next_try_at = state.next_try_at if state.attempts or state.start_failures else 0
        # If the Job ended by itself during a stop, the next evaluation records the stop.
        is_stopped = self.window.scope.stop is not None and outcome is not None and outcome.phase is Phase.CANCELLED
        if not state.todo or self.window.is_failing() or is_stopped:
            return False
        self.ctx.reevaluate()
        return True

    def _may_start(self) -> bool:
        if self.window.is_failing():
            return False
        if not self.ctx.is_due(self.state.next_try_at):
            self._scope().note(f"its next attempt starts at {show_time(self.state.next_try_at)}")
            return False
        return True

    def _scope(self) -> Scope:
        """The scope of the item that the pack has reached, with the address of the pack's Job."""
        state = self.state
        item = self.window.scope_for(state.todo[0] if state.todo else state.first)
        return replace(item, address=self.window.scope.address.pack_job(state.first, state.jobs, item.address))

    def _charge(self, todo: set[int], index: int, outcome: Outcome, cause: str) -> None:
        """Counts the outcome of the whole Job as an attempt at this item."""
        scope = self.window.scope_for(index)
        own = scope.previous.carry(replace(outcome, error=scope.located(cause) if cause else ""))
        self._retry_or_record(todo, index, self.state.attempts.get(index, 1), own, scope)

    def _retry_or_record(self, todo: set[int], index: int, attempt: int, outcome: Outcome, scope: Scope) -> None:
        """Schedules another attempt at the item, or records this outcome as its result."""
        state, retry = self.state, self.step.retry
        try:
            if retry is not None and is_retried(outcome, attempt, retry, scope):
                state.next_try_at = self.ctx.now + delay_after(attempt, retry, scope)
                state.attempts[index] = attempt + 1
                return
        except InputError as error:
            outcome.error += f"; and it cannot be retried: {error}"
        todo.remove(index)
        state.attempts.pop(index, None)
        outcome.attempts = attempt
        self.window.record(index, outcome, scope)
