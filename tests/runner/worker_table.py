"""The conformance table for workers. It is run under each shell, with --local and on a cluster.

Each row is a loop over the items 0 to 3, which tolerates failed items.
"""

import re
from dataclasses import dataclass, field

from tests.runner.table import VARIABLES

# `each` calls a function with $line and its index in $i, and `say` replies with that index and the given fields.
PRELUDE = """\
each() { while read -r line; do i=${line#*:}; i=${i%%,*}; "$1"; done; }
say() { echo "{\\"index\\": $i, $1}" >"$KUBELOOP_REPLIES"; }
plain() { say "\\"output\\": $i"; }
"""


@dataclass(frozen=True)
class Fails:
    """An item that must fail, with this regular expression in its error."""

    error: str


@dataclass(frozen=True)
class Row:
    script: str
    outputs: list = field(default_factory=lambda: [0, 1, 2, 3])
    attempts: list = field(default_factory=lambda: [1, 1, 1, 1])
    warning: str = ""
    error: str = ""  # The loop itself must fail with this regular expression.
    fields: dict = field(default_factory=dict)
    run: dict = field(default_factory=dict)


def for_one(code):
    return f"one() {{ if [ $i = 1 ]; then {code}; else plain; fi; }}; each one"


def second(output):
    return [0, output, 2, 3]


RETRY = {"retry": {"limit": 1, "delay": "0s"}}
ROWS = {
    "prints-and-reopens": Row("one() { printf out; printf err >&2; plain; }; each one"),
    "replies-backwards": Row("tac | each plain"),
    "replies-at-its-exit": Row("""printf %s "$(sed 's/,"item"/,"output"/; s/,"key".*/}/')" >"$KUBELOOP_REPLIES\""""),
    "leaves-a-process": Row("sleep 600 & each plain"),
    "reads-a-dotted-variable": Row(
        "",
        ["fast"] * 4,
        run={
            "script": None,
            "command": [
                "awk",
                "-F[:,]",
                """{ printf "{\\"index\\":%s,\\"output\\":\\"%s\\"}\\n", $2, ENVIRON["app.mode"]"""
                """ >ENVIRON["KUBELOOP_REPLIES"] }""",
            ],
            "env": [{"name": "app.mode", "value": VARIABLES["app.mode"]}],
        },
    ),
    "returns-much": Row(for_one('say "\\"output\\": [$(seq -s , 30000)]"'), second(list(range(1, 30001)))),
    "replies-with-an-error": Row(
        for_one("""say '"error": "no"'"""), second(Fails(r"\[1\]: no$")), [1, 2, 1, 1], fields=RETRY
    ),
    "crashes-on-one": Row(
        for_one("echo why >&2; exit 3"),
        second(Fails("exit code 3: why$")),
        [1, 2, 1, 1],
        "run again in smaller packs",
        fields=RETRY,
    ),
    "skips-one": Row(
        for_one("echo oops >$KUBELOOP_REPLIES"),
        second(Fails("without a reply.*the line 'oops' cannot be read")),
        warning="no reply: the line 'oops'",
    ),
    "replies-twice": Row(for_one("""plain; say '"output": 9'"""), warning="the first stands: index 1"),
    "replies-to-a-stranger": Row(for_one("plain; i=99; plain"), warning="was not given: index 99"),
    "misspells-a-field": Row(for_one("""say '"result": 1'"""), second(Fails("unknown field 'result'"))),
    "replies-with-nan": Row(for_one("""say '"output": NaN'"""), second(Fails("the line .*NaN.* cannot be read"))),
    "fails-after-its-last-reply": Row("each plain; exit 4", warning="after its last reply: exit code 4"),
    "cannot-start": Row("echo no model >&2; exit 2", [], [], error="code 2 before it read an item.*: no model$"),
    "has-no-program": Row("", [], [], error="no program|No such file", run={"script": None, "command": ["absent"]}),
}
# These need an engine that watches the program while it runs.
TIMED_ROWS = {
    "hangs-on-one": Row(
        for_one("echo stuck; sleep 600"),
        second(Fails("timed out after 3s with no reply: stuck")),
        warning="run again in smaller packs",
        fields={"timeout": "3s"},
    ),
    "has-a-long-queue": Row("one() { sleep 1.2; plain; }; each one", fields={"timeout": "4s"}),
}


def as_steps(rows):
    loop = {"needs": [], "forEach": {"range": {"stop": 4}}, "parallel": True, "itemsPerJob": 4, "tolerate": 4}
    return [
        {"name": name, **loop, "run": {"worker": True, "script": PRELUDE + row.script, **row.run}, **row.fields}
        for name, row in rows.items()
    ]


def differences(rows, status, results_of):
    """By row, what differs from the table. `results_of` takes a step's name."""
    found = {}
    for name, row in rows.items():
        step, results = status["steps"][name], [each for each in results_of(name) if each["phase"] != "Skipped"]
        warnings = [each for each in status.get("warnings", ()) if each.startswith(f"{name}: ")]
        is_right = (
            step["phase"] == ("Failed" if row.error else "Succeeded")
            and re.search(row.error, step.get("message", ""))
            and (any(row.warning in each for each in warnings) if row.warning else not warnings)
            and [each["attempts"] for each in results] == row.attempts
            and all(map(_matches, row.outputs, results))
        )
        if not is_right:
            found[name] = step.get("message"), warnings, str(results)[:2000]
    return found


def _matches(expected, result):
    if isinstance(expected, Fails):
        return result["phase"] == "Failed" and re.search(expected.error, result["error"])
    return (result["phase"], result["output"]) == ("Succeeded", expected)
