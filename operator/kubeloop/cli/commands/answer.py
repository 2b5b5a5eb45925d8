"""The `approve`, `reject` and `answer` commands, and the prompt that `run` shows for a wait on a terminal."""

import asyncio
import os
import re
import sys
from dataclasses import dataclass
from typing import Any

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import indented, say, table, warn
from kubeloop.client import control
from kubeloop.client.interface import WorkflowClient
from kubeloop.errors import InputError
from kubeloop.formats import json_codec
from kubeloop.formats.display import printable
from kubeloop.formats.lists import read_data
from kubeloop.formats.text import read_file
from kubeloop.reconcile.backend import Object

_WAIT_ID = re.compile(r"-[0-9a-f]{10}\Z")
_WAITS_SHOWN = 20
_NEEDS_DATA = ("tool-input", "local-execution")


@dataclass(frozen=True)
class WaitSelector:
    """The options that say which wait to answer. `id` may also be a step's path."""

    id: str | None
    key: str | None
    latest: bool
    early: bool


async def send_answer(
    connection: ConnectionOptions, name: str, selector: WaitSelector, reject: bool, data: str | None, comment: str
) -> None:
    if sum(map(bool, (selector.id, selector.key, selector.latest))) > 1:
        raise InputError("give one of an id, --key and --latest")
    if selector.early and not selector.key:
        raise InputError("--early needs --key, since an id exists only once its wait is open")
    value = None if data is None else _read_data(data)
    async with connection.client() as client:
        workflow = await control.workflow_named(client, name)
        wait = (
            {"key": selector.key}
            if selector.early
            else {"id": await wait_id_for(client, connection, workflow, selector)}
        )
        verdict = await control.answer(client, workflow, wait, reject=reject, data=value, comment=comment)
    if verdict["phase"] == "Refused":
        raise InputError(f"the answer is refused: {verdict['message']}")
    say(verdict["message"])


def _read_data(text: str) -> Any:
    try:
        return read_data(read_file(text[1:]), text[1:]).value if text.startswith("@") else json_codec.loads(text)
    except InputError as error:
        raise InputError(f"""--data: {error}. Write JSON, such as '{{"replicas": 3}}' or '"text"'""") from None


async def wait_id_for(
    client: WorkflowClient, connection: ConnectionOptions, workflow: Object, selector: WaitSelector
) -> str:
    """The id of the wait that the selector names. Raises InputError if it names none, or is ambiguous."""
    name = workflow["metadata"]["name"]
    if selector.id and _WAIT_ID.search(selector.id):
        return selector.id
    waits = await control.open_waits(client, workflow)
    for field, given in (("step", selector.id), ("key", selector.key)):
        if given and not (waits := [wait for wait in waits if wait.get(field) == given]):
            # Keeping an answer needs --early. Otherwise an approval sent twice would release the next run.
            advice = ". To keep the answer until one opens, in this run or a later one, add --early" * (field == "key")
            listing = connection.command("status", name, "--interruptions")
            raise InputError(f"no open wait has the {field} {given}: `{listing}` lists them{advice}")
    if not waits:
        raise InputError(f"nothing waits for an answer in {name}, which is {workflow['status'].get('phase', 'new')}")
    if len(waits) > 1 and not selector.latest:
        rows = table(
            [[wait["id"], wait["step"], wait.get("prompt", "").split("\n")[0]] for wait in waits[:_WAITS_SHOWN]]
        )
        more = f"\nAll of them: {connection.command('status', name, '--interruptions')}" * (len(waits) > _WAITS_SHOWN)
        raise InputError(f"{len(waits):,} waits are open: give one's id, or --latest for the newest\n{rows}{more}")
    return str(waits[-1]["id"])


def _describe_wait(wait: Object) -> str:
    lines = [f"{wait['step']} waits for {wait['for']}" + (f": {wait['prompt']}" if "prompt" in wait else "")]
    lines += [
        indented(f"{field}: {json_codec.dumps(wait[field])}")
        for field in ("data", "editable", "schema")
        if field in wait
    ]
    return "\n".join(lines)


def how_to_answer(connection: ConnectionOptions, name: str, wait: Object) -> str:
    """A description of the wait, followed by the commands that answer it and reject it."""
    words = (
        ["approve", name, wait["id"]] if wait["for"] == "approval" else ["answer", name, wait["id"], "--data", "JSON"]
    )
    return f"{_describe_wait(wait)}\n  {connection.command(*words)}\n  {connection.command('reject', name, wait['id'])}"


async def prompt_for_answer(
    client: WorkflowClient, connection: ConnectionOptions, workflow: Object, wait: Object
) -> None:
    """Prompts on the terminal until the wait is answered, here or elsewhere, or the user postpones it."""
    name = workflow["metadata"]["name"]
    choices = "JSON data" if wait["for"] in _NEEDS_DATA else "y" if wait["for"] == "approval" else "y, JSON data"
    say(_describe_wait(wait))
    while True:
        print(printable(f"Type {choices}, n to reject, or Enter to answer later: "), end="", flush=True)
        if (line := await _read_line_while_open(client, name, wait["id"])) is None:
            say("\nIt is no longer open.")
            return
        if not line:
            say(how_to_answer(connection, name, wait))
            return
        try:
            reject = line.lower() in ("n", "no")
            data = None if reject or line.lower() in ("y", "yes") else json_codec.loads(line)
        except InputError as error:
            warn(f"that is not JSON: {error}", "error")
            continue
        verdict = await control.answer(client, workflow, {"id": wait["id"]}, reject=reject, data=data, comment="")
        say(verdict["message"])
        if verdict["phase"] != "Refused":
            return


async def _read_line_while_open(client: WorkflowClient, name: str, wait_id: str) -> str | None:
    """Reads a line from stdin, or returns None if the wait closes first.

    It must not block the event loop, because with --local this process also runs the other steps.
    """
    loop, typed = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(sys.stdin, typed.set)
    try:
        while not typed.is_set():
            try:
                async with asyncio.timeout(1):
                    await typed.wait()
            except TimeoutError:
                reader = await control.reader_of(client, await control.workflow_named(client, name))
                if all(question.id != wait_id for question in reader.questions()):
                    return None
    finally:
        loop.remove_reader(sys.stdin)
    return os.read(sys.stdin.fileno(), 1 << 16).decode(errors="replace").strip()
