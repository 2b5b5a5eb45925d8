"""The models of `status` for a Workflow and an Answer. They only describe it: the engine writes plain dicts."""

from typing import Any

from kubeloop.api.base import REQUIRED, Model, doc

TIME = {"format": "date-time"}


class Condition(Model):
    type: str = doc("Ready, Reconciling, Stalled, Finished or Outdated.", REQUIRED)
    status: str = doc("True or False.", REQUIRED)
    reason: str = doc("One word for why.", REQUIRED)
    message: str = doc("Why, for people.", "")
    observed_generation: int | None = doc("The generation of the spec that this was derived from.")
    last_transition_time: str = doc("When `status` last changed.", REQUIRED, crd=TIME)


class ItemCounts(Model):
    total: int = doc("The length of the list. For a `while`, the iterations so far.", 0)
    pending: int = doc("Items that have yet to start.", 0)
    running: int = doc("Items in flight, those that wait included.", 0)
    succeeded: int = doc("Items that succeeded.", 0)
    failed: int = doc("Items that failed for good.", 0)
    cancelled: int | None = doc("Items that were stopped.")
    skipped: int | None = doc("Items that never started, once the loop has ended.")
    succeeded_indexes: str | None = doc("Such as 0-3,7.")
    running_indexes: str | None = doc("Such as 4-5.")
    failed_indexes: str | None = doc("Such as 6.")


class Checkpoint(Model):
    batch: int | None = doc("The batch's number, from 0. Absent for a lone item and for a level.")
    indexes: str | None = doc("The items that it covers.")
    level: int | None = doc("The level's number, from 0.")
    steps: list[str] | None = doc("The steps of the level.")
    succeeded: int = doc("How many of them succeeded.", 0)
    failed: int = doc("How many of them failed.", 0)
    at: str = doc("When it was reached.", REQUIRED, crd=TIME)


class Checkpointed(Model):
    checkpoint_count: int | None = doc("How many checkpoints have been reached.")
    checkpoints: list[Checkpoint] | None = doc("One for each batch, lone item or level: the newest 20.")


class StepStatus(Checkpointed):
    phase: str = doc("Pending, Running, Waiting, Succeeded, Failed, Cancelled or Skipped.", REQUIRED)
    reason: str | None = doc("Why it ended, for each end but success.")
    message: str | None = doc("What failed, and where.")
    exit_code: int | None = doc("The exit code of its program, or of the program that failed it.")
    attempts: int | None = doc("How many attempts it took, if more than one.")
    started_at: str | None = doc("When it started.", crd=TIME)
    finished_at: str | None = doc("When it ended.", crd=TIME)
    items: ItemCounts | None = doc("For a loop.")


class Interruption(Model):
    id: str = doc("Unique to this asking.", REQUIRED)
    step: str = doc("Such as deploy[2].ship.", REQUIRED)
    for_: str = doc("What is asked for.", REQUIRED, alias="for")
    status: str = doc("Such as awaiting-approval, approved or rejected.", REQUIRED)
    prompt: str | None = doc("The question.")
    key: str | None = doc("The wait's key.")
    data: Any = doc("What there is to review.")
    opened_at: str = doc("When it was asked.", REQUIRED, crd=TIME)
    by: str | None = doc("Who answered.")
    comment: str | None = doc("The answer's comment.")


class PastRun(Model):
    run: int = doc("The run's number.", REQUIRED)
    generation: int = doc("The generation of the spec that it used.", REQUIRED)
    phase: str = doc("How it ended.", REQUIRED)
    started_at: str = doc("When it started.", REQUIRED, crd=TIME)
    finished_at: str = doc("When it ended.", REQUIRED, crd=TIME)
    message: str = doc("What failed, and where.", "")


class LockStatus(Model):
    name: str = doc("The lock's name.", REQUIRED)
    step: str | None = doc("Such as copy[2]. Absent for the Workflow's own lock.")
    phase: str = doc("Held or Waiting.", REQUIRED)
    slots: int = doc("The `slots` that it was asked for with.", REQUIRED)
    asked_at: str = doc("When it took its place in the queue.", REQUIRED, crd=TIME)


class Handled(Model):
    retry: list[str] | None = doc("The last 20 tokens of the retry annotation.")
    retry_step: list[str] | None = doc("The last 20 values of the retry-step annotation.", alias="retry-step")
    restart: list[str] | None = doc("The last 20 tokens of the restart annotation.")
    cancel: list[str] | None = doc("The last 20 tokens of the cancel annotation.")


class WorkflowStatus(Checkpointed):
    observed_generation: int = doc(
        "The generation that this status answers; -1 until an operator has seen the Workflow.", -1, crd={"default": -1}
    )
    run: int | None = doc("The number of the latest run, from 1.")
    run_generation: int | None = doc("The generation of the spec that this run uses.")
    phase: str | None = doc("Pending, Running, Waiting, Suspended, Succeeded, Failed or Cancelled.")
    progress: str | None = doc("Ended items of the loops in `steps`, out of all; steps, where there is no loop.")
    message: str | None = doc("Why it waits, or what failed and where.")
    warnings: list[str] | None = doc("What may not be as intended, yet does not stop the run.")
    started_at: str | None = doc("When the run started.", crd=TIME)
    finished_at: str | None = doc("When the run ended.", crd=TIME)
    expires_at: str | None = doc("When `ttl` will delete the Workflow.", crd=TIME)
    conditions: list[Condition] | None = doc(
        "Ready, Reconciling, Stalled, Finished and Outdated.",
        crd={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    steps: dict[str, StepStatus] | None = doc(
        "Top-level steps by name, and loops that are in no other loop by dotted path.",
        crd={"x-kubernetes-map-type": "atomic"},
    )
    interruptions: list[Interruption] | None = doc("The open waits, then the newest closed ones.")
    locks: list[LockStatus] | None = doc("The locks that the run holds, then those that it waits for.")
    outputs: dict[str, Any] | None = doc("The run's outputs.", crd={"x-kubernetes-map-type": "atomic"})
    history: list[PastRun] | None = doc("The last 10 runs that ended, oldest first.")
    handled: Handled | None = doc("Tokens that have been seen, and so will not act again.")
    clipped: list[str] | None = doc("Fields that are shortened or left out here. The commands have everything.")
    state: str | None = doc("What the run resumes from. Private to kubeloop.")


class AnswerStatus(Model):
    phase: str = doc("Pending, Accepted or Refused.", "Pending", crd={"default": "Pending"})
    message: str | None = doc("What it released, what it waits for, or why it was refused.")
