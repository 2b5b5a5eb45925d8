"""Caches the pages of runs' state. A page is immutable, so the dashboard need not fetch it again."""

from collections import OrderedDict
from functools import partial

from kubeloop.client.interface import WorkflowClient
from kubeloop.client.reader import RunReader
from kubeloop.limits import MIB
from kubeloop.reconcile.backend import Object

_KEPT_BYTES = 32 * MIB  # Pages are cached, and counted, in compressed form.


class PageCache:
    """When the cache is full, it drops the least recently used pages."""

    def __init__(self, client: WorkflowClient) -> None:
        self._client, self._size = client, 0
        # A page is named by its content, so the name is a safe key across Workflows.
        self._pages: OrderedDict[str, bytes] = OrderedDict()

    async def reader_of(self, workflow: Object) -> RunReader:
        return await RunReader.of(workflow, partial(self._read, workflow))

    async def _read(self, workflow: Object, name: str) -> bytes | None:
        page = self._pages.get(name) or await self._client.read_page(workflow, name)
        if page is not None:
            self._size += len(page) - len(self._pages.pop(name, b""))
            self._pages[name] = page
            while self._size > _KEPT_BYTES:
                self._size -= len(self._pages.popitem(last=False)[1])
        return page
