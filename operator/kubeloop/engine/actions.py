"""The engine's output: what it asks the reconciler to do, and what it has to say in status."""

from dataclasses import dataclass, field
from typing import Any

import msgspec

from kubeloop.api.kinds import Workspace
from kubeloop.engine.state.model import Question

LIST_FILE = "list"  # The file in which the Job for a Listing returns it, gzipped.


class Download(msgspec.Struct, frozen=True):
    url: str
    path: str  # Relative to the data folder.
    members_file: str = ""  # If set, only the folders that this one of the Launch's files lists are wanted.


class Upload(msgspec.Struct, frozen=True):
    path: str
    url: str


class Listing(msgspec.Struct, frozen=True):
    """The objects in a folder that match a pattern, or with no pattern, the content of one file."""

    url: str
    pattern: str | None = None
    after: str = ""  # The last line that an earlier Job has returned.
    may_be_absent: bool = False


class Transfers(msgspec.Struct, frozen=True):
    """What is fetched from object storage before a program, and stored there after it."""

    endpoint: str
    retry_seconds: float
    downloads: tuple[Download, ...] = ()
    folders: tuple[str, ...] = ()  # These exist afterwards, even if nothing was downloaded into them.
    uploads: tuple[Upload, ...] = ()
    artifacts: tuple[str, ...] = ()
    artifact_stem: str = ""  # With the attempt's number, this is the URL of the folder for `artifacts`.
    listing: Listing | None = None  # The Launch then has no image and no program of its own.


@dataclass(frozen=True)
class Launch:
    """One Job to create, with every expression already evaluated.

    In `container`, the values of `command`, `args` and `env` are escaped for the kubelet, which expands `$(NAME)`.
    """

    job: str
    run: int
    address: str  # Address.id.
    path: str  # Address.path, or a PackPath.
    step: str
    index: int | None
    container: dict[str, Any]
    pod: dict[str, Any]
    variables: dict[str, str]  # The environment variables that kubeloop adds.
    files: dict[str, bytes]
    item_file: str | None  # Which of `files` is $LOOP_ITEM_FILE.
    script: str | None
    keeps_output: bool  # Its stdout is the step's output.
    inject_shell: bool
    workspace: Workspace | None
    output_paths: tuple[str, ...] = ()  # Sorted by the outputs' names.
    locks: tuple[tuple[str, str], ...] = ()  # The request id and the name of each lock under which the Job runs.
    is_worker: bool = False  # Its stdin is the file launches.ITEMS_FILE of `files`.
    transfers: Transfers | None = None
    pack: "Pack | None" = None  # If this is set, the fields from `step` on describe the pack's first item.


@dataclass(frozen=True)
class PackItem:
    index: int
    attempt: int
    launch: Launch
    timeout: float | None
    delays: list[float]  # The pause before each retry that the Job may make by itself.


@dataclass(frozen=True)
class Pack:
    """The items that one Job runs in turn, for `itemsPerJob`."""

    items: list[PackItem]
    exit_codes: list[int] | None  # The exit codes that are retried. None means all.
    spare_failures: int | None  # How many items may fail before the Job stops. None means any number.


@dataclass(frozen=True)
class Note:
    """Why some step is waiting."""

    message: str
    is_blocked: bool = False  # The cause is a fault that someone may have to fix, so it is worth an Event.


@dataclass(frozen=True)
class LostPod:
    """A pod whose work starts again."""

    path: str
    why: str


@dataclass(frozen=True)
class Expiry:
    at: float | None = None  # When to delete the Workflow.
    warning: str = ""  # Why it is not deleted, although a ttl applies to it.


@dataclass
class Actions:
    """Each evaluation of the tree fills a new Actions, so a request is repeated until the facts show that it is met."""

    launches: list[Launch] = field(default_factory=list)
    stops: list[str] = field(default_factory=list)  # The names of the Jobs to stop.
    live: set[str] = field(default_factory=set)  # Every Job that the state names. Any other has been recorded.
    # Jobs that may exist but are not observed. The backend reads each, or takes its name if a create may still arrive.
    unaccounted: list[str] = field(default_factory=list)
    taken: dict[str, tuple[int, int]] = field(default_factory=dict)  # The newest recorded report of each pack's Job.
    notes: list[Note] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # Errors for which Jobs are being stopped.
    questions: list[Question] = field(default_factory=list)  # The open waits.
    invalid: str = ""  # Why the run cannot begin.
    wake_at: float | None = None  # When to decide again, even if nothing else happens.
    waits_for_slot: bool = False  # Some Job is waiting for a slot under maxJobs.
    waits_for_start: bool = False  # Some timeout will run from when a container starts.
    expiry: Expiry = Expiry()
