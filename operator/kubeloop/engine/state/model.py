"""The stored state of a Workflow. Field names, defaults and tags here are the stored format.

Any change, even a new field with a default, needs a new FORMAT: an older release must refuse what it would misread.

A node of the plan is None before it starts, a live state while it runs, and an Outcome once it has ended. The tree
holds live nodes and the outcomes of their siblings; a loop moves each finished item into a Table.
"""

from __future__ import annotations

from typing import Any

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase

FORMAT = 2

Stored = str
"""A value as JSON text, or `@` and the name of the page that holds it."""


class Part(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, tag_field="is"):
    pass


class Plain(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    pass


class Stop(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, frozen=True):
    reason: str
    force: bool = False  # stops `finally` steps too


class Answered(Plain):
    rejected: bool = False
    data: Stored = "null"
    by: str = ""
    comment: str = ""
    epoch: int = 0


class Edit(Plain):
    name: str
    value: Stored
    by: str  # the path of the step that was answered
    replaces: list[str] = []  # earlier edits of the name that this step had seen


class Outcome(Part, tag="ended"):
    phase: Phase
    reason: str = ""
    error: str = ""
    exit_code: int | None = None
    attempts: int = 1
    output: Stored | None = None  # if None, it is derived from `group` or `loop`
    group: GroupState | None = None
    loop: LoopState | None = None
    cleanups: dict[str, Outcome] = {}
    answer: Answered | None = None
    edits: list[Edit] = []
    times: tuple[float, float] | None = None  # of a step: its start and its end
    retryable: bool = True  # False if Kubernetes would refuse the next attempt's Job as well
    # The rest serves whatever runs this node again.
    successes: int = 0  # of its program; part of KUBELOOP_KEY
    blemished: bool = False  # an item somewhere within it failed
    failed_cleanup: str = ""  # it succeeded, and then this cleanup did not
    blemished_cleanup: str = ""  # the only such item is in this cleanup
    earlier: Outcome | None = None  # it did not get to run this time, so this still holds what it has done
    stale: bool = False  # what `earlier` has done must be done again


class Checkpoint(Plain):
    at: float
    succeeded: int = 0
    failed: int = 0
    batch: int | None = None
    span: tuple[int, int] | None = None
    level: int | None = None
    steps: list[str] = []


class Checkpoints(Plain):
    count: int = 0
    newest: list[Checkpoint] = []


class ProgramState(Part, tag="program"):
    job: str
    lost: int = 0
    seen: bool = False
    may_exist: bool = False  # its create has been asked for
    lost_because: str = ""
    restart_at: float | None = None  # after a lost pod
    blocked_since: float | None = None
    verdict: Outcome | None = None  # how it will have ended, once its Job has stopped


class PackJob(Plain):
    program: ProgramState | None = None
    until: int = 0  # it holds the pack's items below this index
    taken: tuple[int, int] = (-1, 0)  # the index and attempt of its newest report
    next: int = 0  # the lowest index that it may still report on
    failures: int = 0
    finished: bool = False
    pod: str = ""  # whose reports have been taken
    lost_results: bool = False  # some items ran, and must run again since their results cannot be read


class PackState(Part, tag="pack"):
    first: int
    todo: list[int]  # start, stop, start, stop...
    job: PackJob | None = None
    jobs: int = 0
    attempts: dict[int, int] = {}  # the next, for each item that is to be retried
    next_try_at: float = 0


class GroupState(Part, tag="steps"):
    children: dict[str, Live | Outcome] = {}
    since: dict[str, float] = {}  # when each live child started
    kept: list[str] = []  # from before a resume
    failing: bool = False
    level: int = 0
    checkpoints: Checkpoints | None = None


class Items(Plain):
    count: int = 0
    frozen: bool = False
    range: tuple[int, int] | None = None  # start and step
    axes: Stored | None = None
    chunks: list[Stored] = []
    ends: list[int] = []  # the index after each chunk
    scanned: int = 0  # of the source, while it is being frozen
    verdicts: str = ""  # of `where`, a 0 or a 1 for each item from `scanned` on that it has been tested on
    source: Stored | None = None  # what an expression gave, while it is being frozen
    flagged: bool = False  # some item has a `parallel` field


class Segment(Plain, array_like=True):
    page: Stored
    low: int
    high: int
    height: int = 0  # 0 holds records; any other holds segments


class Table(Plain):
    segments: list[Segment] = []
    tail: dict[int, str] = {}
    tail_bytes: int = 0


class Record(Plain):
    outcome: Outcome
    round: int = 0
    slot: tuple[int, int] | None = None  # the batch's number and its first index; None for a lone item
    times: tuple[float, float] | None = None  # its start and its end


class Indexes(Plain):
    count: int = 0
    bounds: list[int] = []  # start, stop, start, stop...
    clipped_at: int | None = None  # nothing is listed from here on


class Batch(Plain):
    start: int
    number: int | None = None  # None for a lone item
    succeeded: int = 0
    failed: int = 0
    touched: bool = False  # some item ran in this round
    closing: bool = False  # its items have ended
    after: Live | None = None


class LoopState(Part, tag="loop"):
    items: Items | None = None  # None for a `while`
    bare: bool = False  # the body is one action, not a list of steps
    cursor: int = 0  # the next item to admit
    live: dict[int, Live] = {}  # a pack goes by the item that it has reached
    since: dict[int, float] = {}  # when each of those started
    batch: Batch | None = None
    batches: int = 0
    records: Table = msgspec.field(default_factory=Table)
    after_records: Table = msgspec.field(default_factory=Table)
    succeeded: Indexes = msgspec.field(default_factory=Indexes)
    failed: Indexes = msgspec.field(default_factory=Indexes)
    cancelled: int = 0
    blemished: int = 0
    blemished_after: bool = False  # an item within some afterBatch failed
    checkpoints: Checkpoints = msgspec.field(default_factory=Checkpoints)
    tolerated: int | None = 0  # None is any number
    limit: tuple[int | str, int] = (0, 0)  # maxConcurrent as written, and its value
    pack_size: int = 0  # what an expression in itemsPerJob gave
    next_pass_at: float | None = None
    failure: Outcome | None = None
    aborted: bool = False  # the failure is the loop's own, so onFailure does not apply
    interrupted: bool = False
    broke: bool = False
    exhausted: bool = False
    # Each resume or outer retry is a new round over the same table.
    round: int = 0
    kept_since: int = 0  # successes from this round on still hold
    list_round: int = 0  # when the list last changed
    reached: int = 0  # how far earlier rounds got
    broke_earlier: bool = False
    passes_before: int = 0  # those that no longer count against maxIterations


class RetryState(Part, tag="retry"):
    inner: Live | None = None
    attempt: int = 1
    last: Outcome | None = None
    next_try_at: float | None = None


class TimerState(Part, tag="timer"):
    seconds: float
    inner: Live | None = None
    deadline: float | None = None
    expired: bool = False
    left: float | None = None  # the seconds that remain, while it is paused


class CleanupState(Part, tag="finally"):
    inner: Live | Outcome | None = None
    cleanup: Live | None = None
    kept: bool = False


class Question(Plain):
    id: str
    step: str
    kind: str
    opened_at: float
    prompt: str = ""
    key: str = ""
    data: Stored | None = None
    schema: Stored | None = None
    editable: list[str] | None = None


class WaitState(Part, tag="wait"):
    question: Question | None = None  # while it is open
    deadline: float | None = None
    released: bool = False
    answer: Answered | None = None
    inner: Live | None = None


class CallState(Part, tag="call"):
    template: str
    params: Stored | None = None  # None until the template is pinned
    inner: Live | None = None


Live = (
    ProgramState | PackState | GroupState | LoopState | RetryState | TimerState | CleanupState | WaitState | CallState
)


class Closed(Plain):
    question: Question
    answer: Answered


class Run(Plain):
    number: int
    generation: int
    spec: Stored
    content: str  # digests of the spec; see language/changes.py
    shape: str
    started_at: float
    finished_at: float | None = None
    begun: bool = False  # all that it names is pinned
    pins: dict[str, Stored] = {}
    names: list[str] = []  # of the top-level steps
    root: Live | Outcome | None = None
    stop: Stop | None = None
    epoch: int = 0  # how often it has been resumed
    past: Outcome | None = None  # how it ended before this resume
    mending: bool = False  # this resume also reruns tolerated items
    live_items: int = 0
    queued: bool = False  # some program is waiting for a Job slot
    open_keys: dict[str, str] = {}
    closed: list[Closed] = []
    warnings: list[str] = []
    outputs: Stored = "{}"  # those that are small enough for status
    large_outputs: list[str] = []
    stored_bytes: int = 0
    params: Stored = "{}"  # those from `paramsFrom`
    edited_steps: dict[str, str] = {}  # not launched since a fix changed them: by path, the digest of what last ran
    resume_warnings: list[str] = []  # these hold only until the next resume
    uid: str = ""  # of the Workflow in which it began, so that its idempotency keys outlast a restore


class Controls(Plain):
    """What an edit changes at once."""

    suspend: bool = False
    max_jobs: int | None = None
    limits: dict[str, int | str] = {}  # maxConcurrent, by the step's place


class PastRun(Plain):
    run: int
    generation: int
    phase: Phase
    started_at: float
    finished_at: float
    message: str = ""


class Verdict(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    phase: str
    message: str


class State(Plain):
    run: Run | None = None
    controls: Controls = msgspec.field(default_factory=Controls)
    handled: dict[str, list[str]] = {}
    restart: bool = False  # asked for, and not yet begun
    declined: str = ""  # the content digest of an edit that starts no run by itself
    history: list[PastRun] = []
    verdicts: dict[str, Verdict] = {}  # by an Answer's UID, until its own status shows it
    uid: str = ""  # of the Workflow that stored this. Format 1 lacks it
    restored: bool = False  # from a backup without status, and no run has been asked for since


_encode = msgspec.json.Encoder().encode
_decode_state, _decode_node = msgspec.json.Decoder(State).decode, msgspec.json.Decoder(Live | Outcome).decode


def copy_of(state: State) -> State:
    """Steps that have ended never change, so they are shared. A pass then costs no more late in a run than early."""
    if (run := state.run) is None:
        return _decode_state(_encode(state))
    copy = _decode_state(_encode(replace(state, run=replace(run, root=None, past=None))))
    assert copy.run is not None
    copy.run.root, copy.run.past = _copy_of_node(run.root), run.past
    return copy


def _copy_of_node(node: Any) -> Any:
    if node is None or isinstance(node, Outcome):
        return node
    if isinstance(node, GroupState):
        children = {name: _copy_of_node(child) for name, child in node.children.items()}
        return replace(_decode_node(_encode(replace(node, children={}))), children=children)
    if isinstance(node, RetryState | TimerState | CleanupState | WaitState | CallState):
        return replace(_decode_node(_encode(replace(node, inner=None))), inner=_copy_of_node(node.inner))
    return _decode_node(_encode(node))


def summary_of(outcome: Outcome) -> Outcome:
    """How it ended, without what it holds."""
    return Outcome(outcome.phase, outcome.reason, outcome.error, outcome.exit_code)


def add_checkpoint(checkpoints: Checkpoints, checkpoint: Checkpoint, *, again: bool = False) -> None:
    """`again` replaces the one that a batch got in an earlier round."""
    start = checkpoint.span[0] if checkpoint.span else None
    others = [old for old in checkpoints.newest if not (old.span and old.span[0] == start)]
    checkpoints.newest = [*others[-19:], checkpoint]
    checkpoints.count += not again
