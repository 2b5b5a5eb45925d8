"""The model of a step, which has one action and any number of modifiers."""

from typing import Any, Literal

from pydantic import ConfigDict

from kubeloop.api.base import REQUIRED, Model, doc, rule
from kubeloop.api.lists import ConfigMapSource, FileSource
from kubeloop.api.run import Run

NEGATIVE_LIMIT = "maxConcurrent must be >= 0"
PARALLEL_ITEMS_WITHOUT_LOOP = "parallelItems is only valid on forEach loops"

# These bounds keep the two CEL rules on Step within the API server's cost budget.
MAX_STEPS = 250
MAX_HOOK_STEPS = 50  # For `finally` and `afterBatch`.

MAX_ITEMS_PER_JOB = 10_000

OnFailure = Literal["cancel", "drain", "finish"]


class Range(Model):
    start: int | str = doc("The first integer. Default 0.", 0)
    stop: int | str = doc("The integer at which the range ends, which is left out.", REQUIRED)
    step: int | str = doc("The distance between two integers. Default 1.", 1)


class ForEach(Model):
    items: list[Any] | str | None = doc("A list, or an expression that gives one.")
    range: Range | None = doc("Integers. Each bound may be an expression.")
    matrix: dict[str, Any] | str | None = doc(
        "Name to list. The items are every combination, as objects: keys in alphabetical order, the last varying "
        "fastest."
    )
    config_map: ConfigMapSource | None = doc("A list kept in a ConfigMap.")
    file: FileSource | None = doc("A list kept in object storage.")
    objects: str | None = doc(
        "The objects that match a URL with wildcards, such as s3://photos/raw/**.jpg, in the order of their paths. "
        "Each item has `url`, `path`, `name`, `size` and `modified`."
    )
    skip_up_to_date: str | None = doc(
        "With `objects`: the URL of an item's result. An item whose result is newer than it is left out of the list."
    )
    where: str | None = doc("A condition on `item` that filters the list before it is numbered and batched.")

    @property
    def uses_storage(self) -> bool:
        return self.file is not None or self.objects is not None


class Call(Model):
    template: str = doc("The name of a WorkflowTemplate, or an expression that gives one.", REQUIRED, min_length=1)
    params: dict[str, Any] | None = doc("Values for the template's parameters.")


class Retry(Model):
    limit: int | str = doc("How many tries may follow the first, or an expression.", REQUIRED, crd={"minimum": 0})
    delay: str = doc("The pause before the second try. Default 1s.", "1s")
    factor: float = doc("What each pause is multiplied by to give the next. Default 2.", 2, ge=1)
    max_delay: str = doc("The longest pause. Default 5m.", "5m")
    exit_codes: list[int] | None = doc("If given, only these exit codes are retried.", min_length=1)


class Lock(Model):
    name: str = doc("Workflows in one namespace share the lock with this name. It may hold expressions.", REQUIRED)
    slots: int | str = doc("The lock is granted when it has fewer holders than this. Default 1.", 1, crd={"minimum": 1})


class Wait(Model):
    for_: Literal["approval", "input-review", "state-edit", "tool-input", "local-execution"] | None = doc(
        "What is asked for.", alias="for"
    )
    duration: str | None = doc("In place of `for`: only sleep this long.")
    prompt: str | None = doc("The question.")
    data: Any = doc("What there is to review. By default the inputs or params that the answer may change.")
    schema_: dict[str, Any] | None = doc("A JSON Schema that the answer's data must fit.", alias="schema")
    editable: list[str] | None = doc("The inputs (input-review) or params (state-edit) that the answer may set.")
    key: str | None = doc("A name by which an Answer can find this wait, even before it opens.")
    timeout: str | None = doc("How long to wait. Then the wait is rejected, unless it has a `default`.")
    default: Any = doc("The data to go on with after the timeout.")


class Graph(Model):
    """The fields that a step with nested steps shares with a Workflow and a template."""

    steps: "list[Step] | None" = doc(
        "Steps, run in order unless they have `needs`.", min_length=1, max_length=MAX_STEPS
    )
    finally_: "list[Step] | None" = doc(
        "Steps that run afterwards, after success, failure, a timeout or a cancel.",
        alias="finally",
        min_length=1,
        max_length=MAX_HOOK_STEPS,
    )
    on_failure: OnFailure | None = doc(
        "What the other items or steps do after a failure: `cancel` (the default) stops them, `drain` lets the "
        "running ones finish, `finish` runs all that can run."
    )
    levels: bool = doc("Runs the steps level by level, with a barrier and a checkpoint after each.", False)
    max_parallel_steps: int = doc("How many of the steps may overlap. 0, the default, is no cap.", 0, ge=0)


class Step(Graph):
    model_config = ConfigDict(
        json_schema_extra=rule(
            "!has(self.parallelItems) || !self.parallelItems || has(self.forEach)", PARALLEL_ITEMS_WITHOUT_LOOP
        )
    )

    name: str = doc("Letters, digits, `-` and single `_`; unique among its siblings.", REQUIRED, max_length=128)
    run: Run | None = doc("Action: runs a program, in one Job for each attempt.")
    call: Call | None = doc("Action: runs a WorkflowTemplate inside this run.")
    needs: list[str] | None = doc("The siblings to wait for. Omitted: the step above. Empty: none.")
    when: str | None = doc("A condition, tested once. If false the step is skipped, and its dependants go on.")
    continue_on_error: bool = doc(
        'A failure here does not fail the parent. On a loop it means `tolerate: "100%"`.', False
    )
    retry: Retry | None = doc("Tries the action again after a failure. On a loop: for each item.")
    timeout: str | None = doc("For each attempt, from when its first program starts. Such as 90s or 1h30m.")
    total_timeout: str | None = doc("For the whole step, with all its items, attempts and waits.")
    wait: Wait | None = doc("Waits for an answer, or sleeps, before the action. On a loop: for each item.")
    lock: Lock | None = doc("Held while the action runs, through all its attempts. On a loop: for each item.")
    for_each: ForEach | None = doc("Runs the action for each item of exactly one source.")
    parallel: bool = doc("All items form one batch.", False)
    parallel_items: bool = doc(
        "Consecutive items whose own `parallel` field is true form a batch. Any other item runs alone.", False
    )
    max_concurrent: int | str | None = doc(
        "Items in flight at once: an integer or an expression. 0 or omitted is no limit.",
        # Before 1.34, the API server cannot bound the cost of `==` on types, and refuses the CRD.
        crd={"maxLength": 256, **rule("type(self) in [string] || self >= 0", NEGATIVE_LIMIT)},
    )
    tolerate: int | str | None = doc('How many items may fail for good before the loop does: 3, or "10%".')
    after_batch: "list[Step] | None" = doc(
        "Steps that run alone after each batch and each lone item, and read `batch.results`.",
        min_length=1,
        max_length=MAX_HOOK_STEPS,
    )
    items_per_job: int | str | None = doc(
        "For a `run` action: packs up to this many items of one batch into one Job, which takes one slot and runs them "
        "one at a time. Each is still its own process, with its own variables, result, timeout and retries. It may be "
        "an expression, or `auto` to size each pack from measured times. `auto` is the default for `run.worker`.",
        crd={"minimum": 1, "maximum": MAX_ITEMS_PER_JOB},
    )
    while_: str | None = doc("In place of `forEach`: a condition tested before each iteration.", alias="while")
    interval: str | None = doc("A pause between the iterations of a `while`.")
    break_when: str | None = doc(
        "A condition on `result`, tested after each item or iteration. "
        "If true nothing more starts, and the loop succeeds."
    )
    max_iterations: int | str | None = doc(
        "Iterations after which a `while` that is still true fails, or an expression. Default 100.", crd={"minimum": 1}
    )

    @property
    def is_worker(self) -> bool:
        return self.run is not None and self.run.worker

    @property
    def sizes_its_packs(self) -> bool:
        return self.items_per_job == "auto" or (self.items_per_job is None and self.is_worker)

    @property
    def is_loop(self) -> bool:
        return self.for_each is not None or self.while_ is not None
