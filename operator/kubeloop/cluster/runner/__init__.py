"""The runner, which is the shell program in a step's container, and the commands that start it.

process.sh starts programs, and results.sh returns their results. job.sh, worker.sh, pack.sh and collector.sh each use
those two in their own way, and transfers.sh adds downloads and uploads. The runner is written in shell so that any
image with /bin/sh can run it, with no init container to wait for.
"""

from collections.abc import Iterable
from dataclasses import replace
from shlex import join, quote

from kubeloop.engine.actions import Launch
from kubeloop.engine.launches import ITEMS_FILE
from kubeloop.expressions.kubelet_expansion import escape
from kubeloop.formats.replies import LONGEST_LINE
from kubeloop.limits import MAX_OUTPUT_BYTES
from kubeloop.programs.pack_log import mark_of
from kubeloop.programs.scripts import interpreter_of, shell_source
from kubeloop.programs.transfers import download_calls, functions, upload_calls

# Where the runner may keep its files, starting with the folder that a program is least likely to use. A volume is
# avoided because it would delay the pod's start.
_SCRATCH_FOLDERS = "/dev /var/tmp /tmp /dev/shm"
_RESULT_TOOLS = "mkdir mkfifo sleep cat wc base64 sha256sum"
_TRANSFER_TOOLS = "sed tail tr date rm mv find head"
RCLONE_FOLDER = "/kubeloop/rclone"


def job_command(launch: Launch, shell: str, parts: str, scratch: str = "", first: str = "") -> list[str]:
    """The container command that runs one program under the runner.

    `parts` is the folder of files that arrive in parts, or "". `first` is shell text to run before the downloads. The
    Launch's own command is already escaped for the kubelet.
    """
    result_source = _result_source(launch)
    tools = {"": "", "files": _RESULT_TOOLS}.get(result_source, f"{_RESULT_TOOLS} dd tee tail")
    settings = {"keeps": result_source, "paths": join(launch.output_paths), "parts": parts, "tools": tools}
    settings["places"] = scratch or _SCRATCH_FOLDERS
    names = ["results.sh"] * bool(result_source or launch.transfers)
    if launch.transfers:
        settings |= {"downloads": first + download_calls(launch.transfers), "uploads": upload_calls(launch.transfers)}
        settings["tools"] = tools or _RESULT_TOOLS
    if launch.is_worker:
        settings |= {"items": ITEMS_FILE, "longest": str(LONGEST_LINE)}
        names.append("worker.sh")
    start = _command(shell, launch, settings, *names, "job.sh")
    if (script := launch.script) is None:
        return [*start, "", *launch.container.get("command", ())]
    if interpreter := interpreter_for(script, shell):
        return [*start, *map(escape, (script, *interpreter))]
    return [*start, "", shell, "-e", "-c", escape(script), "script"]


def pack_command(launch: Launch, shell: str, items: str, scratch: str) -> list[str]:
    """The container command for a pack. `items` is the folder with the text from cluster/jobs/pack_builder.py."""
    assert launch.pack is not None
    settings = {
        "keeps": _result_source(launch),
        "places": scratch,
        "items": items,
        "tools": f"{_RESULT_TOOLS} tee tail rm",
        "codes": " ".join(map(str, launch.pack.exit_codes or ())),
        "spare": "" if launch.pack.spare_failures is None else launch.pack.spare_failures,
        "grace": launch.pod.get("terminationGracePeriodSeconds", 30),
    }
    return _command(shell, launch, settings, "results.sh", "pack.sh")


def collector_command(launch: Launch, paths: Iterable[str], scratch: str) -> list[str]:
    launch = replace(launch, transfers=None)
    return _command("/bin/sh", launch, {"paths": join(paths), "places": scratch}, "results.sh", "collector.sh")


def is_runner(command: list[str]) -> bool:
    return len(command) > 2 and command[2].startswith("_kl_mark=")


def interpreter_for(script: str, shell: str) -> tuple[str, str] | None:
    """The interpreter and its argument from the script's #! line. An injected shell replaces /bin/sh."""
    found = interpreter_of(script)
    return found and (shell if found[0] == "/bin/sh" else found[0], found[1])


def _result_source(launch: Launch) -> str:
    if launch.is_worker:
        return "replies"
    return "files" if launch.output_paths else "stdout" if launch.keeps_output else ""


def _command(shell: str, launch: Launch, settings: dict[str, object] | dict[str, str], *names: str) -> list[str]:
    """Joins the settings, as `_kl_NAME=value` lines, with process.sh and the named files into one `sh -c` command."""
    shared: dict[str, object] = {"mark": mark_of(launch.job), "limit": MAX_OUTPUT_BYTES}
    if launch.transfers:
        shared["transfer_functions"] = functions(launch.transfers, RCLONE_FOLDER)
        settings, names = {**settings, "tools": f"{settings['tools']} {_TRANSFER_TOOLS}"}, ("transfers.sh", *names)
    lines = [f"_kl_{name}={quote(str(value))}" for name, value in {**shared, **settings}.items()]
    sources = (shell_source(__name__, name) for name in ("process.sh", *names))
    return [shell, "-c", escape("\n".join([*lines, *sources])), shell]
