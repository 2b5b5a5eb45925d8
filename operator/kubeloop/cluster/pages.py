"""Pages and files as immutable ConfigMaps that the Workflow owns."""

import base64
import hashlib
from collections.abc import Callable
from dataclasses import dataclass

from kubeloop.cluster.http.api import CONFIG_MAPS, Api
from kubeloop.cluster.ownership import controller_of, create_owned, owned_metadata, selector_by_name, selector_for
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object, Recorded

PART_BYTES = 900 * 1024  # a ConfigMap holds 1 MiB
_SHARED_BELOW = 32 * 1024  # a larger file gets its own page, which all Jobs with that file then share


def config_map_name(owner: Identity, page: str) -> str:
    return f"{owner.name[:40].rstrip('-.')}-{owner.uid}-{page}"


async def read_page(api: Api, owner: Identity, name: str) -> bytes | None:
    """Whoever wrote it, its content is believed only if it matches its name."""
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
    # A page that comes from a backup is named for the Workflow's former UID, until the operator has moved it.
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

    pages: dict[str, dict[str, bytes]]  # page name to key to content
    paths: dict[str, dict[str, str]]  # page name to key to path in the volume
    in_parts: bool  # each file NAME is a folder f-NAME of pieces


def lay_out(files: dict[str, bytes]) -> FilePages:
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
    """Writes a Workflow's pages, and collects those that nothing has named for a while."""

    def __init__(self, api: Api, owner: Identity, clock: Callable[[], float], grace: float) -> None:
        self._api, self._owner, self._clock, self._grace = api, owner, clock, grace
        self._uids: dict[str, str] = {}  # of those known to exist, by page or part name
        self._unreferenced_since: dict[str, float] = {}
        self._listed = False  # all that exist are in `_uids`
        self._none_exist = False

    async def write(self, name: str, blob: bytes) -> None:
        # A full part says that another follows, so the last may be empty.
        for start in range(0, len(blob) + 1, PART_BYTES):
            await self.write_whole(_part_name(name, start // PART_BYTES), {"part": blob[start : start + PART_BYTES]})

    async def write_whole(self, name: str, content: dict[str, bytes]) -> None:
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
        # If the reply is lost, only a list will find it.
        listed, self._listed, self._none_exist = self._listed, False, False
        created = await create_owned(self._api, CONFIG_MAPS, self._owner, manifest, brief=True)
        self._uids[name], self._listed = created["metadata"]["uid"], listed

    def reset(self, *, none_exist: bool) -> None:
        """`there_are_none` saves a list until one is written: a former leader may have got that far too."""
        self._uids, self._unreferenced_since, self._listed, self._none_exist = {}, {}, False, none_exist

    def mark_unreferenced(self, recorded: Recorded, job_pages: set[str]) -> None:
        """A run's values stay for as long as it is the latest; the state's page and Jobs' files, while named."""
        now, current = self._clock(), f"r{recorded.run}-"
        for name in self._uids:
            if name.startswith(current) or name in job_pages or name.partition(".")[0] == recorded.state_page:
                self._unreferenced_since.pop(name, None)
            else:
                self._unreferenced_since.setdefault(name, now)

    async def collect(self) -> float | None:
        """Deletes at most one. Returns the seconds until the next is due."""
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
        # Forgotten first: if the reply is lost, the page must not pass for one that exists.
        uid = self._uids.pop(name)
        del self._unreferenced_since[name]
        self._listed = False
        await self._api.delete(CONFIG_MAPS.path(self._owner.namespace, config_map_name(self._owner, name)), uid)
        self._listed = True
        return 0
