"""The node for `run`. It asks for one Job, and for another only if the pod or its result is lost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.run import Run
from kubeloop.engine.actions import Launch
from kubeloop.engine.errors import StepError
from kubeloop.engine.facts import Observation, Stage
from kubeloop.engine.launches import build_launch, job_name, output_paths
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import Outcome, ProgramState, ValueRef
from kubeloop.engine.state.values import INLINE_BYTES
from kubeloop.engine.times import show_time
from kubeloop.engine.transfers import artifact_folder
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.lists import read_output
from kubeloop.formats.output_files import OutputTooLarge, read_files
from kubeloop.spec.durations import show_duration

# In a loop, an output up to this size gets no page of its own. It soon moves into the result log, where it shares a
# page with other items.
_INLINE_IN_LOOP = 8 * 1024
# The backoff starts at the second lost pod, and then doubles. It is needed because a Kubernetes node that rejects one
# pod will reject the next at once.
_FIRST_BACKOFF, _LONGEST_BACKOFF = 5.0, 300.0
_MAX_CAUSE = 300
# How long a cancel waits for the result of a finished program to be read. Most reads take a few milliseconds.
_LAST_READ_SECONDS = 2.0
_OUTPUT_LOST = "it ran, but its result is lost: its pod was removed or its log rotated unread"


def program_node(run: Run) -> "ProgramNode":
    def on_exit(observation: Observation, job: str, scope: Scope) -> Outcome:
        return with_artifacts(outcome_of(run, observation, scope), run, job, scope.attempt, scope)

    return ProgramNode(partial(build_launch, run, run.container()), on_exit, run.max_lost_pods)


@dataclass(frozen=True)
class ProgramNode:
    """Follows one Job to its end. A pack uses this node too, with its own `launch` and `on_exit`."""

    launch: Callable[[str, Scope], Launch]  # Builds the Launch for the Job with this name.
    on_exit: Callable[[Observation, str, Scope], Outcome]  # Gives the outcome, if that Job's program ends by itself.
    max_lost_pods: int

    def advance(self, state: ProgramState | None, scope: Scope) -> ProgramState | Outcome:
        state = state or ProgramState(job_name(scope, lost=0))
        observation = scope.ctx.facts.jobs.get(state.job)
        try:
            outcome = (
                self._start(state, observation, scope)
                if _is_absent(observation)
                else self._follow(state, observation, scope)
            )
        except InputError as error:
            scope.ctx.release_slot(state.job)
            return scope.failed(error)
        if outcome is not None:
            return outcome
        ctx, observation = scope.ctx, scope.ctx.facts.jobs.get(state.job)
        ctx.actions.live.add(state.job)
        if observation is not None and observation.stage is Stage.RUNNING:
            ctx.jobs_running += 1
        elif state.lost or (observation is not None and observation.pauses_timeout):
            ctx.nodes_pausing_timeout += 1
        return state

    def _start(self, state: ProgramState, refusal: Observation | None, scope: Scope) -> Outcome | None:
        """Handles a Job that is not observed, or whose create was refused. Asks for a Launch if it may start."""
        ctx = scope.ctx
        state.may_exist |= refusal is not None
        if state.seen or (state.may_exist and scope.stop):
            # Absence from the cache proves nothing, so ask the backend to settle whether the Job exists.
            ctx.actions.unaccounted.append(state.job)
            if refusal is not None:
                scope.note(refusal.message, is_blocked=refusal.is_blocked)
        elif scope.stop:
            return scope.cancelled()
        elif refusal is not None and not refusal.may_retry:
            scope.note(refusal.message, is_blocked=refusal.is_blocked)
        elif scope.suspended:
            pass
        elif state.restart_at is not None and not ctx.is_due(state.restart_at):
            scope.note(
                f"starts again at {show_time(state.restart_at)}: {_loss_message(state.lost, state.lost_because)}"
            )
        elif not ctx.has_slot_for(state.job):
            ctx.actions.waits_for_slot = True
            scope.note(f"waiting for a Job slot: maxJobs is {ctx.max_jobs}")
        else:
            ctx.actions.launches.append(self.launch(state.job, scope))
            ctx.take_slot(state.job)
            state.may_exist = True
            if refusal is not None:
                scope.note(refusal.message, is_blocked=refusal.is_blocked)
        return None

    def _follow(self, state: ProgramState, observation: Observation | None, scope: Scope) -> Outcome | None:
        """Handles a Job that is observed. Returns its outcome once it has one."""
        assert observation is not None
        if observation.stage is Stage.INVALID:
            raise StepError(Reason.CANNOT_START, observation.message, retryable=False)
        if observation.stage in (Stage.RUNNING, Stage.ENDED):  # A short program may never be observed running.
            for timer in scope.timers:
                timer.deadline = timer.deadline or scope.ctx.now + (timer.seconds if timer.left is None else timer.left)
        if observation.stage is Stage.ENDED:
            outcome = self.on_exit(observation, state.job, scope)
            if outcome.reason != Reason.OUTPUT_LOST:
                return outcome
            return self._handle_loss(state, observation.message or _OUTPUT_LOST, scope, reason=Reason.OUTPUT_LOST)
        if observation.stage is Stage.LOST:
            return self._handle_loss(state, observation.message, scope, observation.last_lines)
        state.seen = True
        if state.stop_outcome is None:
            state.stop_outcome = self._stop_outcome(state, observation, scope)
        is_cancelled = scope.stop is not None and (scope.stop.force or scope.stop.reason == Reason.CANCELLED)
        if (
            is_cancelled
            and observation.unread_since
            and scope.ctx.is_due(observation.unread_since + _LAST_READ_SECONDS)
        ):
            # The Job's name makes this a new warning if the same happens again after a resume.
            why = f"its Job {state.job} had ended, but its result was given up unread when the run was cancelled"
            scope.ctx.warn(scope.located(why))
            return self._handle_loss(state, _OUTPUT_LOST, scope)
        unresponsive = (
            observation.unresponsive
            if observation.unresponsive and scope.ctx.is_due(observation.unresponsive.since)
            else None
        )
        if unresponsive is not None and _should_give_up(unresponsive.since, scope):
            why = f"node {unresponsive.node} is not responding"
            scope.ctx.warn(scope.located(f"{why}, so its pod was given up, and may still be running there"))
            return self._handle_loss(state, why, scope)
        if state.stop_outcome is not None:
            scope.ctx.actions.stops.append(state.job)
            if unresponsive is not None:
                scope.note(
                    f"{observation.message}. Cancelling twice gives it up, and skips any `finally`", is_blocked=True
                )
            else:
                says_why = observation.stage is Stage.RUNNING and observation.message != ""
                scope.note(
                    observation.message if says_why else "stopping", is_blocked=says_why and observation.is_blocked
                )
        elif observation.message:
            scope.note(observation.message, is_blocked=observation.is_blocked)
        return None

    def _stop_outcome(self, state: ProgramState, observation: Observation, scope: Scope) -> Outcome | None:
        """If the Job must be stopped, the outcome that the node will have once it has stopped. Otherwise None."""
        ctx = scope.ctx
        if scope.stop:
            return Outcome(Phase.CANCELLED, scope.stop.reason)
        if observation.start_timeout is None:
            state.blocked_since = None
            return None
        state.blocked_since = state.blocked_since or ctx.now
        if not ctx.is_due(state.blocked_since + observation.start_timeout):
            return None
        waited = f" (gave up after {show_duration(observation.start_timeout)})" if observation.start_timeout else ""
        return scope.failure(StepError(Reason.CANNOT_START, f"{observation.message}{waited}"))

    def _handle_loss(
        self, state: ProgramState, why: str, scope: Scope, last_lines: str = "", reason: Reason = Reason.POD_LOST
    ) -> Outcome | None:
        """Handles a pod that was lost or given up, or whose result was lost.

        It names a new Job for the work, unless the attempt is past maxLostPods or the pod was stopped on purpose.
        """
        if state.stop_outcome is not None or scope.stop:
            return _outcome_after_stop(state, scope, last_lines)
        if state.lost >= self.max_lost_pods:
            raise StepError(reason, f"{_loss_message(state.lost + 1, why)} (maxLostPods is {self.max_lost_pods})")
        if state.lost and scope.ctx.settings.backs_off:
            state.restart_at = scope.ctx.now + min(_FIRST_BACKOFF * 2 ** min(state.lost - 1, 10), _LONGEST_BACKOFF)
        scope.report_lost_pod(why)
        state.lost += 1
        state.job, state.lost_because = job_name(scope, state.lost), why[:_MAX_CAUSE]
        state.seen, state.may_exist, state.blocked_since = False, False, None
        scope.ctx.reevaluate()
        return None


def _outcome_after_stop(state: ProgramState, scope: Scope, last_lines: str) -> Outcome:
    """The outcome of a Job that was stopped by a cancel, a timeout, another step's failure, or a failure to start."""
    outcome = state.stop_outcome or Outcome(Phase.CANCELLED, scope.cancelled().reason)
    if last_lines and outcome.phase is Phase.CANCELLED:
        # If this step's own timeout stopped the Job, the TimeoutNode puts its own words before these lines.
        is_own_timeout = scope.timed_out_path == scope.path
        outcome.error = last_lines if is_own_timeout else scope.located(f"stopped: {last_lines}")
    return scope.previous.count_successes(outcome)


def _is_absent(observation: Observation | None) -> bool:
    return observation is None or observation.stage is Stage.REFUSED


def _should_give_up(unresponsive_since: float, scope: Scope) -> bool:
    """Whether to stop waiting for a pod on an unresponsive node: on a forced stop, or after the operator's timeout."""
    timeout = scope.ctx.settings.unresponsive_node_timeout
    return bool(scope.stop and scope.stop.force) or (
        timeout is not None and scope.ctx.is_due(unresponsive_since + timeout)
    )


def _loss_message(count: int, why: str) -> str:
    return f"its pod was lost because {why}" if count == 1 else f"its pod was lost {count} times, last because {why}"


def outcome_of(run: Run, observation: Observation, scope: Scope) -> Outcome:
    """The outcome of a program that ended by itself. This also parses and stores its output."""
    ctx = scope.ctx
    outcome = Outcome(Phase.SUCCEEDED)
    try:
        if observation.reason or observation.exit_code:
            code = f"exit code {observation.exit_code}" + " (killed, perhaps for lack of memory)" * (
                observation.exit_code == 137
            )
            words = (observation.message or code, observation.last_lines)
            raise StepError(Reason(observation.reason or Reason.EXIT_CODE), ": ".join(filter(None, words)))
        if observation.warning:
            ctx.warn(scope.located(observation.warning))
        if run.has_output:
            outcome.output = store_output(dumps(_read_result(observation.stdout, run, scope)), scope)
    except InputError as error:  # This includes the StepError for a non-zero exit code.
        outcome = scope.failure(error)
    outcome.exit_code = observation.exit_code
    return scope.previous.count_successes(outcome)


def with_artifacts(outcome: Outcome, run: Run, job: str, attempt: int, scope: Scope) -> Outcome:
    if run.artifacts and outcome.phase is Phase.SUCCEEDED:
        outcome.artifacts = artifact_folder(job, attempt, scope)
    return outcome


def store_output(text: str, scope: Scope) -> ValueRef:
    ctx = scope.ctx
    stored = ctx.values.put(text, ctx.run.number, INLINE_BYTES if scope.iteration is None else _INLINE_IN_LOOP)
    if stored.startswith("@"):
        ctx.check_storage_budget()
    return stored


def _read_result(result: bytes | None, run: Run, scope: Scope) -> object:
    if result is None:
        raise StepError(Reason.OUTPUT_LOST, _OUTPUT_LOST)
    try:
        if run.output is not None:
            return read_output(result, run.output)
        return read_files(result, run.outputs or {}, output_paths(run, variables_in(scope)))
    except OutputTooLarge as error:
        raise StepError(Reason.LIMIT, str(error)) from None
    except InputError as error:
        where = f"its stdout cannot be read as {run.output}: " if run.output else ""
        raise StepError(Reason.INVALID_OUTPUT, f"{where}{error}") from None
