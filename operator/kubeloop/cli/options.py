"""What all commands share: the connection options, name completion, and turning errors into exit codes."""

import asyncio
import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from kubeloop.cli.connection import ConnectionOptions
from kubeloop.cli.output.terminal import FAILED, INTERRUPTED, INVALID, UNREACHABLE, warn
from kubeloop.engine.state.values import DamagedState
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import TransientError
from kubeloop.reconcile.state_codec import NewerFormat

Namespace = Annotated[str | None, typer.Option("--namespace", "-n", help="By default, the context's.")]
Context = Annotated[str | None, typer.Option(help="The kubeconfig context to use.")]
Kubeconfig = Annotated[str | None, typer.Option(help="The kubeconfig file to use.")]
Local = Annotated[bool, typer.Option("--local", help="This machine, with no cluster.")]

_CONNECTION_OPTIONS = {"namespace": Namespace, "context": Context, "kubeconfig": Kubeconfig, "local": Local}
_COMPLETION_SECONDS = 5.0


def as_command(function: Callable[..., Any]) -> Callable[..., None]:
    """Adapts a function for typer. The function may be async, and may return an exit code.

    If it has a parameter named `connection`, typer sees the four connection options in its place, and the function
    receives them as one ConnectionOptions.
    """
    parameters = dict(inspect.signature(function).parameters)
    has_connection = parameters.pop("connection", None) is not None

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        if has_connection:
            arguments["connection"] = ConnectionOptions(**{name: arguments.pop(name) for name in _CONNECTION_OPTIONS})
        raise typer.Exit(exit_code_of(lambda: function(**arguments)))

    for name, annotation in _CONNECTION_OPTIONS.items() if has_connection else ():
        kind, default = inspect.Parameter.KEYWORD_ONLY, getattr(ConnectionOptions, name)
        parameters[name] = inspect.Parameter(name, kind, default=default, annotation=annotation)
    vars(command)["__signature__"] = inspect.Signature(list(parameters.values()))
    command.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return command


def exit_code_of(work: Callable[[], Any]) -> int:
    """Runs `work`, which may be async. An expected error is printed as a short message, with no traceback."""
    try:
        result = work()
        return (asyncio.run(result) if inspect.iscoroutine(result) else result) or 0
    except InputError as error:
        for message in getattr(error, "messages", [str(error)]):
            warn(message, "error")
        return INVALID
    except DamagedState as error:
        advice = ". The run is left as it is: upgrade kubeloop" if isinstance(error, NewerFormat) else ""
        warn(f"cannot read the run: {error}{advice}", "error")
        return FAILED
    except BrokenPipeError:  # The reader of stdout has gone, as in `kubeloop logs | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (TransientError, OSError) as error:
        warn(str(error), "error")
        return UNREACHABLE
    except KeyboardInterrupt:
        return INTERRUPTED


def complete_name(context: typer.Context, incomplete: str) -> list[str]:
    """Shell completion for a Workflow's name. It offers nothing if the Workflows cannot be listed."""

    async def names() -> list[str]:
        connection = ConnectionOptions(**{name: context.params[name] for name in _CONNECTION_OPTIONS})
        # The timeout starts after the login, because a credential plugin can take seconds by itself.
        async with connection.client() as client, asyncio.timeout(_COMPLETION_SECONDS):
            return [workflow["metadata"]["name"] for workflow in await client.workflows(everywhere=False)]

    try:
        return [name for name in asyncio.run(names()) if name.startswith(incomplete)]
    except (TransientError, InputError, DamagedState, OSError):
        return []


def with_command_first(words: list[str]) -> list[str]:
    """Moves the command before any connection options, because kubectl users write `kubectl loop -n team list`."""
    at = 0
    while at < len(words) and (word := words[at]).startswith(
        ("-n", "--namespace", "--context", "--kubeconfig", "--local")
    ):
        at += 2 if word in ("-n", "--namespace", "--context", "--kubeconfig") else 1
    return [words[at], *words[:at], *words[at + 1 :]] if at < len(words) else words
