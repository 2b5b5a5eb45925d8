"""What the engine is told about the world, and what it asks to be done there."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from kubeloop.api.constants import Reason
from kubeloop.limits import MIB


@dataclass(frozen=True)
class Settings:
    default_max_jobs: int = 200
    max_jobs_ceiling: int = 1000
    storage_budget: int = 64 * MIB  # compressed, for each run
    needs_images: bool = True
    packs: bool = True  # False where an item costs no more alone than in a pack
    backs_off: bool = True  # after lost pods. False where a program is lost only because kubeloop was stopped
    unresponsive_node_timeout: float | None = None  # None waits for ever


class Stage(Enum):
    REFUSED = auto()  # the Job could not be created just now; it will be asked for again
    INVALID = auto()  # the Job can never be created
    PENDING = auto()
    RUNNING = auto()
    ENDED = auto()  # the program ended by itself
    LOST = auto()  # it was taken away, by us or by anything else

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
    """A pod's node does not say what has become of it."""

    node: str
    since: float  # in the future for a pod that is still within its grace period


@dataclass(frozen=True)
class Observation:
    stage: Stage
    message: str = ""  # why it waits, or what went wrong
    reason: str = ""  # set if it failed for another reason than its exit code
    exit_code: int | None = None
    stdout: bytes | None = None  # or its output files, joined as language/outputs.py says
    last_lines: str = ""
    start_timeout: float | None = None  # seconds after which being blocked like this fails the attempt
    reports: "tuple[PackReport, ...]" = ()  # of a pack, in order. Some may be missing
    pod: str = ""  # of a pack: whose reports those are
    queued: bool = False  # it waits to be given a pod again, or to be admitted, so no timeout runs
    unresponsive: Unresponsive | None = None
    unread_since: float | None = None  # its program ended then, and its result is still being read
    warning: str = ""
    blocker: Blocker | None = None  # Set if `message` names a fault that someone may have to fix.

    @property
    def is_blocked(self) -> bool:
        return self.blocker is not None


@dataclass(frozen=True, slots=True)
class PackReport:
    """One attempt at an item of a pack, or with no `seen`, the end of its Job, just short of `index`."""

    index: int
    attempt: int
    failures: int  # attempts that have failed in this Job so far, which tells whether a gap hides any
    seen: Observation | None = None
    again: bool = False  # the Job goes on to another attempt at it

    @property
    def key(self) -> tuple[int, int]:
        return self.index, self.attempt

    @property
    def lacks_output(self) -> bool:
        seen = self.seen
        return (
            seen is not None and seen.exit_code == 0 and seen.stdout is None and seen.reason in ("", Reason.OUTPUT_LOST)
        )


@dataclass(frozen=True, eq=False)
class Answer:
    uid: str
    name: str
    created_at: float
    order: int = 0  # among those created in the same second
    id: str = ""
    key: str = ""
    reject: bool = False
    data: Any = None
    by: str = ""
    comment: str = ""
    shown: tuple[str, str] = ("Pending", "")  # the phase and message in its status
    is_restored: bool = False  # from a backup, which may have dropped the status that said it was used


@dataclass(frozen=True)
class Missing:
    why: str
    for_good: bool = False  # waiting will not help


ObjectKey = tuple[str, ...]
"""("WorkflowTemplate", name) gives its spec; ("ConfigMap", name, key) gives that key's bytes."""


class FetchRequired(Exception):
    """The pass cannot go on without these. The caller fetches them and decides again, from the same state."""

    def __init__(self, pages: Iterable[str] = (), objects: Iterable[ObjectKey] = ()) -> None:
        self.pages, self.objects = list(pages), list(objects)


@dataclass(frozen=True)
class Facts:
    jobs: Mapping[str, Observation] = field(default_factory=dict)  # those whose end is not yet recorded
    answers: Sequence[Answer] = ()  # those whose status is still Pending
    objects: Mapping[ObjectKey, Any] = field(default_factory=dict)
    looks_restored: bool = False  # for a state that cannot tell by itself
    is_overdue: Callable[[], bool] = lambda: False  # this decision has taken long, so it should admit no more
