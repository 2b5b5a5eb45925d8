"""Reads the #! line of a user's script, and the text of kubeloop's own shell files."""

from functools import cache
from importlib.resources import files


def interpreter_of(script: str) -> tuple[str, str] | None:
    """The program and the one optional argument of a `#!` line, split as Linux splits it."""
    words = script.partition("\n")[0][2:].strip().split(None, 1) if script.startswith("#!") else []
    return (words[0], "".join(words[1:])) if words else None


@cache
def shell_source(package: str, name: str) -> str:
    """A shell file without its comments and indentation, because the text is stored in every Job and Pod."""
    lines = (line.partition(" # ")[0].strip() for line in files(package).joinpath(name).read_text().splitlines())
    return "\n".join(line for line in lines if line and not line.startswith("#"))
