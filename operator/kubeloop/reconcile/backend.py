"""The Backend protocol: what the reconciler needs from a cluster, or from the local machine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from kubeloop.api.kinds import KeepJobs
from kubeloop.engine.actions import Actions
from kubeloop.engine.facts import Answer, LockReply, ObjectKey, Observation
from kubeloop.engine.state.lock_requests import LockRequest
from kubeloop.engine.state.model import Verdict

T = TypeVar("T")
Object = dict[str, Any]


class TransientError(Exception):
    """A fault that may clear by itself, so the reconcile is tried again. The message is safe to show in status."""


class StateConflict(Exception):
    """Another writer has changed the stored state, so the copy in memory must be dropped and loaded again."""


class WorkflowDeleted(Exception):
    """The Workflow has been deleted."""


@dataclass(frozen=True)
class StateReferences:
    """The run, Jobs and page that the stored state still names. The backend may clean up any others."""

    run: int
    live_jobs: set[str]
    state_page: str | None
    keep: KeepJobs
    taken: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # The newest recorded report of each pack's Job.


class Backend(Protocol):
    @property
    def workflow(self) -> Object:
        """The newest known version of the Workflow."""

    @property
    def looks_restored(self) -> bool:
        """Whether the Workflow seemed to have come from a backup, at the last `load`."""

    async def load(self) -> Object:
        """Reads the Jobs and then the status, which it returns. The other order can miss both a Job and its result."""

    def jobs(self) -> Mapping[str, Observation]:
        """The Observations of the Jobs that are not yet recorded, by name."""

    def answers(self) -> Sequence[Answer]:
        """The Answers whose status is still Pending."""

    def locks(self) -> Mapping[str, LockReply]:
        """The replies to the stored requests for locks, by request id."""

    def on_locks_stored(self, requests: list[LockRequest]) -> None:
        """Tells the backend which locks the stored state holds or waits for. It releases any others."""

    async def run_blocking(self, work: Callable[[], T]) -> T:
        """Runs CPU-bound work that may take a long time."""

    async def fetch(self, key: ObjectKey) -> Any:
        """The content of a template or of a ConfigMap key, or a Missing."""

    async def read_page(self, name: str) -> bytes | None: ...

    async def write_page(self, name: str, blob: bytes) -> None: ...

    async def write_status(self, status: Object) -> None: ...

    async def reply(self, answer: Answer, verdict: Verdict) -> None:
        """Writes the verdict into the Answer's status."""

    async def act(self, actions: Actions) -> None:
        """Starts and stops Jobs, and begins any reads that the Jobs in flight need.

        It wakes the reconciler, unless each Launch has left a Job that is pending with nothing to report.
        """

    def on_state_stored(self, references: StateReferences) -> None:
        """Tells the backend what the stored state names, so that it can let go of the rest."""

    async def delete(self, workflow: Object) -> float:
        """Deletes the Workflow, and raises WorkflowDeleted to end its reconciler.

        If it has changed since this version, or must stay for now, this returns the seconds until the next try.
        """

    async def collect_garbage(self) -> float | None:
        """Does a little cleanup. Returns the seconds until more is due, or None if there is no more."""
