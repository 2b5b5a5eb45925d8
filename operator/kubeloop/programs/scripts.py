"""Finds the interpreter of a `script`, in the same way for a pod and for `--local`."""


def interpreter_of(script: str) -> tuple[str, str] | None:
    """The program and the one optional argument of a `#!` line, split as Linux splits it."""
    words = script.partition("\n")[0][2:].strip().split(None, 1) if script.startswith("#!") else []
    return (words[0], "".join(words[1:])) if words else None
