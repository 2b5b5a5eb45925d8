"""The engine's input: the operator's settings, and what is known of Jobs, Answers and other objects."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from kubeloop.api.constants import Reason
from kubeloop.engine.state.model import LockStage
from kubeloop.formats.replies import Piece
from kubeloop.limits import MIB


@dataclass(frozen=True)
class Settings:
    """The settings of the operator, or of `--local`, which apply to every Workflow."""

    default_max_jobs: int = 200
    max_jobs_ceiling: int = 1000
    storage_budget: int = 64 * MIB  # The most that the compressed pages of one run may take.
    needs_images: bool = True  # False if programs run as local processes.
    packs: bool = True  # False if an item costs no more alone than in a pack, so that packs are not used.
    # Whether to pause after repeated lost pods. False if a program is lost only when kubeloop itself is stopped.
    backs_off: bool = True
    unresponsive_node_timeout: float | None = None  # When to give up a pod on such a node. None means never.
    default_ttl: float = math.inf  # For a Workflow that sets no `ttl`.
    deletes_expired: bool = True  # False if no process is left to delete a Workflow after its run.


class Stage(Enum):
    """What the engine should make of a Job.

    ENDED and LOST are final. A Job whose container has exited is still reported as PENDING or RUNNING for as long as
    its end is not certain, or its result has not been read.
    """

    REFUSED = auto()  # The Job could not be created just now, and the create will be tried again.
    INVALID = auto()  # The Job can never be created.
    PENDING = auto()
    RUNNING = auto()
    ENDED = auto()  # The program exited, could not start, or passed a deadline that kubeloop did not set.
    LOST = auto()  # The pod was taken away. The work starts again, unless kubeloop itself stopped the Job.

    @property
    def holds_slot(self) -> bool:
        return self in (Stage.REFUSED, Stage.PENDING, Stage.RUNNING)


class Blocker(Enum):
    """The kind of fault that keeps a Job from starting or from ending."""

    RESOURCE_QUOTA = auto()  # A ResourceQuota on processors, memory or the like.
    OBJECT_QUOTA = auto()  # A ResourceQuota on the number of Jobs or pods, which deleting finished Jobs relieves.
    OTHER = auto()  # An unschedulable pod, an image that cannot be pulled, a node that does not respond, and so on.


@dataclass(frozen=True)
class Unresponsive:
    """The pod's node has stopped reporting, so the pod may or may not still be running."""

    node: str
    since: float  # This is in the future while the pod is still within its grace period.


@dataclass(frozen=True)
class Replies:
    """What a worker has written to $KUBELOOP_REPLIES."""

    pieces: tuple[Piece, ...] = ()  # In order. Some may be missing.
    size: int | None = None  # How many bytes it wrote in all, once it has exited and if that is known.
    read_nothing: bool = False  # It exited with all of its stdin unread.
    is_current_from: float | None = None  # From this time on, a new piece arrives at once. None if none would.


@dataclass(frozen=True)
class Observation:
    """What is known of one Job, reduced to what the engine needs."""

    stage: Stage
    message: str = ""  # Why the Job is waiting, or what went wrong.
    reason: str = ""  # Set if the program failed for a reason other than its exit code.
    exit_code: int | None = None
    # What the runner returned: a program's stdout, its output files joined as in formats/output_files.py, or for the
    # Job of a pack, all of its reports or replies.
    stdout: bytes | None = None
    last_lines: str = ""  # The end of the program's log.
    start_timeout: float | None = None  # The attempt fails if the pod stays blocked for this many seconds.
    reports: "tuple[PackReport, ...]" = ()  # A pack's reports, in order. Some may be missing.
    replies: Replies | None = None  # Set for a worker.
    pod: str = ""  # The pod that wrote `reports` or `replies`.
    pauses_timeout: bool = False  # No program runs while the Job waits for a queue, for another pod, or to end.
    unresponsive: Unresponsive | None = None
    unread_since: float | None = None  # When the program ended, if its result is still being read.
    may_retry: bool = False  # The refused create may be tried again now. Until it is, the Job counts as not observed.
    warning: str = ""
    blocker: Blocker | None = None  # Set if `message` names a fault that someone may have to fix.

    @property
    def is_blocked(self) -> bool:
        return self.blocker is not None


@dataclass(frozen=True, slots=True)
class PackReport:
    """A pack's record of one attempt at one item.

    A report with no observation marks the end of the Job instead. Its `index` is then the first that the Job did not
    run.
    """

    index: int
    attempt: int
    failures: int  # How many attempts have failed in this Job so far. It shows whether a missing report was a failure.
    observation: Observation | None = None
    will_retry: bool = False  # The Job will make another attempt at this item.

    @property
    def key(self) -> tuple[int, int]:
        return self.index, self.attempt

    @property
    def lacks_output(self) -> bool:
        """Whether the item exited with code 0, and the report came without its output."""
        observation = self.observation
        return (
            observation is not None
            and observation.exit_code == 0
            and observation.stdout is None
            and observation.reason in ("", Reason.OUTPUT_LOST)
        )


@dataclass(frozen=True, eq=False)
class Answer:
    """An Answer object, reduced to what the engine needs."""

    uid: str
    name: str
    created_at: float
    order: int = 0  # Breaks the tie between Answers that were created in the same second.
    id: str = ""
    key: str = ""
    reject: bool = False
    data: Any = None
    by: str = ""
    comment: str = ""
    shown: tuple[str, str] = ("Pending", "")  # The phase and the message that its status shows now.
    is_restored: bool = False  # It came from a backup, which may have dropped the status that marked it as used.


@dataclass(frozen=True)
class LockReply:
    """What the table of locks says to one request."""

    stage: LockStage = LockStage.WAITING  # The stage that the request may move to.
    message: str = ""  # Whom it waits for.
    is_deadlocked: bool = False  # It must fail, so that the others in a cycle can go on.


@dataclass(frozen=True)
class Missing:
    """Stands in for an object that could not be fetched."""

    why: str
    is_permanent: bool = False  # Waiting for the object will not help.


ObjectKey = tuple[str, ...]
"""Names an object to fetch: ("WorkflowTemplate", name) for its spec, or ("ConfigMap", name, key) for a key's bytes."""


class FetchRequired(Exception):
    """The decision needs these pages or objects. The caller fetches them, and decides again from the same state."""

    def __init__(self, pages: Iterable[str] = (), objects: Iterable[ObjectKey] = ()) -> None:
        self.pages, self.objects = list(pages), list(objects)


@dataclass(frozen=True)
class Facts:
    """The input of a decision that comes from the world."""

    jobs: Mapping[str, Observation] = field(default_factory=dict)  # By name, the Jobs that are not yet recorded.
    answers: Sequence[Answer] = ()  # The Answers whose status is still Pending.
    objects: Mapping[ObjectKey, Any] = field(default_factory=dict)  # The objects that FetchRequired has asked for.
    looks_restored: bool = False  # The backend has found signs of a restore. It counts only if the state holds no UID.
    # Whether the decision has taken so long that it should admit no more items.
    is_overdue: Callable[[], bool] = lambda: False
    locks: Mapping[str, LockReply] = field(default_factory=dict)  # By request id. Only stored requests get a reply.
