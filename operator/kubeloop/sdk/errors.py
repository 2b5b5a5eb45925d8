"""The public exceptions, and the translation of the private ones into them."""

import contextlib
from collections.abc import Iterator
from typing import Any

from kubeloop.engine.state.values import DamagedState
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import TransientError

_TRACEBACK = "Traceback (most recent call last):\n"


class Error(Exception):
    """The base of kubeloop's exceptions. Each attribute is None where it does not apply."""

    __module__ = "kubeloop"

    def __init__(
        self,
        text: str,
        *,
        step: str | None = None,
        index: int | None = None,
        item: Any = None,
        reason: str | None = None,
    ) -> None:
        super().__init__(text)
        self.step, self.index, self.item, self.reason = step, index, item, reason


class InvalidInput(Error):
    """A manifest, a function, an item or a request cannot be used, and nothing has been changed."""

    __module__ = "kubeloop"


class NotFound(Error):
    """The Workflow does not exist, or has been deleted."""

    __module__ = "kubeloop"


class Unreachable(Error):
    """The cluster or the local state cannot be reached, or denies access. The run is not affected."""

    __module__ = "kubeloop"


class RunFailed(Error):
    """The run has failed, was cancelled, or cannot begin. The attributes describe its first failure."""

    __module__ = "kubeloop"


class ItemFailed(Error):
    """Why one item failed. If its function raised an exception, `type`, `message` and `traceback` describe that."""

    __module__ = "kubeloop"

    @property
    def type(self) -> str | None:
        return str(self).partition(f"\n{_TRACEBACK}")[0].partition(": ")[0] if self.traceback else None

    @property
    def message(self) -> str:
        return str(self).partition(f"\n{_TRACEBACK}")[0].partition(": ")[2] if self.traceback else str(self)

    @property
    def traceback(self) -> str | None:
        _, found, rest = str(self).partition(f"\n{_TRACEBACK}")
        return _TRACEBACK + rest if found and self.reason == "ErrorReply" else None


@contextlib.contextmanager
def translated(*, of_io: bool = True) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InvalidInput(str(error)) from None
    except DamagedState as error:
        raise Error(f"cannot read the run: {error}", reason="DamagedState") from None
    except (TransientError, OSError) as error:
        if not of_io:
            raise
        raise Unreachable(str(error)) from None
