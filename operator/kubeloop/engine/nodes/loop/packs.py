"""Runs a pack whose Job starts a process for each item in turn, and writes a report on each attempt.

To save time, the Job retries items and stops after failures by itself. The engine does not rely on that, and applies
the same rules to each report. Items that the Job leaves undone go into a further Job of the same pack. That happens
after a lost pod, a lost result, or an output that proves invalid.
"""

from bisect import bisect_right
from dataclasses import replace as replace_dataclass
from itertools import zip_longest

from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.engine.actions import Launch, Pack, PackItem
from kubeloop.engine.address import LocatedMessage, PackPath
from kubeloop.engine.facts import Observation, PackReport, Stage
from kubeloop.engine.launches import build_launch
from kubeloop.engine.nodes.loop.pack_executor import PackEvaluation
from kubeloop.engine.nodes.retry import delay_after, limit_of
from kubeloop.engine.nodes.run import outcome_of, with_artifacts
from kubeloop.engine.nodes.timeout import timeout_message
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.index_set import bounds_of, members_of, size_of
from kubeloop.engine.state.model import Outcome, PackJob
from kubeloop.engine.variables import seconds_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import reads
from kubeloop.limits import MAX_PACK_BYTES

_RETRIES_IN_ONE_JOB = 20
# These two stand in for the report of an item that ran, if that report never came.
_SUCCEEDED = Observation(Stage.ENDED, exit_code=0)
_UNKNOWN = Observation(Stage.ENDED, reason=Reason.OUTPUT_LOST)


class ProcessPack(PackEvaluation):
    def _read(self, job: PackJob, observation: Observation) -> int:
        if not observation.reports:
            return 0
        job.pod, before = observation.pod, size_of(self.state.todo)
        self._record_reports(job, observation.reports, more_may_come=observation.stage.holds_slot)
        return before - size_of(self.state.todo)

    def _has_progressed(self, job: PackJob) -> bool:
        return job.taken[0] >= 0 and not job.lost_results

    def _launch(self, name: str, scope: Scope) -> Launch:
        """Builds the Launch of the pack's next Job, with as many of the remaining items as fit."""
        job, room = self.state.job, MAX_PACK_BYTES
        assert job is not None
        items: list[PackItem] = []
        # A Job cannot change its container, so if an expression reads `attempt`, each attempt needs a new Job.
        layers = [[definition.image, definition.pod] for definition, _ in scope.defaults]
        paths = [output.path for output in (self.run.outputs or {}).values()]
        fields = [
            self.container,
            self.run.files,
            self.run.pod,
            paths,
            self.step.timeout,
            self.run.download,
            self.run.upload,
        ]
        reads_attempt = reads([fields, layers], "attempt")
        for index in members_of(self.state.todo):
            try:
                item = self._pack_item(index, name, 0 if reads_attempt else _RETRIES_IN_ONE_JOB)
            except InputError:
                if not items:
                    raise
                break  # The item will fail in its turn, as the first item of the next Job.
            if items and reads_attempt and item.attempt != items[0].attempt:
                break
            items.append(item)
            room -= _added_bytes(items[-1].launch, items[-2].launch) if len(items) > 1 else 0
            if room < 0:
                break
        job.until = items[-1].index + 1
        codes = self.step.retry.exit_codes if self.step.retry else None
        path = PackPath(self.window.scope.path, items[0].index, items[-1].index)
        pack = Pack(items, codes, self.window.spare_failures())
        return replace_dataclass(items[0].launch, address=scope.address.id, path=str(path), pack=pack)

    def _pack_item(self, index: int, name: str, most_retries: int) -> PackItem:
        retry, attempt = self.step.retry, self.state.attempts.get(index, 1)
        scope = self.window.scope_for(index)
        tries = range(attempt, min(limit_of(retry, scope) + 1, attempt + most_retries)) if retry else ()
        scope = replace(scope, attempt=attempt) if retry else scope
        return PackItem(
            index,
            attempt,
            build_launch(self.run, self.container, name, scope),
            timeout=None if self.step.timeout is None else seconds_in(scope, self.step.timeout),
            delays=[delay_after(failed, retry, scope) for failed in tries] if retry else [],
        )

    def _record_reports(self, job: PackJob, reports: tuple[PackReport, ...], *, more_may_come: bool) -> None:
        """Records the reports that are newer than `job.taken`, in order.

        While the Job runs, this stops at a missing result, because the Job returns all its reports when it ends.
        """
        new_reports = reports[bisect_right(reports, job.taken, key=lambda report: report.key) :]
        if not new_reports:
            return
        todo = set(members_of(self.state.todo))
        for report in new_reports:
            failed = report.observation is not None and report.observation.exit_code != 0
            # Whether every attempt between the last recorded report and this one succeeded.
            none_failed = report.failures - failed == job.failures
            if (
                more_may_come
                and (missing := self._first_missing_result(todo, job, report, none_failed=none_failed)) is not None
            ):
                why = "its result was rotated out of the log, so it and those after it are read when the pack ends"
                if report.observation is not None:  # Otherwise the pack is ending just now.
                    self.window.scope_for(missing).note(why)
                break
            if report.index > job.next:
                self._fill_gap(todo, job, report.index, none_failed=none_failed)
            if report.observation is not None and report.index in todo:
                self._record_attempt(todo, job, report.index, report.attempt, report.observation)
            job.taken, job.failures, job.finished = report.key, report.failures, report.observation is None
            job.next = report.index if report.will_retry or job.finished else report.index + 1
        self.state.todo = bounds_of(sorted(todo))

    def _first_missing_result(
        self, todo: set[int], job: PackJob, report: PackReport, *, none_failed: bool
    ) -> int | None:
        """The first item whose result would be lost if this report were recorded now, or None."""
        wants_output = self.run.has_output
        gap = [index for index in todo if job.next <= index < report.index] if report.index > job.next else []
        if gap and (wants_output or not none_failed):
            return min(gap)
        return report.index if wants_output and report.lacks_output else None

    def _fill_gap(self, todo: set[int], job: PackJob, stop: int, *, none_failed: bool) -> None:
        """Records the items below `stop` that have run, but whose reports never came."""
        for index in sorted(index for index in todo if job.next <= index < stop):
            self._record_attempt(
                todo, job, index, self.state.attempts.get(index, 1), _SUCCEEDED if none_failed else _UNKNOWN
            )

    def _record_attempt(self, todo: set[int], job: PackJob, index: int, attempt: int, observation: Observation) -> None:
        scope = self.window.scope_for(index)
        in_attempt = replace(scope, attempt=attempt) if self.step.retry else scope
        if observation.reason == Reason.TIMEOUT and not observation.message and self.step.timeout is not None:
            observation = replace_dataclass(
                observation, message=timeout_message(seconds_in(in_attempt, self.step.timeout)), exit_code=None
            )
        assert job.program is not None
        outcome = with_artifacts(
            outcome_of(self.run, observation, in_attempt), self.run, job.program.job, attempt, scope
        )
        if outcome.reason == Reason.OUTPUT_LOST:
            job.lost_results = True
        else:
            self._retry_or_record(todo, index, attempt, outcome, scope)

    def _job_outcome(self, observation: Observation, name: str, scope: Scope) -> Outcome:
        """The outcome of the Job itself. It succeeds if it reported properly, even if some of its items failed."""
        job = self.state.job
        assert job is not None
        if observation.exit_code == 0 and not job.finished:
            todo = set(members_of(self.state.todo))
            self._fill_gap(todo, job, job.until, none_failed=True)
            self.state.todo = bounds_of(sorted(todo))
        if not (job.finished or observation.exit_code == 0):
            return outcome_of(self.run, observation, scope)
        return Outcome(Phase.FAILED, Reason.OUTPUT_LOST) if job.lost_results else Outcome(Phase.SUCCEEDED)

    def _settle(self, job: PackJob, outcome: Outcome) -> None:
        state = self.state
        todo = set(members_of(state.todo))
        stopped_by_itself = job.finished and self.window.is_failing()
        if outcome.phase is not Phase.SUCCEEDED and todo and not stopped_by_itself:
            # The Job's outcome goes to the item that it had reached. If the Job could not start, the outcome goes to
            # all the remaining items, because another Job would fail in the same way.
            reached = sorted(index for index in todo if index >= job.next or job.lost_results) or [min(todo)]
            cause = LocatedMessage.parse(outcome.error).text
            for index in reached if outcome.reason == Reason.CANNOT_START else reached[:1]:
                self._charge(todo, index, outcome, cause)
                if self.window.is_failing():
                    break
        state.todo = bounds_of(sorted(todo))


def _added_bytes(launch: Launch, before: Launch) -> int:
    """Roughly how much an item adds to its Job. Only what differs from the item before it is sent."""
    size = 200 + len(launch.variables.get("LOOP_ITEM", ""))
    size += sum(len(content) for name, content in launch.files.items() if before.files.get(name) != content)
    size += 2 * sum(map(len, launch.output_paths)) if launch.output_paths != before.output_paths else 0
    size += 3 * len(str(launch.transfers)) if launch.transfers else 0
    for field in ("command", "args", "env"):
        pairs = zip_longest(launch.container.get(field, ()), before.container.get(field, ()))
        size += sum(len(str(ours)) + 30 for ours, theirs in pairs if ours != theirs)
    return size
