"""Values too large for the state go into pages: immutable, compressed, and named by their content.

This is only the memory. Reading a page that is not here raises Need, and the caller writes out `unsaved`.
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

INLINE_BYTES = 1024
_CACHE_BYTES = 2 * MIB  # as text; what the latest pass used stays whatever its size


class DamagedState(Exception):
    """What was stored cannot be read. The run stays as it is, since going on would mean guessing."""


@dataclass
class _Entry:
    text: str
    last_decision: int
    parsed: dict[Callable[[str], Any], Any] = field(default_factory=dict)


def page_name(prefix: str, content: bytes) -> str:
    return f"{prefix}-{hashlib.sha256(content).hexdigest()[:20]}"


def unpack(name: str, blob: bytes) -> bytes:
    try:
        content = zlib.decompress(blob)
    except zlib.error:
        content = b""
    if page_name(name.rpartition("-")[0], content) != name:
        raise DamagedState(f"page {name} is damaged")
    return content


class ValueStore:
    def __init__(self) -> None:
        self.unsaved: dict[str, bytes] = {}
        self.saved: set[str] = set()
        self._cache: OrderedDict[ValueRef, _Entry] = OrderedDict()
        self._size = 0
        self._decision = 0

    def put(self, text: str, run: int, inline: int = INLINE_BYTES) -> ValueRef:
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
        """The value. It is shared, so the caller must not change it."""
        return self.parsed(ref, json.loads)

    def parsed(self, ref: ValueRef, parse: Callable[[str], T]) -> T:
        self.require([ref])
        entry = self._cache[ref]
        if parse not in entry.parsed:
            entry.parsed[parse] = parse(entry.text)
        value: T = entry.parsed[parse]
        return value

    def require(self, wanted: Iterable[ValueRef]) -> None:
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
