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
    used_in: int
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
        self._pass = 0

    def put(self, text: str, run: int, inline: int = INLINE_BYTES) -> ValueRef:
        if len(text) <= inline:
            return text
        content = text.encode()
        name = page_name(f"r{run}", content)
        if name not in self.saved and name not in self.unsaved:
            self.unsaved[name] = zlib.compress(content, 4)
        if f"@{name}" not in self._cache:
            self._remember(f"@{name}", text, used_in=-1)
        return f"@{name}"

    def store(self, value: Any, run: int, inline: int = INLINE_BYTES) -> ValueRef:
        return self.put(dumps(value), run, inline)

    def load(self, stored: ValueRef) -> Any:
        """The value. It is shared, so the caller must not change it."""
        return self.parsed(stored, json.loads)

    def parsed(self, stored: ValueRef, parse: Callable[[str], T]) -> T:
        self.require([stored])
        entry = self._cache[stored]
        if parse not in entry.parsed:
            entry.parsed[parse] = parse(entry.text)
        value: T = entry.parsed[parse]
        return value

    def require(self, wanted: Iterable[ValueRef]) -> None:
        absent = []
        for stored in wanted:
            if entry := self._cache.get(stored):
                entry.used_in = self._pass
                self._cache.move_to_end(stored)
            elif not stored.startswith("@"):
                self._remember(stored, stored, self._pass)
            elif stored[1:] in self.unsaved:
                self.supply(stored[1:], self.unsaved[stored[1:]])
            else:
                absent.append(stored[1:])
        if absent:
            raise FetchRequired(pages=absent)

    def supply(self, name: str, blob: bytes) -> None:
        self._remember(f"@{name}", unpack(name, blob).decode(), self._pass)

    def trim_cache(self, keep_bytes: int = _CACHE_BYTES) -> None:
        if self._size > keep_bytes:
            for stored in [stored for stored, entry in self._cache.items() if entry.used_in != self._pass]:
                self._size -= len(self._cache.pop(stored).text) + 200
                if self._size <= keep_bytes // 2:
                    break
        self._pass += 1

    def _remember(self, stored: ValueRef, text: str, used_in: int) -> None:
        if stored not in self._cache:
            self._cache[stored] = _Entry(text, used_in)
            self._size += len(text) + 200
