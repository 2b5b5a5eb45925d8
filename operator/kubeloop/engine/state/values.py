"""Holds the values that are too large for the state, in pages that are compressed and named by their content.

This module does no I/O. Reading a page that is not in memory raises FetchRequired, and the caller passes that page to
`supply`. The caller also writes the pages in `unsaved`.
"""

import hashlib
import json
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from kubeloop.engine.facts import FetchRequired
from kubeloop.engine.state.model import ValueRef
from kubeloop.formats.json_codec import dumps
from kubeloop.limits import MIB

T = TypeVar("T")

INLINE_BYTES = 1024  # By default, a value up to this size stays in the state and gets no page.
_CACHE_BYTES = 2 * MIB  # Measured as JSON text. Values that the latest decision used stay, whatever their size.


class DamagedState(Exception):
    """The stored state or a page cannot be read. The run is left as it is, because going on would mean guessing."""


@dataclass
class _Entry:
    text: str
    last_decision: int  # The number of the decision that last used this value.
    parsed: dict[Callable[[str], Any], Any] = field(default_factory=dict)  # By the function that parsed it.


def page_name(prefix: str, content: bytes) -> str:
    return f"{prefix}-{hashlib.sha256(content).hexdigest()[:20]}"


def unpack(name: str, blob: bytes) -> bytes:
    """Decompresses a page, and checks its content against its name."""
    try:
        content = zlib.decompress(blob)
    except zlib.error:
        content = b""
    if page_name(name.rpartition("-")[0], content) != name:
        raise DamagedState(f"page {name} is damaged")
    return content


class ValueStore:
    """One Workflow's cache of values, and its new pages that have yet to be written."""

    def __init__(self) -> None:
        self.unsaved: dict[str, bytes] = {}  # The compressed pages to write, by name.
        self.saved: set[str] = set()
        self._cache: OrderedDict[ValueRef, _Entry] = OrderedDict()
        self._size = 0
        self._decision = 0

    def put(self, text: str, run: int, inline: int = INLINE_BYTES) -> ValueRef:
        """Returns a reference to this JSON text. Text that is longer than `inline` goes into a page."""
        if len(text) <= inline:
            return text
        content = text.encode()
        name = page_name(f"r{run}", content)
        if name not in self.saved and name not in self.unsaved:
            self.unsaved[name] = zlib.compress(content, 4)
        if f"@{name}" not in self._cache:
            self._add_to_cache(f"@{name}", text, last_decision=-1)
        return f"@{name}"

    def store(self, value: Any, run: int, inline: int = INLINE_BYTES) -> ValueRef:
        return self.put(dumps(value), run, inline)

    def load(self, ref: ValueRef) -> Any:
        """Returns the value. The cache shares it between callers, so it must not be changed."""
        return self.parsed(ref, json.loads)

    def parsed(self, ref: ValueRef, parse: Callable[[str], T]) -> T:
        """Returns `parse` of the value's text. The result is cached for each function."""
        self.require([ref])
        entry = self._cache[ref]
        if parse not in entry.parsed:
            entry.parsed[parse] = parse(entry.text)
        value: T = entry.parsed[parse]
        return value

    def require(self, wanted: Iterable[ValueRef]) -> None:
        """Puts these values in the cache, or raises one FetchRequired for all the pages that are not in memory."""
        absent = []
        for ref in wanted:
            if entry := self._cache.get(ref):
                entry.last_decision = self._decision
                self._cache.move_to_end(ref)
            elif not ref.startswith("@"):
                self._add_to_cache(ref, ref, self._decision)
            elif ref[1:] in self.unsaved:
                self.supply(ref[1:], self.unsaved[ref[1:]])
            else:
                absent.append(ref[1:])
        if absent:
            raise FetchRequired(pages=absent)

    def supply(self, name: str, blob: bytes) -> None:
        self._add_to_cache(f"@{name}", unpack(name, blob).decode(), self._decision)

    def trim_cache(self, keep_bytes: int = _CACHE_BYTES) -> None:
        """Ends a decision. If the cache is too large, evicts the oldest values that the decision did not use."""
        if self._size > keep_bytes:
            for ref in [ref for ref, entry in self._cache.items() if entry.last_decision != self._decision]:
                self._size -= len(self._cache.pop(ref).text) + 200
                if self._size <= keep_bytes // 2:
                    break
        self._decision += 1

    def _add_to_cache(self, ref: ValueRef, text: str, last_decision: int) -> None:
        if ref not in self._cache:
            self._cache[ref] = _Entry(text, last_decision)
            self._size += len(text) + 200
