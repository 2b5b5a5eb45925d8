"""The worker that runs a function for kubeloop.map. It needs only Python 3.9, and travels beside function.py."""

from __future__ import annotations
import __future__

import json
import linecache
import math
import os
import re
import sys
import traceback
import types
from typing import Any

ENTRY = "kubeloop_function"
ORIGIN = re.compile(r"^# kubeloop: from (.*), line ([0-9]+)\n", re.MULTILINE)
_ERROR_CHARACTERS = 1900  # The operator keeps 2,000, with the item's path.
_HEADING = "Traceback (most recent call last):\n"
_SURROGATE = re.compile("[\ud800-\udfff]")


def why_not_json(value: Any, path: str, depth: int = 0) -> str | None:
    """The json module would turn the key 1 into "1" and write NaN, so its own errors are not enough."""
    if value is None or isinstance(value, int):
        return None
    if isinstance(value, str):
        return None if value.isascii() or not _SURROGATE.search(value) else f"{path} is text that is not valid Unicode"
    if isinstance(value, float):
        return None if math.isfinite(value) else f"{path} is {value}"
    if not isinstance(value, (list, tuple, dict)):
        advice = " (its .tolist() gives a plain value)" if hasattr(value, "tolist") else ""
        return f"{path} has the type {name_of(type(value))}{advice}"
    if depth >= 90:
        return f"{path[:40]}... nests too deeply, or holds itself"
    for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(value, dict) and (not isinstance(key, str) or why_not_json(key, "")):
            return f"{path} has the key {key!r}, and a key must be text"
        if why := why_not_json(entry, f"{path}[{key!r}]", depth + 1):
            return why
    return None


def name_of(kind: type) -> str:
    return kind.__qualname__ if kind.__module__ in ("builtins", "__main__") else f"{kind.__module__}.{kind.__name__}"


def load(path: str) -> Any:
    """Runs function.py. Each definition keeps the file and the lines that it had, for tracebacks."""
    with open(path, encoding="utf-8") as source:
        pieces = ["function.py", "1", *ORIGIN.split(source.read())]
    module = sys.modules["__main__"] = types.ModuleType("__main__")
    for file, line, text in zip(pieces[::3], map(int, pieces[1::3]), pieces[2::3]):
        lines: list[str] = [*linecache.cache.get(file, (0, None, [], file))[2]]  # type: ignore[misc]
        own = text.rstrip().split("\n")
        lines += ["\n"] * (line - len(lines))
        lines[line - 1 : line - 1 + len(own)] = [f"{each}\n" for each in own]
        linecache.cache[file] = (0, None, lines, file)
        exec(compile("\n" * (line - 1) + text, file, "exec", __future__.annotations.compiler_flag), vars(module))
    return vars(module)[ENTRY]


def describe(error: BaseException) -> str:
    """The exception's type and message, and then its traceback. The log gets all of it, however long."""
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals is globals():
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames))
    print(text, end="", file=sys.stderr)
    message = str(error)
    head = f"{name_of(type(error))}: {_shortened(message, 500)}\n{_HEADING}"
    if len(message) > 500:
        text = text.replace(message, "...")
    return _SURROGATE.sub("?", head + _shortened(text.removeprefix(_HEADING).rstrip(), _ERROR_CHARACTERS - len(head)))


def _shortened(text: str, length: int) -> str:
    cut = "\n[cut here: the log has all of it]\n"
    return text if len(text) <= length else text[: length // 3] + cut + text[len(cut) - length * 2 // 3 :]


def serve() -> None:
    # The items move to another descriptor, so that a program which the function starts cannot swallow them.
    tasks = os.fdopen(os.dup(0), encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.path[:1] = [*sys.argv[1:], ""]
    try:
        function = load(os.path.join(os.environ["KUBELOOP_FILES"], "function.py"))
    except Exception as error:
        describe(error)
        sys.exit(1)
    loop = None
    with open(os.environ["KUBELOOP_REPLIES"], "w", buffering=1) as replies:
        for task in map(json.loads, tasks):
            try:
                output = function(task["item"])
                if isinstance(output, types.CoroutineType):
                    loop = loop or __import__("asyncio").new_event_loop()
                    output = loop.run_until_complete(output)
                if why := why_not_json(output, "result"):
                    raise TypeError(f"a result must be a JSON value, and {why}")
                reply = json.dumps({"index": task["index"], "output": output})
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # SystemExit and asyncio's CancelledError are no Exception.
                reply = json.dumps({"index": task["index"], "error": describe(error)})
            replies.write(reply + "\n")


if __name__ == "__main__":
    this_module = sys.modules["__main__"]  # `load` replaces it there.
    serve()
