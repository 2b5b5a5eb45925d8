"""Runs users' CEL expressions and JSON Schemas in up to two long-lived child processes, with limits on memory and time.

Neither library bounds its own cost, and one user's expression must not stall the operator for everyone else.
"""

import atexit
import contextlib
import marshal
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from kubeloop.errors import InputError
from kubeloop.expressions.evaluator import Mismatches
from kubeloop.expressions.references import ROOTS
from kubeloop.limits import EXPRESSION_MEMORY_BYTES, EXPRESSION_SECONDS, MIB

_TRIES = 3
_OUT_OF_MEMORY = 3  # The child's exit code.


class TooCostly(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"it needs more than {EXPRESSION_SECONDS:g}s or {EXPRESSION_MEMORY_BYTES // MIB} MiB: "
            "do this work in a step"
        )


class _Sandbox:
    """One child process. It starts on the first request, and starts again if it has died."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self.lock = threading.RLock()
        atexit.register(self.close)

    def ask(self, *request: Any) -> Any:
        with self.lock:
            problem, value = self._reply_to(marshal.dumps(marshal.dumps(request)))
        if problem is not None:
            raise InputError(problem)
        return value

    def _reply_to(self, request: bytes) -> Any:
        """A request has no side effects, so it is sent again if the child died of anything but its own limits."""
        for _ in range(_TRIES):
            if self._child is None or self._child.poll() is not None:
                self.close()
                self._child = self._start()
            assert self._child.stdin and self._child.stdout
            try:
                self._child.stdin.write(request)
                self._child.stdin.flush()
                return marshal.loads(marshal.load(self._child.stdout))
            except (EOFError, OSError):
                code = self._child.wait()
                self.close()
            if code in (-signal.SIGPROF, _OUT_OF_MEMORY):
                raise TooCostly
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        raise InputError(
            f"the process that evaluates it {how}, {_TRIES} times in a row: "
            "if kubeloop is short of memory, give it more, or do this work in a step"
        )

    @staticmethod
    def _start() -> subprocess.Popen[bytes]:
        program = Path(__file__).with_name("sandbox_child.py")
        limits = [str(EXPRESSION_MEMORY_BYTES), str(EXPRESSION_SECONDS)]
        child = subprocess.Popen(
            [sys.executable, "-P", str(program), *limits, *ROOTS],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C must reach only the parent.
        )
        assert child.stdout
        if not child.stdout.read(1):
            raise RuntimeError("the process that evaluates expressions did not start: is cel-expr-python installed?")
        return child

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.kill()
            with contextlib.suppress(OSError), child:  # Leaving the block closes the pipes and reaps the child.
                pass


_primary, _spare = _Sandbox(), _Sandbox()


def _ask(*request: Any) -> Any:
    """Sends a request to the primary child, or to the spare child if a costly request is keeping the primary busy."""
    if not _primary.lock.acquire(timeout=0.1):
        return _spare.ask(*request)
    try:
        return _primary.ask(*request)
    finally:
        _primary.lock.release()


def check_expression(source: str) -> None:
    _ask("check", source)


def evaluate(
    sources: tuple[str, str], macros: list[tuple[str, str]], shared: dict[str, Any], per_item: list[dict[str, Any]]
) -> tuple[list[Any], str | None, Mismatches]:
    """Evaluates a rewritten expression once for each entry of `per_item`, which is added to the `shared` inputs.

    `sources` and `macros` come from rewriting.py. The child stops at the first error, or after a short time so that
    other callers are served. Returns the values so far, any error, and the comparisons of mismatched types.
    """
    values, problem, mismatches = _ask("evaluate", sources, macros, shared, per_item)
    return values, problem, mismatches


def matches(pattern: str, text: str) -> bool:
    """Whether the regular expression matches. This uses CEL, whose RE2 takes linear time on any pattern."""
    return bool(_ask("matches", pattern, text))


def check_schema(schema: dict[str, Any]) -> None:
    """Raises InputError if `schema` is not a valid JSON Schema."""
    _ask("check_schema", schema)


def check_against_schema(schema: dict[str, Any], data: Any) -> None:
    """Raises InputError if `data` does not conform to the schema."""
    _ask("check_against_schema", schema, data)
