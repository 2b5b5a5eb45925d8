"""The public names: the group, labels, annotations, phases and reasons."""

from enum import StrEnum

GROUP = "kubeloop.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
FIELD_MANAGER = "kubeloop"

WORKFLOW_LABEL = f"{GROUP}/workflow"
STEP_LABEL = f"{GROUP}/step"
INDEX_LABEL = f"{GROUP}/index"
RESTORED_LABEL = "velero.io/restore-name"  # Velero puts it on all that it restores

# In order of precedence: cancel beats restart, which beats both kinds of retry.
TOKENS = ("cancel", "restart", "retry", "retry-step")


def token_annotation(verb: str) -> str:
    return f"{GROUP}/{verb}"


class Phase(StrEnum):
    PENDING = "Pending"
    RUNNING = "Running"
    WAITING = "Waiting"
    SUSPENDED = "Suspended"
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"
    CANCELLED = "Cancelled"
    SKIPPED = "Skipped"


ENDED = (Phase.SUCCEEDED, Phase.FAILED, Phase.CANCELLED)  # of a run


class Reason(StrEnum):
    # Skipped
    WHEN = "When"
    UPSTREAM_FAILED = "UpstreamFailed"
    BREAK = "Break"
    # Cancelled
    CANCELLED = "Cancelled"
    RESTARTED = "Restarted"
    SIBLING_FAILED = "SiblingFailed"
    RESTORED = "Restored"  # also why a Workflow that was restored without its status is stalled
    # Failed; Timeout is also why a step under a clock was cancelled
    EXIT_CODE = "ExitCode"
    OUT_OF_MEMORY = "OOMKilled"
    TIMEOUT = "Timeout"
    CANNOT_START = "CannotStart"
    POD_LOST = "PodLost"
    OUTPUT_LOST = "OutputLost"
    INVALID_OUTPUT = "InvalidOutput"
    EXPRESSION = "ExpressionError"
    INVALID_INPUT = "InvalidInput"
    LIMIT = "LimitExceeded"
    MAX_ITERATIONS = "MaxIterations"
    REJECTED = "Rejected"
    # Outdated
    EDIT_HELD = "EditHeld"
    SUCCEEDED_BEFORE_EDIT = "SucceededBeforeEdit"
    # Stalled
    INVALID_SPEC = "InvalidSpec"
    DAMAGED_STATE = "DamagedState"


# For each kind of wait: its status while open, and after an answer.
INTERRUPTION_STATUSES = {
    "approval": ("awaiting-approval", "approved"),
    "input-review": ("awaiting-input-review", "reviewed"),
    "state-edit": ("awaiting-state-edit", "state-edited"),
    "tool-input": ("awaiting-tool-input", "tool-input-received"),
    "local-execution": ("awaiting-local-execution", "resumed"),
}
REJECTED = "rejected"
