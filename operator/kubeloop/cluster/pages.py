"""Stores pages, and the files that Jobs mount, as immutable ConfigMaps that the Workflow owns."""

import base64
import hashlib
from collections.abc import Callable
from dataclasses import dataclass

from kubeloop.cluster.http.api import CONFIG_MAPS, Api
from kubeloop.cluster.ownership import controller_of, create_owned, owned_metadata, selector_by_name, selector_for
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object, StateReferences

PART_BYTES = 900 * 1024  # A ConfigMap holds 1 MiB, so a larger page or file is split into parts.
# Smaller files share a page. A larger file gets its own page, which every Job with that file mounts.
_SHARED_BELOW = 32 * 1024


def config_map_name(owner: Identity, page: str) -> str:
    return f"{owner.name[:40].rstrip('-.')}-{owner.uid}-{page}"


async def read_page(api: Api, owner: Identity, name: str) -> bytes | None:
    """Joins the parts of a page, or returns None if a part is missing.

    Anyone may have written these ConfigMaps, so the content is trusted only once it is found to match the page's name.
    """
    parts: list[bytes] = []
    while not parts or len(parts[-1]) == PART_BYTES:
        found = await _find(api, owner, _part_name(name, len(parts)))
        if found is None:
            return None
        parts.append(base64.b64decode(found.get("binaryData", {}).get("part", "")))
    return b"".join(parts)


async def _find(api: Api, owner: Identity, part: str) -> Object | None:
    if found := await api.get(CONFIG_MAPS.path(owner.namespace, config_map_name(owner, part))):
        return found
    # A ConfigMap from a backup has the Workflow's former UID in its name, until restore.py has moved the page.
    async for listed in api.each(CONFIG_MAPS.path(owner.namespace), selector_by_name(owner), brief=True):
        name = listed["metadata"]["name"]
        if name.endswith(f"-{part}") and (found := await api.get(CONFIG_MAPS.path(owner.namespace, name))):
            return found
    return None


def _part_name(name: str, number: int) -> str:
    return f"{name}.{number}" if number else name


@dataclass(frozen=True)
class FilePages:
    """A program's files, laid out for a projected volume."""

    pages: dict[str, dict[str, bytes]]  # The content, by page name and ConfigMap key.
    paths: dict[str, dict[str, str]]  # The path in the volume, by page name and ConfigMap key.
    in_parts: bool  # Some file is too large for a page, so every file NAME is a folder f-NAME of numbered parts.


def lay_out(files: dict[str, bytes]) -> FilePages:
    """Distributes a program's files over pages, each of which is named by its content."""
    in_parts = any(len(content) > PART_BYTES for content in files.values())
    groups: list[dict[str, bytes]] = [{}]
    for name, content in sorted(files.items()):
        for start in range(0, len(content) or 1, PART_BYTES):
            path, piece = f"f-{name}/{start // PART_BYTES}" if in_parts else name, content[start : start + PART_BYTES]
            if len(piece) < _SHARED_BELOW and sum(map(len, groups[0].values())) < PART_BYTES - _SHARED_BELOW:
                groups[0][path] = piece
            else:
                groups.append({path: piece})
    layout = FilePages({}, {}, in_parts)
    for group in filter(None, groups):
        digest = hashlib.sha256(repr([(path, len(piece)) for path, piece in group.items()]).encode())
        digest.update(b"".join(group.values()))
        page = f"f-{digest.hexdigest()[:20]}"
        layout.pages[page] = {f"k{at}": piece for at, piece in enumerate(group.values())}
        layout.paths[page] = {f"k{at}": path for at, path in enumerate(group)}
    return layout


class Pages:
    """Writes a Workflow's pages, and deletes those that nothing has referenced for `grace` seconds."""

    def __init__(self, api: Api, owner: Identity, clock: Callable[[], float], grace: float) -> None:
        self._api, self._owner, self._clock, self._grace = api, owner, clock, grace
        self._uids: dict[str, str] = {}  # The UID of each ConfigMap that is known to exist, by page or part name.
        self._unreferenced_since: dict[str, float] = {}
        self._listed = False  # `_uids` has every ConfigMap that exists.
        self._none_exist = False

    async def write(self, name: str, blob: bytes) -> None:
        # A full part tells the reader that another follows, so the last part may be empty.
        for start in range(0, len(blob) + 1, PART_BYTES):
            await self.write_whole(_part_name(name, start // PART_BYTES), {"part": blob[start : start + PART_BYTES]})

    async def write_whole(self, name: str, content: dict[str, bytes]) -> None:
        """Creates one ConfigMap, unless it is known to exist."""
        self._unreferenced_since.pop(name, None)
        if name in self._uids:
            return
        manifest: Object = {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": owned_metadata(self._owner, config_map_name(self._owner, name)),
            "immutable": True,
            "binaryData": {key: base64.b64encode(value).decode() for key, value in content.items()},
        }
        # If the reply to the create is lost, only a new list will find the ConfigMap.
        listed, self._listed, self._none_exist = self._listed, False, False
        created = await create_owned(self._api, CONFIG_MAPS, self._owner, manifest, brief=True)
        self._uids[name], self._listed = created["metadata"]["uid"], listed

    def reset(self, *, none_exist: bool) -> None:
        """Forgets which pages exist.

        `none_exist` puts off the list of ConfigMaps until a page is written. From then on a list is needed, because a
        former leader may also have got as far as writing pages.
        """
        self._uids, self._unreferenced_since, self._listed, self._none_exist = {}, {}, False, none_exist

    def mark_unreferenced(self, references: StateReferences, job_pages: set[str]) -> None:
        """Starts the grace period of each page that is no longer needed.

        A run's values are needed for as long as it is the latest run. The state's own page and the files of Jobs are
        needed only while something references them.
        """
        now, current = self._clock(), f"r{references.run}-"
        for name in self._uids:
            if name.startswith(current) or name in job_pages or name.partition(".")[0] == references.state_page:
                self._unreferenced_since.pop(name, None)
            else:
                self._unreferenced_since.setdefault(name, now)

    async def collect(self) -> float | None:
        """Deletes at most one ConfigMap. Returns the seconds until the next deletion is due."""
        if not (self._listed or self._none_exist):
            path, prefix = CONFIG_MAPS.path(self._owner.namespace), config_map_name(self._owner, "")
            async for found in self._api.each(path, selector_for(self._owner), brief=True):
                if controller_of(found) == self._owner.uid and found["metadata"]["name"].startswith(prefix):
                    self._uids[found["metadata"]["name"].removeprefix(prefix)] = found["metadata"]["uid"]
            self._listed = True
            return 0
        name, since = next(iter(self._unreferenced_since.items()), ("", None))
        if since is None or since + self._grace > self._clock():
            return None if since is None else since + self._grace - self._clock()
        # Forget the page before deleting it. If the reply is lost, a later write must not assume that the page exists.
        uid = self._uids.pop(name)
        del self._unreferenced_since[name]
        self._listed = False
        await self._api.delete(CONFIG_MAPS.path(self._owner.namespace, config_map_name(self._owner, name)), uid)
        self._listed = True
        return 0
