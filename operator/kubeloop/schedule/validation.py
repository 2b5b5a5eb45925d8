"""Checks a CronWorkflow's spec, and reports every problem with its field."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from kubeloop.api.constants import CRON_WORKFLOW_LABEL, SCHEDULED_AT_ANNOTATION
from kubeloop.api.cron import CronWorkflowSpec
from kubeloop.api.labels import LABEL_VALUE
from kubeloop.errors import InputError, InvalidSpec, Problem
from kubeloop.expressions.evaluator import Evaluator
from kubeloop.schedule.times import Schedule, parse_schedule, parse_zone
from kubeloop.spec.durations import parse_duration
from kubeloop.spec.validation import check_workflow, parse

T = TypeVar("T")

WORKFLOW_PATH = ("spec", "workflow")
_KEY = re.compile(rf"([a-z0-9]([-a-z0-9.]{{0,251}}[a-z0-9])?/)?{LABEL_VALUE.pattern}")


@dataclass(frozen=True)
class CheckedCron:
    """A CronWorkflow's spec that has passed validation."""

    spec: CronWorkflowSpec
    schedule: Schedule
    starting_deadline: float
    warnings: list[Problem]


def workflow_spec_of(raw: dict[str, Any]) -> dict[str, Any]:
    """The spec of each Workflow, from the spec of its CronWorkflow."""
    return {field: value for field, value in raw["workflow"].items() if field not in ("labels", "annotations")}


def under_workflow(problems: Iterable[Problem]) -> list[Problem]:
    """Moves the problems of a Workflow's spec to where that spec is in a CronWorkflow."""
    return [problem.under(WORKFLOW_PATH) for problem in problems]


def check_cron_workflow(raw: Any, created_at: float, evaluator: Evaluator) -> CheckedCron:
    spec, problems, warnings = parse(CronWorkflowSpec, raw), list[Problem](), list[Problem]()

    def checked(field: str, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except InputError as error:
            problems.append(Problem(("spec", field), str(error)))
            return None

    zone = checked("timeZone", lambda: parse_zone(spec.time_zone)) or ZoneInfo("UTC")
    schedule = checked("schedule", lambda: parse_schedule(spec.schedule, zone, created_at))
    deadline = checked("startingDeadline", lambda: _parse_deadline(spec.starting_deadline))
    problems += under_workflow(_metadata_problems(spec))
    try:
        workflow = check_workflow(workflow_spec_of(raw), evaluator)
    except InvalidSpec as error:
        problems += under_workflow(error.problems)
    else:
        problems += under_workflow(workflow.new_run_problems)
        warnings += under_workflow(workflow.warnings)
    if spec.workflow.suspend:
        why = "each Workflow starts suspended. To pause the schedule, set `suspend` beside `schedule`"
        warnings.append(Problem(("spec", "workflow", "suspend"), why))
    if problems or schedule is None or deadline is None:
        raise InvalidSpec(problems)
    return CheckedCron(spec, schedule, deadline, warnings)


def _parse_deadline(text: str | None) -> float:
    seconds = math.inf if text is None else parse_duration(text)
    if seconds < 1:
        raise InputError("must be at least 1s, or no Workflow could start in time")
    return seconds


def _metadata_problems(spec: CronWorkflowSpec) -> Iterator[Problem]:
    """What would make the API server refuse each Workflow."""
    for field, entries in (("labels", spec.workflow.labels), ("annotations", spec.workflow.annotations)):
        for key, value in (entries or {}).items():
            path, characters = ("spec", field, key), "up to 63 letters, digits, `-`, `_` and `.`"
            if key in (CRON_WORKFLOW_LABEL, SCHEDULED_AT_ANNOTATION):
                yield Problem(path, "is set by kubeloop: leave it out")
            elif not _KEY.fullmatch(key):
                yield Problem(path, f"is not a valid key: use {characters}, after an optional prefix like example.com/")
            elif field == "labels" and value and not LABEL_VALUE.fullmatch(value):
                yield Problem(path, f"{value!r} is not a label's value: use {characters}, and no expression")
