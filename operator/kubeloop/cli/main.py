"""The entry point. It declares the commands, with their options and their help.

Each command imports its implementation only when it runs, so that the program starts quickly.
"""

import atexit
import gc
import io
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from kubeloop.cli.commands.operator import operator
from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.options import as_command, complete_name, with_command_first
from kubeloop.cli.output.terminal import say

if TYPE_CHECKING:
    from kubeloop.cli.input.parameters import ParameterOptions

# The engine evaluates nodes recursively. The limits allow 10 nested templates of 20 nested steps each, which takes
# thousands of frames.
RECURSION_LIMIT = 20_000

app = typer.Typer(
    help="Run a loop on Kubernetes, or on this machine: parallel batches that checkpoint and resume.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)

Name = Annotated[str, Argument(metavar="NAME", help="The Workflow's name.", autocompletion=complete_name)]
NameOfEither = Annotated[
    str,
    Argument(
        metavar="NAME", help="A Workflow's name, or cronloop/NAME for a CronWorkflow.", autocompletion=complete_name
    ),
]
Step = Annotated[str | None, Argument(metavar="STEP", help="A step's name, or a dotted path such as deploy.ship.")]
Files = Annotated[list[Path], Argument(metavar="FILE", help="Manifests, folders of them, or - for stdin.")]
Params = Annotated[list[str] | None, Option("--param", "-p", metavar="NAME=VALUE", help="Sets one of `params`.")]
ParamFiles = Annotated[
    list[str] | None, Option(metavar="NAME=PATH", help="Sets one from a JSON, JSONL, YAML, CSV or text file.")
]
ParamFileOptions = Annotated[
    list[str] | None,
    Option(
        metavar="NAME.SETTING=VALUE",
        help="How that file is read: format, delimiter, header, columns, quotes, skipRows or comment.",
    ),
]
Steps = Annotated[
    list[str] | None,
    Option("--step", metavar="STEP", help="Run this step again though it succeeded, and those that depend on it."),
]
WaitId = Annotated[
    str | None, Argument(metavar="ID", help="A wait's id, or its step. May be left out when only one wait is open.")
]


def command(*examples: str, name: str | None = None) -> Callable[[Callable[..., Any]], object]:
    """A decorator that registers a command, and ends its help with these examples."""
    # The \b tells Click not to rewrap the paragraph.
    epilog = "\n  ".join(["\b\nExamples:", *(f"kubeloop {example}" for example in examples)])
    return lambda function: app.command(name, epilog=epilog)(as_command(function))


def _parameters(*options: list[str] | None) -> "ParameterOptions":
    from kubeloop.cli.input.parameters import ParameterOptions

    values, files, file_settings = (option or [] for option in options)
    return ParameterOptions(values, files, file_settings)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"kubeloop {version('kubeloop')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@command(
    "run build.yaml --local",
    "run deploy.yaml -p env=staging --param-file hosts=hosts.csv",
    "run --template ping -p host=example.com",
    "run cronloop/nightly",
)
def run(
    connection: ConnectionOptions,
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="Manifests, folders of them, - for stdin, or cronloop/NAME to start one now."),
    ] = None,
    param: Params = None,
    param_file: ParamFiles = None,
    param_file_option: ParamFileOptions = None,
    template: Annotated[
        str | None,
        Option(metavar="NAME", help="Run this WorkflowTemplate, from the files or the cluster, in a new Workflow."),
    ] = None,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="The Workflow's name, in place of the manifest's or a generated one."),
    ] = None,
    detach: Annotated[bool, Option("--detach", "-d", help="Start it, and return at once.")] = False,
    retry: Annotated[bool, Option("--retry", help="Resume a failed run, and keep what succeeded.")] = False,
    step: Steps = None,
    restart: Annotated[bool, Option("--restart", help="Start a new run.")] = False,
    workspace: Annotated[Path | None, Option(help="With --local: the workspace, by default this folder.")] = None,
) -> int:
    """Apply a Workflow and follow it. Exits 0 if it succeeds, 1 if it fails, and 2 for invalid input."""
    from kubeloop.cli.commands.run import RunOptions, run

    parameters = _parameters(param, param_file, param_file_option)
    return run(
        connection, RunOptions(files or [], parameters, template, name, detach, retry, step or [], restart, workspace)
    )


@command("validate workflows/")
def validate(
    connection: ConnectionOptions,
    files: Files,
    param: Params = None,
    param_file: ParamFiles = None,
    param_file_option: ParamFileOptions = None,
) -> None:
    """Check manifests, with no cluster."""
    from kubeloop.cli.input.files import validate

    validate(files, _parameters(param, param_file, param_file_option), local=connection.local)


@command("plan build.yaml", "plan build.yaml -o mermaid", "plan cronloop/nightly")
def plan(
    connection: ConnectionOptions,
    files: Files,
    param: Params = None,
    param_file: ParamFiles = None,
    param_file_option: ParamFileOptions = None,
    output: Annotated[Literal["text", "mermaid"], Option("--output", "-o")] = "text",
) -> None:
    """Show the graph, the batches and a schedule's next five times. Files need no cluster."""
    from kubeloop.cli.commands.plan import show_plan
    from kubeloop.cli.input.files import read_for_new_run
    from kubeloop.cli.input.stored import stored_cron_workflow

    cron, parameters = stored_cron_workflow(connection, files), _parameters(param, param_file, param_file_option)
    show_plan(read_for_new_run([] if cron else files, parameters, local=True, cron=cron), output)


@command("backfill nightly --from 2027-01-01 --to 2027-01-14 --max-concurrent 3")
async def backfill(
    connection: ConnectionOptions,
    name: Annotated[str, Argument(metavar="NAME", help="The CronWorkflow's name.")],
    start: Annotated[
        str, Option("--from", metavar="TIME", help="A date or a time, by default in the schedule's zone.")
    ],
    end: Annotated[
        str | None, Option("--to", metavar="TIME", help="It is included, and a date is its whole day. By default, now.")
    ] = None,
    max_concurrent: Annotated[int, Option(min=1, help="How many Workflows may be active at once.")] = 1,
    includes_succeeded: Annotated[bool, Option("--all", help="Also run the times that have succeeded.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only list the times that would run.")] = False,
) -> int:
    """Run a CronWorkflow's past times that have no success. Exits 1 if any does not succeed."""
    from kubeloop.cli.commands.backfill import BackfillOptions, backfill

    return await backfill(connection, name, BackfillOptions(start, end, max_concurrent, includes_succeeded, dry_run))


@command("list -A", "list cronloops -o json", name="list")
async def list_workflows(
    connection: ConnectionOptions,
    kind: Annotated[
        str | None, Argument(metavar="KIND", help="workflows or cronloops. By default both, or in JSON only Workflows.")
    ] = None,
    everywhere: Annotated[bool, Option("--all-namespaces", "-A")] = False,
    output: Annotated[Literal["text", "json"], Option("--output", "-o")] = "text",
) -> None:
    """List Workflows and CronWorkflows."""
    from kubeloop.cli.commands.status import show_list

    await show_list(connection, kind, everywhere, output)


@command("status build --watch", "status rollout --interruptions -o json")
async def status(
    connection: ConnectionOptions,
    name: NameOfEither,
    watch: Annotated[bool, Option("--watch", "-w", help="Follow it to its end, and exit as it does.")] = False,
    interruptions: Annotated[bool, Option("--interruptions", help="Show every open wait, in full.")] = False,
    output: Annotated[Literal["text", "json"], Option("--output", "-o")] = "text",
) -> int:
    """Show how far a run is, what it waits for and what failed."""
    from kubeloop.cli.commands.status import show_status

    return await show_status(connection, name, watch, interruptions, output)


@command("results build tasks -o csv", "results build tasks --failed -o jsonl")
async def results(
    connection: ConnectionOptions,
    name: Name,
    step: Step = None,
    failed: Annotated[bool, Option("--failed", help="Only the items that failed.")] = False,
    output: Annotated[Literal["json", "jsonl", "csv"], Option("--output", "-o")] = "json",
) -> None:
    """Print results. With a loop: its items; with another step: its state; with none: the run's outputs."""
    from kubeloop.cli.commands.results import show_results

    await show_results(connection, name, step, failed, output)


@command("logs build tasks --item 4", "logs build --failed")
async def logs(
    connection: ConnectionOptions,
    name: Name,
    step: Step = None,
    item: Annotated[int | None, Option(min=0, help="Only the item with this index.")] = None,
    failed: Annotated[bool, Option("--failed", help="Only the attempts that failed, even if retried.")] = False,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on until the run ends.")] = False,
) -> None:
    """Print what the steps wrote."""
    from kubeloop.cli.commands.logs import show_logs
    from kubeloop.client.log_selection import Selection

    await show_logs(connection, name, Selection(step, item, failed), follow)


@command("download photos shrink", "download photos shrink --item 4 --to four")
async def download(
    connection: ConnectionOptions,
    name: Name,
    step: Annotated[str, Argument(metavar="STEP", help="A step's name, or a dotted path such as deploy.ship.")],
    item: Annotated[int | None, Option(min=0, help="Only the item with this index.")] = None,
    to: Annotated[Path | None, Option(metavar="FOLDER", help="An empty or new folder. By default NAME-STEP.")] = None,
    endpoint: Annotated[str | None, Option(metavar="URL", help="In place of the Workflow's storage.endpoint.")] = None,
) -> None:
    """Fetch a step's artifacts, with your own rclone and credentials."""
    from kubeloop.cli.commands.download import DownloadOptions, download

    await download(connection, name, step, DownloadOptions(item, to or Path(f"{name}-{step}"), endpoint))


def _add_answer_command(verb: str, description: str, *examples: str) -> None:
    async def answer(
        connection: ConnectionOptions,
        name: Name,
        wait_id: WaitId = None,
        data: Annotated[str | None, Option(metavar="JSON", help="The answer's data, or @FILE to read it.")] = None,
        latest: Annotated[bool, Option("--latest", help="Take the newest open wait.")] = False,
        key: Annotated[str | None, Option(help="Take the wait with this key.")] = None,
        early: Annotated[bool, Option("--early", help="With --key: keep it for the next such wait.")] = False,
        comment: Annotated[str, Option("--comment", "-m", help="Why.")] = "",
    ) -> None:
        from kubeloop.cli.commands.answer import WaitSelector, send_answer

        await send_answer(connection, name, WaitSelector(wait_id, key, latest, early), verb == "reject", data, comment)

    answer.__doc__ = description
    command(*examples, name=verb)(answer)


def _add_control_command(verb: str, description: str) -> None:
    async def control(connection: ConnectionOptions, name: Name) -> None:
        from kubeloop.cli.commands.control import control_workflow

        await control_workflow(connection, name, verb, [])

    control.__doc__, examples = description, [f"{verb} build"]
    if verb in ("suspend", "resume"):
        control.__annotations__["name"] = NameOfEither
        examples.append(f"{verb} cronloop/nightly")
    command(*examples, name=verb)(control)


@command("retry build", "retry release --step build")
async def retry(connection: ConnectionOptions, name: Name, step: Steps = None) -> None:
    """Run again what failed, and keep what succeeded."""
    from kubeloop.cli.commands.control import control_workflow

    await control_workflow(connection, name, "retry", step or [])


_add_answer_command("approve", "Let a waiting step go on.", "approve rollout")
_add_answer_command("reject", "Fail a waiting step, without running it.", "reject rollout -m 'not on a Friday'")
_add_answer_command("answer", "Give a waiting step its data.", """answer rollout --latest --data '{"replicas": 3}'""")
_add_control_command("suspend", "Let what is running finish, and start nothing.")
_add_control_command("resume", "Go on after a suspend.")
_add_control_command("cancel", "Stop the run. Its `finally` steps run, unless you cancel again.")
_add_control_command("restart", "Start a new run, cancelling the current one.")
command("operator --namespace team-a --namespace team-b")(operator)


@command("ui", "ui --local --port 8700")
async def ui(
    connection: ConnectionOptions,
    port: Annotated[int, Option(min=0, max=65535, help="By default, any free one.")] = 0,
    open_browser: Annotated[bool, Option("--open/--no-open", help="Open the link in a browser.")] = True,
) -> None:
    """Serve a dashboard on loopback, with your own credentials."""
    from kubeloop.cli.commands.ui import serve_dashboard

    await serve_dashboard(connection, port, open_browser)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Under the C locale, stdout would accept only ASCII.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.setrecursionlimit(RECURSION_LIMIT)
    # A short command would otherwise spend over a third of its time on garbage collection, during imports and at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    app(with_command_first(sys.argv[1:]))


def complete_for_kubectl() -> None:
    """The entry point of `kubectl_complete-loop`, which kubectl runs to complete the plugin's arguments.

    kubectl passes the words after `kubectl loop`, and reads one choice from each line. typer's completion for bash
    prints that format.
    """
    *typed, unfinished = sys.argv[1:] or [""]
    words = ["kubeloop", *with_command_first(typed), unfinished]
    os.environ.update(_KUBELOOP_COMPLETE="complete_bash", COMP_WORDS=shlex.join(words), COMP_CWORD=str(len(words) - 1))
    app(prog_name="kubeloop")
