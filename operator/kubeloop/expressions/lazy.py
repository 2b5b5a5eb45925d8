"""Maps and lists whose entries are computed as they are read, so that a run loads only what it uses."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any


class LazyMap(Mapping[str, Any]):
    def __init__(self, keys: Collection[str], read: Callable[[str], Any]) -> None:
        self._keys, self._read = keys, read

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        return self._read(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


@dataclass(frozen=True)
class LazyList:
    """A list of known length. `between(start, stop)` loads a slice of it."""

    length: int
    between: Callable[[int, int], list[Any]]

    def __getitem__(self, index: int) -> Any:
        return self.between(index, index + 1)[0]

    def __len__(self) -> int:
        return self.length


def materialize(value: Any) -> Any:
    """Loads every entry of a lazy map or list, and returns plain dicts and lists."""
    if isinstance(value, LazyList):
        return value.between(0, value.length)
    return {key: materialize(value[key]) for key in value} if isinstance(value, LazyMap) else value
