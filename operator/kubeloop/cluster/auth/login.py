"""Keeps the credentials of one kubeconfig context fresh, for any number of HTTP sessions."""

import asyncio
import contextlib
import os
import ssl
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Self

import aiohttp

from kubeloop.cluster.auth.credentials import Credentials, get_credentials, impersonation_headers
from kubeloop.cluster.auth.kubeconfig import Context, KubeconfigError, pod_context, read_context
from kubeloop.cluster.auth.tls import build_tls
from kubeloop.cluster.http.connector import build_connector
from kubeloop.cluster.http.proxies import choose_proxy
from kubeloop.reconcile.backend import TransientError

_RENEWAL_PAUSE_SECONDS = 1


@dataclass(frozen=True)
class Target:
    """The kubeconfig and the context that the user has asked for. None means the default."""

    kubeconfig: str | None = None
    context: str | None = None

    @property
    def files(self) -> str:
        return self.kubeconfig or os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")

    @property
    def paths(self) -> list[Path]:
        """The kubeconfig files that exist. KUBECONFIG may list several files, but --kubeconfig names only one."""
        names = self.files.split(os.pathsep) if self.files != self.kubeconfig else [self.files]
        return [Path(name).absolute() for name in names if os.path.exists(name)]

    @property
    def in_cluster(self) -> bool:
        return not (self.kubeconfig or self.context or self.paths) and "KUBERNETES_SERVICE_HOST" in os.environ


class Login:
    def __init__(self, target: Target) -> None:
        self._target, self._in_cluster = target, target.in_cluster
        with self._name_source_in_errors():
            self._context = self._read(target.context)
            # Proxy variables injected into a pod are for outbound traffic, and that proxy seldom reaches the API
            # server.
            variables = {} if self._in_cluster else os.environ
            self._proxy = choose_proxy(self._context.server, self._context.cluster.proxy_url, variables)
        self._credentials = Credentials()
        self._tls: ssl.SSLContext | None = None
        self._renewal: asyncio.Task[str | None] | None = None
        self._renewed_at = 0.0
        self.namespace = self._context.namespace

    @classmethod
    async def open(cls, target: Target) -> Self:
        login = cls(target)
        with login._name_source_in_errors():
            await login._log_in(login._context)
        login._renewed_at = time.monotonic()
        return login

    @property
    def server(self) -> str:
        return str(self._context.server).rstrip("/")

    def session(self, *middlewares: aiohttp.ClientMiddlewareType, connections: int = 64) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=build_connector(self._proxy, connections),
            headers={"User-Agent": f"kubeloop/{version('kubeloop')}"},
            skip_auto_headers=["Accept-Encoding"] if self._context.cluster.disable_compression else None,
            middlewares=(*middlewares, self._authorize),
            read_bufsize=2**21,
            cookie_jar=aiohttp.DummyCookieJar(),  # kubectl keeps no cookies either.
        )

    async def _authorize(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        if time.time() > self._credentials.renew_at:
            await self._renew(refused=False)
        used = self._credentials
        response = await send(self._add_credentials(request))
        if response.status != 401:
            return response
        response.release()
        if used is self._credentials:  # Otherwise, another request has renewed them meanwhile.
            await self._renew(refused=True)
        return await send(self._add_credentials(request))

    def _add_credentials(self, request: aiohttp.ClientRequest) -> aiohttp.ClientRequest:
        # A request that is sent again still has the headers of its last try.
        for name in {name for name in request.headers if name.startswith(("Impersonate-", "Authorization"))}:
            request.headers.popall(name, None)
        request.headers.extend(impersonation_headers(self._context.user))
        if self._credentials.authorization:
            request.headers["Authorization"] = self._credentials.authorization
        request.server_hostname = self._context.cluster.tls_server_name or None
        # aiohttp has no setter for this. Connections are pooled by SSL context, so none is reused with an old
        # certificate.
        request._ssl = self._tls or True
        return request

    async def _renew(self, *, refused: bool) -> None:
        """Waits for a renewal of the credentials, which all requests share.

        The renewal goes on even if the requests time out, because a plugin may be waiting for a person.
        """
        renewing = self._renewal is not None and not self._renewal.done()
        if not renewing and time.monotonic() - self._renewed_at > _RENEWAL_PAUSE_SECONDS:
            self._renewal = asyncio.create_task(self._try_to_renew(refused))
        if self._renewal is not None and (problem := await asyncio.shield(self._renewal)):
            raise aiohttp.ClientConnectionError(problem)

    async def _try_to_renew(self, refused: bool) -> str | None:
        """Returns an error's text instead of raising it, because no request may still be waiting to catch it."""
        context = self._context
        try:
            with self._name_source_in_errors():
                if refused or context.user.auth_provider:  # The user may have logged in again.
                    context = self._read_user_again()
                await self._log_in(context)
        except TransientError as error:
            # The files may be in the middle of a rotation, and the old credentials may still be valid.
            return str(error) if refused or not context.user.has_own_credentials else None
        finally:
            self._renewed_at = time.monotonic()
        return None

    async def _log_in(self, context: Context) -> None:
        new, old = await get_credentials(context), self._credentials
        unchanged = self._tls and (new.authority, new.certificate) == (old.authority, old.certificate)
        if context.server.scheme == "https" and not unchanged:
            self._tls = build_tls(context.cluster, new.authority, new.certificate)
        self._context, self._credentials = context, new

    def _read_user_again(self) -> Context:
        """Reads the user of the original context again, so that `kubectl config use-context` has no effect here."""
        found = self._read(self._context.name)
        if found.server != self._context.server:  # The new credentials are meant only for the new server.
            raise KubeconfigError(f"the server of context {found.name!r} has changed. Start kubeloop again")
        return replace(self._context, user=found.user)

    def _read(self, name: str | None) -> Context:
        if self._in_cluster:
            return pod_context()
        if not (paths := self._target.paths):
            raise TransientError(
                f"there is no kubeconfig at {self._target.files}. "
                "Name one with --kubeconfig, or use --local to run without a cluster"
            )
        return read_context(paths, name)

    @contextlib.contextmanager
    def _name_source_in_errors(self) -> Iterator[None]:
        try:
            yield
        except KubeconfigError as error:
            source = "this pod's service account" if self._in_cluster else self._target.files
            raise TransientError(f"cannot use {source}: {error}") from error
