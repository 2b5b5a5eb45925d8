"""The conformance table, which says how a program must behave however it is run.

The end-to-end tests also run the table on a cluster. Each row has a `command` of three words. `sh` is the image's
shell, which the runner uses too.
"""

import re
from dataclasses import dataclass

AWKWARD = 'it\'s "$HOME" `id` \\ *\n\x01\tü 世界 '
VARIABLES = {"app.mode": "fast", "a-b": AWKWARD, "1st": "", "IFS": ":", "OPTIND": "7"}


@dataclass(frozen=True)
class Row:
    command: list[str]
    output: str | None = None  # The output as text, and so without its final newline.
    error: str = ""  # A regular expression for the error.
    logged: str = ""  # Text that the log must contain.
    is_cut: bool = False  # Status must warn that the output may be cut short.
    # A plain container does not wait for other writers of stdout, and its program is process 1, which ignores signals.
    differs_in_a_plain_container: bool = False

    def allows(self, error):
        return bool(re.search(self.error, error or "")) if self.error else not error


def sh(script, *expected, **more):
    return Row(["sh", "-c", script], *expected, **more)


def reads(name):
    """A row that reads a variable with awk, because a shell might drop the variable."""
    return Row(["awk", "--", f'BEGIN {{ print ("{name}" in ENVIRON) ENVIRON["{name}"] }}'], f"1{VARIABLES[name]}")


ROWS = {
    "reopens stdout": sh("for n in 1 2 3; do echo row$n >/dev/stdout; done", "row1\nrow2\nrow3"),
    "appends to stdout by name": sh("echo a; echo b >>/dev/stdout; echo c >/proc/self/fd/1; echo d", "a\nb\nc\nd"),
    "reopens stderr": sh("echo one >&2; echo two >/dev/stderr; echo out", "out", logged="one\ntwo\n"),
    "prints through tee": Row(
        ["bash", "-c", "exec > >(sleep 0.3; tee /dev/null); echo result"], "result", differs_in_a_plain_container=True
    ),
    "leaves a process that holds stdout": sh("(trap '' TERM; sleep 600) & echo done", "done", is_cut=True),
    "leaves a daemon that holds stdout": sh("setsid sleep 20 & echo done", "done", is_cut=True),
    "leaves a slow writer": sh("(sleep 30; echo late) & echo early", "early", is_cut=True),
    "is itself slow": sh("echo early; sleep 4.5; echo late", "early\nlate"),
    "leaves a quiet process": sh("sleep 600 >/dev/null 2>&1 & echo done", "done"),
    "closes stdout and goes on": sh("echo first; exec >&-; sleep 0.2; echo later >&2", "first", logged="later"),
    "prints many lines": sh("seq 20000", "\n".join(map(str, range(1, 20001))), logged="\n19999\n20000\n"),
    "prints nothing": sh(":", ""),
    "ends without a newline": sh("printf 'a\\n\\nb'", "a\n\nb"),
    "prints what looks like ours": sh("echo kubeloop-output here 1 YQ==", "kubeloop-output here 1 YQ=="),
    **{f"reads the variable {name}": reads(name) for name in VARIABLES},
    "is interrupted": sh("sh -c 'kill -INT $$; echo ignored'; echo $?", "130"),
    "ignores no signal": Row(["awk", "/SigIgn/ { print substr($2, 10) }", "/proc/self/status"], "0000000"),
    "uses timeout with INT": sh("timeout -s INT 0.2 sleep 12 && echo slept || echo interrupted", "interrupted"),
    "signals its own group": sh("trap : TERM; kill 0; echo whole", "whole"),
    "finds stdin empty": sh("cat; echo end", "end"),
    "fails": sh("echo half; echo why >&2; exit 7", error="exit code 7", logged="why"),
    "exits with 127": sh("no-such-tool", error="exit code 127"),
    "is missing": Row(["no-such-program", "a", "b"], error="cannot start: .*no-such-program"),
    "is missing, by its path": Row(["/no/such/program", "a", "b"], error="cannot start: .*/no/such/program"),
    "is a folder": Row(["/proc", "a", "b"], error="cannot start: .*/proc"),
}


def as_step(**fields):
    """A loop with one item for each row, to be given `params={"rows": COMMANDS}`."""
    run = {
        "command": [f"<% item[{at}] %>" for at in range(3)],
        "env": [{"name": name, "value": value.replace("$", "$$")} for name, value in VARIABLES.items()],
        "output": "text",
    } | fields.pop("run", {})
    loop = {"forEach": {"items": "<% params.rows %>"}, "parallel": True, "continueOnError": True}
    return {"name": "t", **loop, "run": run, **fields}


COMMANDS = [row.command for row in ROWS.values()]


def differences(results, warnings, logs):
    """The rows whose result, warning or log is not what the table says, each with what was found."""
    found = {}
    for index, ((name, row), result) in enumerate(zip(ROWS.items(), results, strict=True)):
        is_cut = any(warning.startswith(f"t[{index}]: ") and "may be cut short" in warning for warning in warnings)
        error, log = result["error"] or "", logs(index) if row.logged else ""
        if not (row.allows(error) and (result["output"], is_cut) == (row.output, row.is_cut) and row.logged in log):
            found[name] = repr(result["output"])[-100:], error, is_cut, log[-100:]
    return found
