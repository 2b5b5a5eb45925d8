"""Runs a pack whose Job starts one worker, which reads items from stdin and replies to each in any order.

A worker may hold many items at once, so a crash or a hang does not show which one caused it. The items with no reply
then become suspects. The first of them runs alone, since a plain worker fails on the first. After that they run in
halves. An item is charged for a crash or a hang only when it is the one item without a reply.
"""

from dataclasses import replace as replace_dataclass
from itertools import islice

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.actions import Launch
from kubeloop.engine.address import LocatedMessage, PackPath
from kubeloop.engine.errors import StepError
from kubeloop.engine.facts import Observation, Replies, Stage
from kubeloop.engine.launches import as_worker, build_launch, idempotency_key
from kubeloop.engine.nodes.loop.pack_executor import PackEvaluation
from kubeloop.engine.nodes.retry import delay_after, is_retried
from kubeloop.engine.nodes.run import outcome_of, store_output
from kubeloop.engine.nodes.timeout import timeout_message
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.index_set import bounds_of, members_of, size_of
from kubeloop.engine.state.model import Outcome, PackJob, Stop, WorkerJob
from kubeloop.engine.variables import seconds_in
from kubeloop.errors import InputError
from kubeloop.formats.json_codec import dumps
from kubeloop.formats.replies import Reply, lines_from, read_reply
from kubeloop.limits import MAX_OUTPUT_BYTES, MAX_PACK_BYTES, MIB
from kubeloop.spec.durations import show_duration

# A Job that ends for any other reason would do so whatever its items were.
_CAUSED_BY_AN_ITEM = (
    Reason.EXIT_CODE,
    Reason.OUT_OF_MEMORY,
    Reason.TIMEOUT,
    Reason.POD_LOST,
    Reason.OUTPUT_LOST,
    Reason.NO_REPLY,
)
_FAILURES_WITH_NO_REPLY = 3  # After this many, a worker that has never replied is taken to be broken.
_TIMEOUT_ADVICE = " (that includes its start-up, and a reply counts only once it is flushed)"
_WRONG_INDEX_ADVICE = (
    "Its other replies may be stored under the wrong items, and a retry keeps those: "
    "copy `index` from the item's line, and restart the run"
)
_STDIN_ADVICE = " (if a command in its loop swallows stdin, give it `</dev/null`)"
_EXIT_SECONDS = 10.0  # How long a worker may take to exit before status mentions it.
_TIMED_OUT = Stop(Reason.TIMEOUT)


class WorkerPack(PackEvaluation):
    def _may_start(self) -> bool:
        # Only the items that are retried wait for the delay.
        has_new_items = size_of(self.state.todo) > len(self.state.attempts) and not self.state.start_failures
        return not self.window.is_failing() if has_new_items else super()._may_start()

    def _scope(self) -> Scope:
        scope, job = super()._scope(), self.state.job
        if job and job.worker and job.worker.has_timed_out and not scope.stop:
            return replace(scope, stop=_TIMED_OUT, timed_out_path=scope.path)
        return scope

    def _next_items(self) -> list[int]:
        state = self.state
        if state.suspects:
            return list(islice(members_of(state.suspects), state.suspects_in_next_job))
        todo = list(members_of(state.todo))
        return [index for index in todo if index not in state.attempts] or todo

    def _launch(self, name: str, scope: Scope) -> Launch:
        job, room, lines, sent = self.state.job, MAX_PACK_BYTES, list[bytes](), list[int]()
        assert job is not None
        for index in self._next_items():
            own = self.window.scope_for(index)
            assert own.iteration is not None
            line = (
                f'{{"index":{index},"item":{dumps(own.iteration["item"])},"key":"{idempotency_key(own)}",'
                f'"attempt":{self.state.attempts.get(index, 1)}}}\n'
            ).encode()
            if (room := room - len(line)) < 0 and lines:
                break
            lines.append(line)
            sent.append(index)
        launch = as_worker(build_launch(self.run, self.container, name, scope), b"".join(lines))
        timeout = None if self.step.timeout is None else seconds_in(scope, self.step.timeout)
        job.worker = WorkerJob(bounds_of(sent), bounds_of(sent), timeout)
        return replace_dataclass(launch, path=str(PackPath(self.window.scope.path, sent[0], sent[-1])), index=sent[0])

    def _has_progressed(self, job: PackJob) -> bool:
        return job.worker is not None and job.worker.unanswered != job.worker.sent

    def _read(self, job: PackJob, observation: Observation) -> int:
        if job.worker is not None and observation.stage is Stage.PENDING:
            job.worker.quiet_since = None  # A queue has taken the pod back, and the next gets the whole timeout.
        if (worker := job.worker) is None or (replies := observation.replies) is None:
            return 0
        pieces = replies.pieces
        if observation.exit_code == 0 and replies.size is not None:
            pieces += ((replies.size, b"\n"),)  # The last reply may lack its newline.
        lines = lines_from(max(job.taken[0], 0), pieces)
        if pieces:
            job.pod, job.taken = observation.pod, (lines.offset, 0)
        job.lost_results |= lines.has_gap or lines.end < (replies.size or 0)
        count = self._record_lines(worker, lines.whole)
        if job.lost_results and observation.stdout is not None:
            # The runner returns all the replies again when the worker exits.
            again = lines_from(0, [(0, observation.stdout + b"\n" * (observation.exit_code == 0))])
            count += self._record_lines(worker, again.whole, may_repeat=True)
            job.lost_results = False
        worker.replied_late |= worker.has_timed_out and count > 0
        if observation.stage is Stage.RUNNING and observation.unread_since is None:
            worker.quiet_since = self.ctx.now if count or worker.quiet_since is None else worker.quiet_since
            self._watch_silence(worker, replies)
        if worker.has_timed_out and observation.stage.holds_slot:
            why = f"its worker has sent no reply for {show_duration(worker.timeout or 0)}"
            why += ", in a rerun to find the item at fault" if self.state.suspects else ""
            self.ctx.actions.failures.append(self._scope().located(why))
        return count

    def _watch_silence(self, worker: WorkerJob, replies: Replies) -> None:
        """Silence counts only once the operator has caught up with what the worker has written."""
        if replies.is_current_from is None or worker.quiet_since is None:
            return
        since, is_due = worker.quiet_since, self.ctx.is_due
        if worker.timeout is not None and is_due(max(since + worker.timeout, replies.is_current_from)):
            worker.has_timed_out = True
        elif not worker.unanswered and is_due(since + _EXIT_SECONDS):
            self.window.scope.note("a worker has replied to all its items: waiting for it to exit")

    def _record_lines(self, worker: WorkerJob, lines: list[bytes], *, may_repeat: bool = False) -> int:
        if not lines:
            return 0
        todo, unanswered = set(members_of(self.state.todo)), set(members_of(worker.unanswered))
        before = len(unanswered)
        for line in lines:
            try:
                reply = read_reply(line)
            except InputError as error:
                self._ignore(worker, "a worker wrote something that is no reply:", str(error))
                continue
            if reply.item in unanswered:
                unanswered.remove(reply.item)
                self._record_reply(todo, reply)
            elif not any(
                low <= reply.item < high for low, high in zip(worker.sent[::2], worker.sent[1::2], strict=True)
            ):
                # A resume keeps the results that may be misplaced, so it keeps this warning too.
                detail = f"index {reply.item}. {_WRONG_INDEX_ADVICE}"
                self._ignore(worker, "a worker replied to an item that it was not given:", detail, of_resume=False)
            elif not may_repeat:
                self._ignore(worker, "a worker replied to an item twice, and the first stands:", f"index {reply.item}")
        self.state.todo, worker.unanswered = bounds_of(sorted(todo)), bounds_of(sorted(unanswered))
        if len(unanswered) < before:
            answered = set(members_of(worker.sent)) - unanswered if self.state.suspects else ()
            self.state.suspects = bounds_of(each for each in members_of(self.state.suspects) if each not in answered)
            self.window.state.has_had_reply, self.state.start_failures = True, 0
        return before - len(unanswered)

    def _ignore(self, worker: WorkerJob, message: str, detail: str, *, of_resume: bool = True) -> None:
        worker.first_fault = worker.first_fault or f"{message} {detail}"
        self._warn(message, detail, of_resume=of_resume)

    def _warn(self, message: str, detail: str, *, of_resume: bool = True) -> None:
        """A resume may have fixed the worker, so by default it clears these."""
        self.ctx.warn(self.window.scope.located(message), detail, of_resume=of_resume)

    def _record_reply(self, todo: set[int], reply: Reply) -> None:
        scope, outcome = self.window.scope_for(reply.item), Outcome(Phase.SUCCEEDED)
        try:
            if reply.problem:
                raise StepError(Reason.INVALID_OUTPUT, reply.problem)
            if reply.error is not None:
                raise StepError(Reason.ERROR_REPLY, reply.error or "its worker replied with an empty error")
            if reply.output is not None:
                outcome.output = store_output(_checked_size(dumps(reply.output)), scope)
        except InputError as error:
            outcome = scope.failure(error)
        attempt = self.state.attempts.get(reply.item, 1)
        self._retry_or_record(todo, reply.item, attempt, scope.previous.count_successes(outcome), scope)

    def _job_outcome(self, observation: Observation, name: str, scope: Scope) -> Outcome:
        job = self.state.job
        assert job is not None and job.worker is not None
        if observation.replies and observation.replies.read_nothing:
            why = f"its worker exited with code {observation.exit_code} before it read an item from stdin"
            failure = scope.failure(StepError(Reason.CANNOT_START, _joined(why, observation.last_lines)))
            return replace(failure, exit_code=observation.exit_code)
        if observation.reason or observation.exit_code:
            return outcome_of(self.run, observation, scope)
        if not job.worker.unanswered:
            return Outcome(Phase.SUCCEEDED)
        if job.lost_results:
            return scope.failure(StepError(Reason.OUTPUT_LOST, "its reply was rotated out of the log unread"))
        stopped_early = self._has_progressed(job) and job.worker.unanswered[-1] == job.worker.sent[-1]
        why = "its worker exited without a reply to it in $KUBELOOP_REPLIES"
        why += _STDIN_ADVICE if stopped_early and not job.worker.first_fault else ""
        logged = observation.last_lines and f"what it prints is only a log, which ends with {observation.last_lines}"
        return scope.failure(StepError(Reason.NO_REPLY, _joined(why, job.worker.first_fault or logged)))

    def _settle(self, job: PackJob, outcome: Outcome) -> None:
        state, worker = self.state, job.worker
        todo, cause = set(members_of(state.todo)), LocatedMessage.parse(outcome.error).text
        if worker and worker.has_timed_out and not super()._scope().stop:
            why = " with no reply" if worker.unanswered else ", since it did not exit at the end of its stdin"
            why += _TIMEOUT_ADVICE * (not self.window.state.has_had_reply)
            cause = _joined(timeout_message(worker.timeout or 0) + why, worker.first_fault or outcome.error)
            outcome = Outcome(Phase.FAILED, Reason.TIMEOUT)
        if outcome.phase is Phase.CANCELLED:
            for index in sorted(todo)[:1]:
                self._charge(todo, index, outcome, cause)
        elif worker and (outcome.phase is Phase.SUCCEEDED or outcome.reason in _CAUSED_BY_AN_ITEM):
            self._find_cause(todo, job, worker, outcome, cause)
        else:
            self._fail_to_start(outcome, cause)
        state.todo = bounds_of(sorted(todo))

    def _find_cause(self, todo: set[int], job: PackJob, worker: WorkerJob, outcome: Outcome, cause: str) -> None:
        state, loop = self.state, self.window.state
        sent, unanswered = set(members_of(worker.sent)), list(members_of(worker.unanswered))
        was_searching, last_answered = state.suspects_in_next_job > 0, max(sent.difference(unanswered), default=-1)
        if not unanswered or worker.replied_late or (job.lost_results and last_answered >= 0):
            if outcome.phase is Phase.FAILED and not (unanswered or worker.replied_late):
                self._warn("a worker failed after its last reply:", cause)
            self._suspect([index for index in members_of(state.suspects) if index not in sent])
            return
        # A worker that exits with 0 after it has replied to a later item has left the earlier ones out.
        skipped = [index for index in unanswered if index < last_answered] if outcome.reason == Reason.NO_REPLY else []
        if guilty := unanswered if len(unanswered) == 1 else skipped:
            for index in guilty:
                loop.items_with_no_reply += index not in state.attempts
                self._charge(todo, index, outcome, cause)
            self._suspect([])
        else:
            self._warn("a worker failed, so its unanswered items run again in smaller packs:", cause)
            self._suspect(unanswered, first_alone=not was_searching)
        # The first items may be at fault, and not the worker. So each resume goes further before it gives up.
        limit = _FAILURES_WITH_NO_REPLY * 10 ** min(self.ctx.run.resume_count, 6)
        if loop.items_with_no_reply >= limit and not (loop.has_had_reply or loop.succeeded.count):
            advice = "so the worker is taken to be broken. If those items are at fault, a retry tries ten times as many"
            self._fail_to_start(
                outcome,
                f"no worker has replied to any of {loop.items_with_no_reply} items, {advice}. The last: {cause}",
            )

    def _suspect(self, indexes: list[int], *, first_alone: bool = False) -> None:
        self.state.suspects = bounds_of(indexes)
        self.state.suspects_in_next_job = 1 if first_alone else -(-len(indexes) // 2)

    def _fail_to_start(self, outcome: Outcome, cause: str) -> None:
        """No item is charged. The step's `retry` applies to the start itself, and after that the loop fails."""
        state, retry, scope = self.state, self.step.retry, self._scope()
        state.start_failures += 1
        try:
            if retry is not None and is_retried(outcome, state.start_failures, retry, scope):
                state.next_try_at = self.ctx.now + delay_after(state.start_failures, retry, scope)
                self._warn("a worker could not start, and is tried again:", cause)
                return
        except InputError as error:
            cause += f"; and it cannot be retried: {error}"
        self.window.abort(replace(outcome, error=self.window.scope.located(cause)))


def _checked_size(text: str) -> str:
    if len(text) > MAX_OUTPUT_BYTES // 4 and (size := len(text.encode())) > MAX_OUTPUT_BYTES:
        raise StepError(
            Reason.LIMIT,
            f"its output takes {size:,} bytes, and the limit is {MAX_OUTPUT_BYTES // MIB} MiB: "
            "keep large data in the `workspace`",
        )
    return text


def _joined(*parts: str) -> str:
    return ": ".join(filter(None, parts))
