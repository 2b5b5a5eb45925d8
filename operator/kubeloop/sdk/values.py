"""What the client returns. Later releases may add fields, so build none of these yourself."""

from dataclasses import dataclass
from typing import Any

from kubeloop.sdk.errors import ItemFailed


@dataclass(frozen=True, slots=True)
class Result:
    """One item that has succeeded or failed. A failed item has an `error`, and its `output` is None."""

    index: int
    item: Any
    output: Any
    error: ItemFailed | None
    attempts: int


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a run is. The counts are of the items of its loops, as far as those have begun."""

    phase: str
    message: str  # Why it waits, or what failed.
    warnings: tuple[str, ...]
    total: int
    succeeded: int
    failed: int
    done: bool  # Nothing more will happen unless someone acts.


@dataclass(frozen=True, slots=True)
class OpenWait:
    """A step that waits for an answer."""

    id: str
    step: str
    kind: str  # The wait's `for`.
    prompt: str
    data: Any
