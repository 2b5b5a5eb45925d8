"""Names a place in a run, and ties an error to it. No other module builds or takes apart these strings.

Jobs and open waits from earlier releases are found again by their addresses, so `id` and `key` must never change form.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

_MAX_ERROR = 2000
_INDEX = re.compile(r"\[[0-9]+\]")


class Address(msgspec.Struct, frozen=True):
    """Where a node is. The examples are for the second attempt at item 3 of the step `each`, in run 1."""

    id: str  # 1.0/each/[3]/#2. It is unique to one attempt in one resume, and the Job's name is a hash of it.
    key: str = ""  # /each/0[3]. It is the same in every attempt and resume, and KUBELOOP_KEY is a hash of it.
    path: str = ""  # each[3]. This is the form that people see.

    @staticmethod
    def of_run(number: int, resume_count: int) -> Address:
        return Address(f"{number}.{resume_count}")

    def step(self, name: str) -> Address:
        return self._child(name, name)

    def hook(self, name: str, prefix: str = "") -> Address:
        """For `finally`, `afterBatch` and `outputs`. The `!` sets them apart from a step with the same name."""
        return self._child(f"!{prefix}{name}", name)

    def attempt(self, number: int) -> Address:
        return replace(self, id=f"{self.id}/#{number}")

    def item(self, index: int, list_version: int) -> Address:
        return Address(f"{self.id}/[{index}]", f"{self.key}/{list_version}[{index}]", item_path(self.path, index))

    def after_batch(self, first: int, last: int, list_version: int) -> Address:
        """The afterBatch steps of the batch with these items. All batches share one path."""
        hook = self.hook("afterBatch")
        return Address(f"{self.id}/[{last}]/!afterBatch", f"{hook.key}/{list_version}[{first}]", hook.path)

    def pack_job(self, first: int, number: int, item: Address) -> Address:
        """A Job of the pack that starts at index `first`. It borrows the key and the path of the item that it is at."""
        return replace(item, id=f"{self.id}/pack{first}.{number}")

    def listing(self, source: int, part: int) -> Address:
        """A Job that reads one part of one of a loop's sources from object storage."""
        return replace(self, id=f"{self.id}/!listing{source}.{part}")

    def split_last_index(self) -> tuple[str, int | None]:
        """For a[2].b[5].c, gives a.2.b.c and 5. So the items of the innermost loop share the first part."""
        last = [*_INDEX.finditer(self.path)][-1:]
        path = self.path[: last[0].start()] + self.path[last[0].end() :] if last else self.path
        return path.replace("[", ".").replace("]", ""), int(last[0][0][1:-1]) if last else None

    def _child(self, part: str, name: str) -> Address:
        return Address(f"{self.id}/{part}", f"{self.key}/{part}", f"{self.path}.{name}" if self.path else name)


def item_path(loop: str, index: int) -> str:
    return f"{loop}[{index}]"


def without_indexes(path: str) -> str:
    """Turns deploy[2].ship into deploy.ship, which is the same for all items of a loop."""
    return _INDEX.sub("", path)


class PackPath(NamedTuple):
    """The path of a Job that runs a pack of items, such as deploy[0-99]."""

    loop: str
    first: int
    last: int

    def __str__(self) -> str:
        return f"{self.loop}[{self.first}-{self.last}]"

    @staticmethod
    def parse(text: str) -> PackPath:
        loop, _, span = text.removesuffix("]").rpartition("[")
        first, last = span.split("-")
        return PackPath(loop, int(first), int(last))


class LocatedMessage(NamedTuple):
    """A message with the path of the step that it is about. The state stores the two as one string, `PATH: TEXT`."""

    path: str
    text: str

    def __str__(self) -> str:
        both = f"{self.path}: {self.text}" if self.path else self.text
        return both if len(both) <= _MAX_ERROR else f"{both[:_MAX_ERROR]}... ({len(both) - _MAX_ERROR} more characters)"

    @staticmethod
    def parse(stored: str) -> LocatedMessage:
        """For the error of a step or an item, which always has a path. A path never holds a colon."""
        path, _, text = stored.partition(": ")
        return LocatedMessage(path, text)
