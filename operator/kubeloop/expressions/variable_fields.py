"""The fields of the variables that expressions read. Validation checks against them, and the engine supplies them."""

STEP_FIELDS = (
    "phase",
    "reason",
    "succeeded",
    "failed",
    "skipped",
    "output",
    "exitCode",
    "error",
    "startedAt",
    "finishedAt",
    "artifacts",
)
LOOP_FIELDS = ("results", "failures", "states")

FIELDS = {
    "iteration": ("item", "index", "number", "first", "last", "length", "parent", "previous"),
    "batch": ("index", "results"),
    "workflow": ("name", "namespace", "uid", "run", "startedAt", "scheduledAt", "phase", "error"),
    "result": ("index", "item", "phase", "output", "error", "attempts", "startedAt", "finishedAt"),
    "answer": ("data", "by", "comment"),
}
