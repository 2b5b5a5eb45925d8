"""Requests to the Kubernetes API, with objects as plain dicts. A failed request raises ApiError."""

import asyncio
import contextlib
import io
import json
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import quote

import aiohttp
import msgspec

from kubeloop.api.constants import API_VERSION, FIELD_MANAGER
from kubeloop.reconcile.backend import Object, TransientError

MERGE_PATCH = "application/merge-patch+json"
JSON_PATCH = "application/json-patch+json"
APPLY_PATCH = "application/apply-patch+yaml"

_JSON = "application/json"
_METADATA = "application/json;as=PartialObjectMetadata{};g=meta.k8s.io;v=v1"
_BUSY_SECONDS = 10
_LIST_CHUNK = 250
_LARGE_BODY = 2**20

Query = Mapping[str, str]


@dataclass(frozen=True)
class Resource:
    api_version: str
    plural: str

    def path(self, namespace: str | None, name: str = "", part: str = "") -> str:
        root = f"/apis/{self.api_version}" if "/" in self.api_version else f"/api/{self.api_version}"
        in_namespace = f"/namespaces/{quote(namespace, safe='')}" if namespace else ""
        return "/".join(filter(None, (f"{root}{in_namespace}/{self.plural}", quote(name, safe=""), part)))


WORKFLOWS = Resource(API_VERSION, "workflows")
CRON_WORKFLOWS = Resource(API_VERSION, "cronworkflows")
TEMPLATES = Resource(API_VERSION, "workflowtemplates")
ANSWERS = Resource(API_VERSION, "answers")
JOBS = Resource("batch/v1", "jobs")
PODS = Resource("v1", "pods")
CONFIG_MAPS = Resource("v1", "configmaps")
CLAIMS = Resource("v1", "persistentvolumeclaims")
EVENTS = Resource("v1", "events")
LEASES = Resource("coordination.k8s.io/v1", "leases")


class ApiError(TransientError):
    """A failed request. `code` is 0 if no reply came, and a write may then have taken effect or not."""

    def __init__(self, code: int, reason: str, message: str, fields: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.code, self.reason = code, reason
        self.fields = fields  # The paths of the fields that failed validation.


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: Query
    body: object = None
    content_type: str = _JSON
    accept: str = _JSON
    seconds: float = 30


class Transport(Protocol):
    """Carries requests to an API server. The simulation replaces it."""

    async def send(self, request: Request) -> tuple[int, bytes]: ...

    def stream(self, request: Request) -> AsyncGenerator[bytes, None]: ...


class Http:
    """The Transport over aiohttp."""

    def __init__(
        self, session: aiohttp.ClientSession, server: str, streams: aiohttp.ClientSession | None = None
    ) -> None:
        """`streams` is a second session for long-lived requests, so that they cannot use up `session`'s connections."""
        self._session, self._streams, self._server = session, streams or session, server

    async def send(self, request: Request) -> tuple[int, bytes]:
        try:
            async with self._open(self._session, request) as response:
                return response.status, await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise self._unreachable(error) from error

    async def stream(self, request: Request) -> AsyncGenerator[bytes, None]:
        try:
            async with self._open(self._streams, request) as response:
                if response.status >= 400:
                    raise error_from(response.status, await response.read())
                async for chunk in response.content.iter_any():
                    yield chunk
        except (aiohttp.ClientError, TimeoutError) as error:
            raise self._unreachable(error) from error

    def _open(
        self, session: aiohttp.ClientSession, request: Request
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        return session.request(
            request.method,
            self._server + request.path,
            params=request.query,
            data=None if request.body is None else _encode(request.body),
            headers={"Content-Type": request.content_type, "Accept": request.accept},
            timeout=aiohttp.ClientTimeout(total=request.seconds or None, sock_connect=10),
        )

    def _unreachable(self, error: Exception) -> ApiError:
        return ApiError(0, "Unreachable", f"no answer from the cluster at {self._server}: {str(error) or 'timed out'}")


def _encode(body: object) -> bytes | io.BytesIO:
    content = json.dumps(body, ensure_ascii=False).encode()
    # aiohttp warns about a large body unless it is a stream, and a stream takes longer to send.
    return content if len(content) < _LARGE_BODY else io.BytesIO(content)


async def wait_when_busy(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """A middleware for the commands that obeys Retry-After, for a limited time.

    The API server asks for a pause when it is busy, or when a CRD has just been installed.
    """
    seconds_left = _BUSY_SECONDS
    while True:
        response = await send(request)
        pause = response.headers.get("Retry-After", "")
        if response.status != 429 or not pause.isdecimal() or (seconds_left := seconds_left - max(int(pause), 1)) < 0:
            return response
        response.release()
        await asyncio.sleep(int(pause))


def error_from(code: int, content: bytes) -> ApiError:
    try:
        status = json.loads(content)
        fields = [cause["field"] for cause in (status.get("details") or {}).get("causes", ()) if cause.get("field")]
        return ApiError(code, status.get("reason", ""), status["message"], fields)
    except (ValueError, KeyError, AttributeError):
        return ApiError(code, "", f"the API server answered {code}: {content[:200].decode(errors='replace').strip()}")


class Api:
    def __init__(self, transport: Transport, before_write: Callable[[], None] = lambda: None) -> None:
        self.transport, self._before_write = transport, before_write

    async def raw(self, request: Request) -> bytes:
        if request.method != "GET":
            self._before_write()
        code, content = await self.transport.send(request)
        if code >= 400:
            raise error_from(code, content)
        return content

    async def call(self, request: Request) -> Object:
        found: Object = msgspec.json.decode(await self.raw(request))
        return found

    async def get(self, path: str, seconds: float = 30) -> Object | None:
        try:
            return await self.call(Request("GET", path, {}, seconds=seconds))
        except ApiError as error:
            if error.code == 404:
                return None
            raise

    async def each(self, path: str, query: Query | None = None, *, brief: bool = False) -> AsyncIterator[Object]:
        """Yields each object of a live list. `brief` asks for metadata only."""
        query = {**(query or {}), "limit": str(_LIST_CHUNK)}
        while True:
            chunk = await self.call(Request("GET", path, query, accept=_METADATA.format("List") if brief else _JSON))
            for found in chunk.get("items") or ():
                yield found
            if not chunk["metadata"].get("continue"):
                return
            query["continue"] = chunk["metadata"]["continue"]

    async def write(
        self, method: str, path: str, body: object, content_type: str = _JSON, *, brief: bool = False, **query: str
    ) -> Object:
        accept = _METADATA.format("") if brief else _JSON
        return await self.call(
            Request(method, path, {"fieldManager": FIELD_MANAGER, **query}, body, content_type, accept)
        )

    async def delete(self, path: str, uid: str) -> None:
        """Deletes the object if it has this UID. Without a propagation policy, a Job's pod would be orphaned."""
        options = {"propagationPolicy": "Background", "preconditions": {"uid": uid}}
        try:
            await self.raw(Request("DELETE", path, {}, options))
        except ApiError as error:
            if error.code not in (404, 409):
                raise

    async def delete_if_unchanged(self, path: str, metadata: Object) -> bool:
        """Deletes the object only if it still has this UID and resourceVersion. Returns whether it is gone."""
        preconditions = {field: metadata[field] for field in ("uid", "resourceVersion")}
        try:
            await self.raw(
                Request("DELETE", path, {}, {"propagationPolicy": "Background", "preconditions": preconditions})
            )
        except ApiError as error:
            if error.code not in (404, 409):
                raise
            return error.code == 404
        return True

    async def log(self, namespace: str, pod: str, seconds: float = 30, **query: str) -> bytes:
        return await self.raw(Request("GET", PODS.path(namespace, pod, "log"), query, accept="*/*", seconds=seconds))

    async def long_log(self, namespace: str, pod: str, silence: float, query: Query) -> AsyncGenerator[bytes, None]:
        """Streams a pod's log, and gives up only when nothing has arrived for `silence` seconds.

        There is no limit on the total time, because a busy kubelet can take minutes and a second try would start again
        from the top.
        """
        request = Request("GET", PODS.path(namespace, pod, "log"), query, accept="*/*", seconds=0)
        async with contextlib.aclosing(self.transport.stream(request)) as chunks:
            while True:
                try:
                    async with asyncio.timeout(silence):
                        chunk = await anext(chunks, None)
                except TimeoutError:
                    raise ApiError(0, "", f"the log of pod {pod} sent nothing for {silence:.0f} s") from None
                if chunk is None:
                    return
                yield chunk


def version_of(found: Object) -> int:
    """Within one resource, a later write has a greater resourceVersion."""
    return int(found["metadata"]["resourceVersion"])
