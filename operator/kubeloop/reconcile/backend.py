"""What the reconciler needs of a place where Workflows run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from kubeloop.api.kinds import KeepJobs
from kubeloop.engine.actions import Actions
from kubeloop.engine.facts import Answer, ObjectKey, Observation
from kubeloop.engine.state.model import Verdict

T = TypeVar("T")
Object = dict[str, Any]


class TransientError(Exception):
    """A fault that may pass. The message is fit to show in status."""


class StateConflict(Exception):
    """Someone else has written the state, so ours is void."""


class WorkflowDeleted(Exception):
    """The Workflow has been deleted."""


@dataclass(frozen=True)
class Recorded:
    """What the stored state still names. All else has done its part, and may be cleared away."""

    run: int
    jobs: set[str]
    state_page: str | None
    keep: KeepJobs
    taken: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # each pack's newest report


class Backend(Protocol):
    @property
    def workflow(self) -> Object:
        """The newest version known."""

    @property
    def looks_restored(self) -> bool:
        """Whether it seems to have come from a backup, as of the last load."""

    async def load(self) -> Object:
        """Reads the Jobs, and then the status: the other order can miss both a Job and its record."""

    def jobs(self) -> Mapping[str, Observation]: ...

    def answers(self) -> Sequence[Answer]: ...

    async def run_blocking(self, work: Callable[[], T]) -> T:
        """Runs work that may take long on the processor."""

    async def fetch(self, key: ObjectKey) -> Any:
        """The object's content, or a Missing."""

    async def read_page(self, name: str) -> bytes | None: ...

    async def write_page(self, name: str, blob: bytes) -> None: ...

    async def write_status(self, status: Object) -> None: ...

    async def reply(self, answer: Answer, verdict: Verdict) -> None: ...

    async def act(self, actions: Actions) -> None:
        """Starts and stops Jobs, and begins any read that a live one needs."""

    def recorded(self, recorded: Recorded) -> None: ...

    async def collect_garbage(self) -> float | None:
        """Does a little housekeeping. Returns the seconds until there is more."""
