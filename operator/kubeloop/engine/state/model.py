"""The stored state of a Workflow, which the operator keeps in `status.state`.

The fields, their defaults and their tags are the stored format. Any change, even a new field with a default, needs a
new FORMAT, because an older release must refuse a state that it would misread.

The state is a tree with the same shape as the tree of nodes. A node's entry is None before the node starts, a
LiveState while it runs, and an Outcome once it has ended. A loop moves each finished item out of the tree and into a
ResultLog, so the state stays small however long the list is.

Fields marked "resume" are read and written only by engine/resume.py, which explains them.
"""

from __future__ import annotations

from enum import StrEnum
from typing import Any

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason

FORMAT = 2

ValueRef = str
"""A JSON value in the state: either its JSON text, or `@` followed by the name of the page that holds it."""

# The fields whose key in the stored JSON differs from their Python name. These keys can never change.
_STORED_KEYS = {
    "after_batch_has_tolerated_failures": "blemished_after",
    "batch_position": "slot",
    "break_hit": "broke",
    "break_hit_previously": "broke_earlier",
    "carried_outcome": "earlier",
    "failed_finally": "failed_cleanup",
    "finally_outcomes": "cleanups",
    "finally_state": "cleanup",
    "has_parallel_field": "flagged",
    "has_tolerated_failures": "blemished",
    "inner_is_reused": "kept",
    "invalidated": "stale",
    "items_with_tolerated_failures": "blemished",
    "list_version": "list_round",
    "max_failures": "tolerated",
    "next_iteration_at": "next_pass_at",
    "param_overrides": "edits",
    "previous_cursor": "reached",
    "previous_outcome": "past",
    "ran_this_time": "touched",
    "rerun_count": "round",
    "resume_count": "epoch",
    "retry_tolerated": "mending",
    "reusable_since_rerun": "kept_since",
    "reused_steps": "kept",
    "single_action": "bare",
    "snapshots": "pins",
    "spec_hash": "content",
    "start_times": "since",
    "stop_outcome": "verdict",
    "structure_hash": "shape",
    "tolerated_failures_in_finally": "blemished_cleanup",
    "uncounted_iterations": "passes_before",
    "waits_for_slot": "queued",
    "where_results": "verdicts",
}


class Untagged(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, rename=_STORED_KEYS):
    pass


class Tagged(Untagged, tag_field="is"):
    """A node's entry in the tree. The tag tells the decoder which kind of entry it is."""


class Stop(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, frozen=True):
    """An order to stop all work below some node."""

    reason: str
    force: bool = False  # A second cancel sets this, and stops `finally` steps too.


class AnswerRecord(Untagged):
    """How a wait was decided: by an Answer, or by the wait's timeout."""

    rejected: bool = False
    data: ValueRef = "null"
    by: str = ""
    comment: str = ""
    resume_count: int = 0  # The run's resume_count when the wait was decided.


class ParamOverride(Untagged):
    """A parameter that a `state-edit` answer has set."""

    name: str
    value: ValueRef
    by: str  # The path of the step that was answered.
    replaces: list[str] = []  # The paths of the upstream steps that had set the same parameter.


class Outcome(Tagged, tag="ended"):
    """How a node ended."""

    phase: Phase
    reason: str = ""
    error: str = ""
    exit_code: int | None = None
    attempts: int = 1
    output: ValueRef | None = None  # If this is None, the output is derived from `group` or `loop`.
    artifacts: str | None = None  # The URL of their folder, for a program that has succeeded.
    group: GroupState | None = None
    loop: LoopState | None = None
    finally_outcomes: dict[str, Outcome] = {}  # By the owner of the `finally`: step, template or workflow.
    answer: AnswerRecord | None = None
    param_overrides: list[ParamOverride] = []
    times: tuple[float, float] | None = None  # When a step started and when it ended.
    retryable: bool = True  # False if Kubernetes would refuse the next attempt's Job as well.
    # Resume.
    successes: int = 0
    has_tolerated_failures: bool = False
    failed_finally: str = ""
    tolerated_failures_in_finally: str = ""
    carried_outcome: Outcome | None = None
    invalidated: bool = False

    def unblocks_dependents(self, continue_on_error: bool = False) -> bool:
        """Whether the steps that need this one may start."""
        if self.phase is Phase.FAILED:
            return continue_on_error
        return self.phase is Phase.SUCCEEDED or self.reason == Reason.WHEN


class Checkpoint(Untagged):
    """A batch of a loop, or a level of a list of steps, that has ended."""

    at: float
    succeeded: int = 0
    failed: int = 0
    batch: int | None = None
    span: tuple[int, int] | None = None  # The batch's first index, and the index after its last.
    level: int | None = None
    steps: list[str] = []


class Checkpoints(Untagged):
    count: int = 0
    newest: list[Checkpoint] = []


class ProgramState(Tagged, tag="program"):
    """The Job of one attempt of a `run`. After a lost pod, a Job with a new name takes its place."""

    job: str
    lost: int = 0  # How many pods this attempt has lost.
    seen: bool = False  # The Job has been observed, so it must not be created again.
    may_exist: bool = False  # The Job's create has been asked for, and may have reached the API server.
    lost_because: str = ""
    restart_at: float | None = None  # When the backoff after a lost pod ends.
    blocked_since: float | None = None  # Since when the pod has been unable to start.
    stop_outcome: Outcome | None = None  # While the Job is being stopped, the outcome that the node will then have.


class WorkerJob(Untagged):
    """The items of a worker's Job, as ranges like those of PackState.todo."""

    sent: list[int]
    unanswered: list[int]
    timeout: float | None = None
    quiet_since: float | None = None  # When the worker started, or last replied.
    has_timed_out: bool = False
    replied_late: bool = False  # A reply came after the timeout, so the slow item is no longer among the unanswered.
    first_fault: str = ""  # What was wrong with the first line that was ignored.


class JobTimes(Untagged):
    """When a Job was asked for and when its results came, for `itemsPerJob: auto`."""

    asked_at: float
    first_at: float = 0
    first_results: int = 0  # How many results were seen at `first_at`.
    last_at: float = 0
    results: int = 0


class Pace(Untagged):
    """The sums over a loop's measured Jobs, for `itemsPerJob: auto`."""

    items: int
    seconds: float  # The time spent on the items.
    start_up: float  # The least time that a Job has spent on anything else.
    item_with_start_up: float  # The least time that a Job has taken in all, for each of its items.
    reply_bytes: int = 0


class PackJob(Untagged):
    """The current Job of a pack, and how many of its reports have been recorded."""

    program: ProgramState | None = None
    until: int = 0  # The Job runs the pack's items below this index.
    taken: tuple[int, int] = (-1, 0)  # The index and attempt of the newest recorded report, or a worker's offset.
    next: int = 0  # The lowest index on which the Job may still report.
    failures: int = 0  # The count of failed attempts in the newest recorded report.
    finished: bool = False  # The Job has reported that it will run no more items.
    pod: str = ""  # The pod whose reports have been recorded.
    lost_results: bool = False  # Some items ran, and must run again because their results cannot be read.
    worker: WorkerJob | None = None
    times: JobTimes | None = None


class PackState(Tagged, tag="pack"):
    first: int
    todo: list[int]  # The items with no result yet, as ranges: start, stop, start, stop...
    job: PackJob | None = None
    jobs: int = 0  # How many of the pack's Jobs have ended.
    attempts: dict[int, int] = {}  # The number of the next attempt, for each item that will be retried.
    next_try_at: float = 0
    # The remaining fields are for a worker, and nodes/loop/workers.py explains them.
    suspects: list[int] = []
    suspects_in_next_job: int = 0
    start_failures: int = 0


class GroupState(Tagged, tag="steps"):
    children: dict[str, LiveState | Outcome] = {}
    start_times: dict[str, float] = {}  # When each running child started.
    reused_steps: list[str] = []  # Resume.
    failing: bool = False  # A step has failed, and its failure is not tolerated.
    level: int = 0
    checkpoints: Checkpoints | None = None


class ListingState(Untagged):
    """What Jobs have read so far of a loop's source in object storage."""

    program: ProgramState | None = None
    pages: list[ValueRef] = []  # One for each Job: rows of path, size and time, or a gzipped file in base64.
    count: int = 0
    after: str = ""  # The last line of the newest page.
    is_complete: bool = False


class ItemList(Untagged):
    """The list of a forEach. It is frozen (stored, in pages unless it is tiny) before the first item starts."""

    count: int = 0
    frozen: bool = False
    range: tuple[int, int] | None = None  # The start and the step of a `range`.
    axes: ValueRef | None = None  # The axes of a `matrix`.
    chunks: list[ValueRef] = []  # The items of any other list.
    ends: list[int] = []  # The index after each chunk.
    # A long list takes several decisions to freeze. The next four fields hold the progress.
    scanned: int = 0  # How many items of the source have been copied or filtered out.
    where_results: str = ""  # A 0 or a 1 for each item, from `scanned` on, that `where` has been tested on.
    source: ValueRef | None = None  # The list that an expression gave.
    listings: list[ListingState] = []  # The source's, and then that of the results for skipUpToDate.
    has_parallel_field: bool = False  # At least one item has a `parallel` field.


class Segment(Untagged, array_like=True):
    """A page of a ResultLog, with the lowest and the highest item index in it."""

    page: ValueRef
    low: int
    high: int
    height: int = 0  # A page of height 0 holds records. Any other holds further segments.


class ResultLog(Untagged):
    segments: list[Segment] = []
    tail: dict[int, str] = {}  # The newest records as JSON text, by index, until they fill a page.
    tail_bytes: int = 0


class Record(Untagged):
    """The result of one item, or of one afterBatch."""

    outcome: Outcome
    rerun_count: int = 0  # The loop's rerun_count when this was recorded.
    batch_position: tuple[int, int] | None = None  # The number and the first index of its batch. None for a lone item.
    times: tuple[float, float] | None = None  # When it started and when it ended.


class IndexSet(Untagged):
    count: int = 0
    bounds: list[int] = []  # Ranges: start, stop, start, stop...
    clipped_at: int | None = None  # Members from this index on are counted, but not listed.


class Batch(Untagged):
    """The items that may run together. A lone item, which runs by itself, gets a Batch with no number."""

    start: int
    number: int | None = None
    succeeded: int = 0
    failed: int = 0
    ran_this_time: bool = False  # At least one item has run, and was not reused from before a resume.
    closing: bool = False  # All of its items have ended.
    after: LiveState | None = None  # Its afterBatch steps.


class LoopState(Tagged, tag="loop"):
    items: ItemList | None = None  # A `while` has none.
    single_action: bool = False  # The body is one action, not a list of steps.
    cursor: int = 0  # The index of the next item to admit.
    live: dict[int, LiveState] = {}  # The items in flight. A pack is listed under its first item with no result.
    start_times: dict[int, float] = {}  # When each item in flight started.
    batch: Batch | None = None
    batches: int = 0
    records: ResultLog = msgspec.field(default_factory=ResultLog)
    after_records: ResultLog = msgspec.field(default_factory=ResultLog)  # By the first index of the batch.
    succeeded: IndexSet = msgspec.field(default_factory=IndexSet)
    failed: IndexSet = msgspec.field(default_factory=IndexSet)
    cancelled: int = 0
    items_with_tolerated_failures: int = 0  # Resume.
    after_batch_has_tolerated_failures: bool = False  # Resume.
    checkpoints: Checkpoints = msgspec.field(default_factory=Checkpoints)
    max_failures: int | None = 0  # How many items may fail. None means any number.
    limit: tuple[int | str, int] = (0, 0)  # maxConcurrent as it was written, and the number that it gave.
    pack_size: int = 0  # The number that an expression in itemsPerJob gave.
    pace: Pace | None = None
    has_had_reply: bool = False  # Some worker has replied to an item.
    items_with_no_reply: int = 0  # How many items have been charged for a worker's crash, hang or silence.
    next_iteration_at: float | None = None  # When the `interval` of a `while` ends.
    failure: Outcome | None = None  # The failure that the loop will end with.
    aborted: bool = False  # The loop itself failed, not an item, so onFailure does not apply.
    interrupted: bool = False  # An item or an afterBatch was cancelled.
    break_hit: bool = False  # breakWhen was true.
    exhausted: bool = False  # The condition of a `while` was false.
    rerun_count: int = 0  # How often a resume, or a retry of an enclosing step, has run this loop again.
    reusable_since_rerun: int = 0  # Resume.
    list_version: int = 0  # The rerun in which the list last changed. It is part of each item's idempotency key.
    # Resume.
    previous_cursor: int = 0
    break_hit_previously: bool = False
    uncounted_iterations: int = 0


class RetryState(Tagged, tag="retry"):
    inner: LiveState | None = None
    attempt: int = 1
    last: Outcome | None = None  # How the attempt before this one ended.
    next_try_at: float | None = None


class TimeoutState(Tagged, tag="timer"):
    seconds: float
    inner: LiveState | None = None
    deadline: float | None = None  # None until a container starts, and while all Jobs are queued.
    expired: bool = False
    left: float | None = None  # The seconds that remain, while the timeout is paused.


class FinallyState(Tagged, tag="finally"):
    inner: LiveState | Outcome | None = None
    finally_state: LiveState | None = None
    inner_is_reused: bool = False  # Resume.


class Question(Untagged):
    """What a `wait` asks of a person. Status shows it under `interruptions`."""

    id: str
    step: str
    kind: str
    opened_at: float
    prompt: str = ""
    key: str = ""
    data: ValueRef | None = None
    schema: ValueRef | None = None
    editable: list[str] | None = None


class WaitState(Tagged, tag="wait"):
    question: Question | None = None  # Set only while the wait is open.
    deadline: float | None = None
    released: bool = False
    answer: AnswerRecord | None = None
    inner: LiveState | None = None


class CallState(Tagged, tag="call"):
    template: str
    params: ValueRef | None = None  # None until the run has a snapshot of the template.
    inner: LiveState | None = None


class LockStage(StrEnum):
    """engine/nodes/lock.py explains why a grant takes two steps."""

    WAITING = "waiting"
    GRANTED = "granted"
    HELD = "held"


class LockState(Tagged, tag="lock"):
    id: str  # Unique to this request for the lock.
    name: str
    slots: int
    step: str
    asked_at: float  # When it took its place in the queue, or until then, when it began to wait.
    stage: LockStage = LockStage.WAITING
    is_deferred: bool = False  # It has no place in the queue yet, as when an earlier item of its loop is waiting.
    is_withdrawn: bool = False  # The run is suspended, so others may go first.
    inner: LiveState | None = None


WrapperState = RetryState | TimeoutState | FinallyState | WaitState | CallState | LockState  # Each has an `inner`.
LiveState = ProgramState | PackState | GroupState | LoopState | WrapperState


class ClosedQuestion(Untagged):
    question: Question
    answer: AnswerRecord


class RunState(Untagged):
    """One run of a Workflow. A restart begins a new run; a resume goes on with this one."""

    number: int
    generation: int
    spec: ValueRef  # The run's own copy of the spec, which later edits do not change.
    spec_hash: str  # spec/diff.py explains both hashes.
    structure_hash: str
    started_at: float
    finished_at: float | None = None
    begun: bool = False  # Every template and ConfigMap that the spec names has a snapshot.
    snapshots: dict[str, ValueRef] = {}
    names: list[str] = []  # The names of the top-level steps.
    root: LiveState | Outcome | None = None
    stop: Stop | None = None
    resume_count: int = 0
    previous_outcome: Outcome | None = None  # Resume.
    retry_tolerated: bool = False  # Resume.
    live_items: int = 0  # The items in flight, over all loops.
    waits_for_slot: bool = False  # Some Job is waiting for a slot under maxJobs.
    open_keys: dict[str, str] = {}  # The path of each open wait that has a `key`, by that key.
    closed: list[ClosedQuestion] = []  # The newest, for status.
    warnings: list[str] = []
    outputs: ValueRef = "{}"  # The outputs that are small enough for status.
    large_outputs: list[str] = []  # The names of the others.
    stored_bytes: int = 0
    params: ValueRef = "{}"  # The parameters from `paramsFrom`.
    edited_steps: dict[str, str] = {}  # By path, the hash of what last ran, for steps not run since they were edited.
    resume_warnings: list[str] = []  # Warnings that the next resume clears.
    uid: str = ""  # The Workflow's UID when the run began, so that idempotency keys stay the same after a restore.
    scheduled_at: str = ""  # The Workflow's scheduled-at annotation when the run began.


class Controls(Untagged):
    """The fields of the spec that take effect in mid-run, as soon as they are edited."""

    suspend: bool = False
    max_jobs: int | None = None
    limits: dict[str, int | str] = {}  # maxConcurrent, by the loop's place in the spec.


class PastRun(Untagged):
    run: int
    generation: int
    phase: Phase
    started_at: float
    finished_at: float
    message: str = ""


class Verdict(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    """The status that an Answer gets."""

    phase: str
    message: str


class State(Untagged):
    run: RunState | None = None
    controls: Controls = msgspec.field(default_factory=Controls)
    handled: dict[str, list[str]] = {}  # The newest values of each control annotation that have been acted on.
    restart: bool = False  # A restart has been asked for, and the new run has not started yet.
    declined: str = ""  # The spec_hash of an edit that must not start a run by itself.
    history: list[PastRun] = []
    verdicts: dict[str, Verdict] = {}  # By the Answer's UID, until the Answer's own status shows it.
    uid: str = ""  # The UID of the Workflow that stored this state. Format 1 lacks it.
    restored: bool = False  # The Workflow came from a backup without status, and no run has been asked for since.
    fencing_token: int = 0  # A new leader raises it, so that the state changes before that leader creates a Job.


_encode = msgspec.json.Encoder().encode
_decode_state, _decode_node = msgspec.json.Decoder(State).decode, msgspec.json.Decoder(LiveState | Outcome).decode


def copy_of(state: State) -> State:
    """A deep copy, except that outcomes are shared. They never change, and copying them would slow a long run down."""
    if (run := state.run) is None:
        return _decode_state(_encode(state))
    copy = _decode_state(_encode(replace(state, run=replace(run, root=None, previous_outcome=None))))
    assert copy.run is not None
    copy.run.root, copy.run.previous_outcome = _copy_of_node(run.root), run.previous_outcome
    return copy


def _copy_of_node(node: Any) -> Any:
    if node is None or isinstance(node, Outcome):
        return node
    if isinstance(node, GroupState):
        children = {name: _copy_of_node(child) for name, child in node.children.items()}
        return replace(_decode_node(_encode(replace(node, children={}))), children=children)
    if isinstance(node, WrapperState):
        return replace(_decode_node(_encode(replace(node, inner=None))), inner=_copy_of_node(node.inner))
    return _decode_node(_encode(node))


def summary_of(outcome: Outcome) -> Outcome:
    """A copy of how the node ended, without its output or its children."""
    return Outcome(outcome.phase, outcome.reason, outcome.error, outcome.exit_code)


def add_checkpoint(checkpoints: Checkpoints, checkpoint: Checkpoint, *, is_rerun: bool = False) -> None:
    """Keeps the newest 20. With `is_rerun`, this replaces the batch's earlier checkpoint, so the count stays."""
    start = checkpoint.span[0] if checkpoint.span else None
    others = [old for old in checkpoints.newest if not (old.span and old.span[0] == start)]
    checkpoints.newest = [*others[-19:], checkpoint]
    checkpoints.count += not is_rerun
