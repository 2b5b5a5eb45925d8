"""The stored state of a CronWorkflow, which the operator keeps in `status.state`. Every part of it is bounded.

It shares its format number with the state of a Workflow, and the rules in engine/state/model.py apply.
"""

from enum import StrEnum

import msgspec

from kubeloop.api.constants import Phase
from kubeloop.engine.state.model import FORMAT, Untagged
from kubeloop.engine.state.values import DamagedState


class MissReason(StrEnum):
    SUPERSEDED = "Superseded"
    PAST_DEADLINE = "PastDeadline"
    STILL_RUNNING = "StillRunning"
    QUEUE_FULL = "QueueFull"
    SUSPENDED = "Suspended"
    SCHEDULE_CHANGED = "ScheduleChanged"
    RESTORED = "Restored"


class Missed(Untagged):
    """Consecutive scheduled times that got no Workflow."""

    first: int
    last: int
    reason: MissReason
    count: int | None = 1  # None if they were too many to count.


class Result(Untagged):
    workflow: str
    scheduled_at: int
    phase: Phase
    finished_at: float
    message: str = ""


class Active(Untagged):
    name: str
    scheduled_at: int


class Stretch(Untagged, array_like=True):
    """Consecutive scheduled times that have all succeeded."""

    first: int
    last: int
    schedule: tuple[str, str] | None = None  # The `schedule` and the `timeZone`, if they have been edited since.


class CronState(Untagged):
    uid: str = ""  # The CronWorkflow's. A restore changes it.
    schedule: tuple[str, str] | None = None  # The `schedule` and the `timeZone` that `cursor` was last moved under.
    cursor: int = 0  # Each scheduled time up to this one has been started, queued or missed.
    suspended: bool = False
    queue: list[int] = []  # The times that are to get a Workflow, oldest first.
    active: dict[str, Active] = {}  # By UID, the Workflows of scheduled times that may run, and have not ended.
    last_started: int | None = None
    last_result: Result | None = None
    last_success: float | None = None
    missed: list[Missed] = []
    succeeded: list[Stretch] = []
    forgotten_until: int | None = None  # Successes up to this time no longer fit in `succeeded`.


def encode_cron_state(state: CronState) -> str:
    return f"{FORMAT}:{msgspec.json.encode(state).decode()}"


def decode_cron_state(text: str) -> CronState:
    version, _, body = text.partition(":")
    if version.isdecimal() and int(version) > FORMAT:
        raise DamagedState(f"its state has format {version}, and this kubeloop reads up to {FORMAT}")
    try:
        return msgspec.json.decode(body, type=CronState) if text else CronState()
    except msgspec.MsgspecError:
        raise DamagedState("status.state is damaged, or is from a newer kubeloop") from None
