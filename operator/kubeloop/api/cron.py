"""The models of `spec` and `status` for a CronWorkflow."""

from typing import Literal

from kubeloop.api.base import REQUIRED, Model, doc, rule
from kubeloop.api.kinds import WorkflowSpec
from kubeloop.api.status import TIME, Condition
from kubeloop.api.steps import Step  # noqa: F401  (pydantic resolves the forward references of Graph here)

# The API server can check only the outline of a schedule. The operator checks the rest.
_SCHEDULE_RULE = rule(
    r"self.matches(r'^\s*(@[a-z]+|@every\s+\S+|[-*?,/\w]+(\s+[-*?,/\w]+){4})\s*$')",
    "must have five fields (minute, hour, day of month, month, day of week) such as 0 3 * * *, or be like @daily. "
    "A zone belongs in timeZone",
)
# An unknown zone makes this expression fail.
_ZONE_RULE = rule("timestamp(0).getHours(self) >= 0", "must name a time zone, such as Europe/Oslo")


class ScheduledWorkflowSpec(WorkflowSpec):
    labels: dict[str, str] | None = doc("Labels for each Workflow.")
    annotations: dict[str, str] | None = doc("Annotations for each Workflow.")


class Keep(Model):
    succeeded: int = doc("Default 3.", 3, ge=0)
    failed: int = doc("Cancelled Workflows count as failed. Default 3.", 3, ge=0)


class CronWorkflowSpec(Model):
    schedule: str = doc(
        "When to start a Workflow, written as for a CronJob: such as `0 3 * * *`, `@daily` or `@every 90m`.",
        REQUIRED,
        max_length=1000,
        crd=_SCHEDULE_RULE,
    )
    time_zone: str = doc(
        "The zone of `schedule`, such as Europe/Oslo. Default UTC.", "UTC", max_length=64, crd=_ZONE_RULE
    )
    concurrency_policy: Literal["Allow", "Forbid", "Replace", "Queue"] = doc(
        "What a scheduled time does while an earlier Workflow is active: `Allow` (the default) starts beside it, "
        "`Forbid` is skipped, `Replace` cancels it and starts once it has ended, `Queue` waits its turn.",
        "Allow",
    )
    starting_deadline: str | None = doc(
        "How late a Workflow may start, such as 30m. By default, however late. Takes no expression."
    )
    suspend: bool = doc("Active Workflows go on, and scheduled times are skipped.", False)
    keep: Keep | None = doc("How many of the most recently finished Workflows stay.")
    workflow: ScheduledWorkflowSpec = doc("The spec of each Workflow, with its `labels` and `annotations`.", REQUIRED)


class LastResult(Model):
    workflow: str = doc("The Workflow's name.", REQUIRED)
    scheduled_at: str = doc("The time that it ran for.", REQUIRED, crd=TIME)
    phase: str = doc("Succeeded, Failed or Cancelled.", REQUIRED)
    finished_at: str = doc("When it ended.", REQUIRED, crd=TIME)
    message: str | None = doc("What failed, and where.")


class MissedTimes(Model):
    first: str = doc("The first of these scheduled times.", REQUIRED, crd=TIME)
    last: str = doc("The last of them.", REQUIRED, crd=TIME)
    count: int | None = doc("How many they are. Absent if they were too many to count.")
    reason: str = doc(
        "Superseded, PastDeadline, StillRunning, QueueFull, Suspended, ScheduleChanged or Restored.", REQUIRED
    )


class CronWorkflowStatus(Model):
    observed_generation: int = doc(
        "The generation that this status answers; -1 until an operator has seen it.", -1, crd={"default": -1}
    )
    message: str | None = doc("Why a Workflow does not start.")
    warnings: list[str] | None = doc("What may not be as intended, yet does not stop the schedule.")
    conditions: list[Condition] | None = doc(
        "Ready and Stalled.", crd={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    )
    next_schedule_time: str | None = doc("The next scheduled time.", crd=TIME)
    last_schedule_time: str | None = doc("The latest scheduled time that got a Workflow.", crd=TIME)
    last_successful_time: str | None = doc(
        "When one of its Workflows last succeeded, not counting a backfill of an earlier time.", crd=TIME
    )
    last_result: LastResult | None = doc("How its most recently finished Workflow ended.")
    active: list[str] | None = doc("The names of its Workflows that have not ended: the oldest 20.")
    queued: list[str] | None = doc("The scheduled times that wait to start.")
    missed: list[MissedTimes] | None = doc("The last 10 stretches of times that got no Workflow, oldest first.")
    state: str | None = doc("What the schedule goes on from. Private to kubeloop.")
