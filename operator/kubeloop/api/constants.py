"""The names that users see: the API group, labels, annotations, phases and reasons."""

from enum import StrEnum

GROUP = "kubeloop.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
FIELD_MANAGER = "kubeloop"

WORKFLOW_LABEL = f"{GROUP}/workflow"
STEP_LABEL = f"{GROUP}/step"
INDEX_LABEL = f"{GROUP}/index"
CRON_WORKFLOW_LABEL = f"{GROUP}/cronworkflow"
REPLACED_TOKEN = "replaced-by-schedule"  # How a cancel token begins if `concurrencyPolicy: Replace` has set it.
SCHEDULED_AT_ANNOTATION = f"{GROUP}/scheduled-at"
LOCAL_WORKSPACE_ANNOTATION = f"{GROUP}/local-workspace"  # The folder in which a local Workflow last ran.
RESTORED_LABEL = "velero.io/restore-name"  # Velero puts this label on every object that it restores.

# The annotations that carry a token, in order of precedence: an earlier entry overrides a later one.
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


ENDED = (Phase.SUCCEEDED, Phase.FAILED, Phase.CANCELLED)  # The phases in which a run has ended.


class Reason(StrEnum):
    # Reasons for the phase Skipped.
    WHEN = "When"
    UPSTREAM_FAILED = "UpstreamFailed"
    BREAK = "Break"
    # Reasons for the phase Cancelled.
    CANCELLED = "Cancelled"
    RESTARTED = "Restarted"
    SIBLING_FAILED = "SiblingFailed"
    RESTORED = "Restored"  # Also the Stalled reason of a Workflow that was restored without its status.
    # Reasons for the phase Failed. Timeout is also the reason of a step that an enclosing timeout cancelled.
    EXIT_CODE = "ExitCode"
    OUT_OF_MEMORY = "OOMKilled"
    TIMEOUT = "Timeout"
    CANNOT_START = "CannotStart"
    POD_LOST = "PodLost"
    OUTPUT_LOST = "OutputLost"
    INVALID_OUTPUT = "InvalidOutput"
    TRANSFER_FAILED = "TransferFailed"
    ERROR_REPLY = "ErrorReply"
    NO_REPLY = "NoReply"
    EXPRESSION = "ExpressionError"
    INVALID_INPUT = "InvalidInput"
    LIMIT = "LimitExceeded"
    MAX_ITERATIONS = "MaxIterations"
    REJECTED = "Rejected"
    DEADLOCK = "Deadlock"
    # Reasons for the condition Outdated.
    EDIT_HELD = "EditHeld"
    SUCCEEDED_BEFORE_EDIT = "SucceededBeforeEdit"
    # Reasons for the condition Stalled.
    INVALID_SPEC = "InvalidSpec"
    DAMAGED_STATE = "DamagedState"


# For each value of `wait.for`: the status of the wait while it is open, and after it has been answered.
INTERRUPTION_STATUSES = {
    "approval": ("awaiting-approval", "approved"),
    "input-review": ("awaiting-input-review", "reviewed"),
    "state-edit": ("awaiting-state-edit", "state-edited"),
    "tool-input": ("awaiting-tool-input", "tool-input-received"),
    "local-execution": ("awaiting-local-execution", "resumed"),
}
REJECTED = "rejected"
