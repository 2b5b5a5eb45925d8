"""Opens connections to the server: directly, or through an HTTP, HTTPS or SOCKS proxy."""

from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from python_socks import ProxyError, ProxyType
from python_socks.async_.asyncio import Proxy
from yarl import URL

from kubeloop.cluster.auth.credentials import basic

_SOCKS_PORT = 1080


def build_connector(proxy: URL | None, limit: int) -> aiohttp.TCPConnector:
    if proxy is None:
        return aiohttp.TCPConnector(limit=limit)
    return (_SocksConnector if proxy.scheme.startswith("socks") else _HttpProxyConnector)(proxy, limit)


class _ProxyConnector(aiohttp.TCPConnector):
    def __init__(self, proxy: URL, limit: int) -> None:
        super().__init__(limit=limit)
        # The password is kept apart, because errors and logs show the URL.
        self._proxy, self._user, self._password = proxy.with_user(None), proxy.user or "", proxy.password or ""

    def _failure(self, problem: object) -> aiohttp.ClientConnectionError:
        """The error for a proxy failure. kopf retries after this type of error, and exits after most others."""
        return aiohttp.ClientConnectionError(f"through the proxy {self._proxy}: {problem}")


class _HttpProxyConnector(_ProxyConnector):
    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> Connection:
        headers = {"Proxy-Authorization": basic(self._user, self._password)} if self._user or self._password else {}
        req.update_proxy(self._proxy, None, headers)
        if not req.is_ssl():  # Plain HTTP has no tunnel, so the proxy reads the request's own headers.
            req.headers.update(headers)
        try:
            return await super().connect(req, traces, timeout)
        except aiohttp.ClientResponseError as error:
            raise self._failure(f"{error.status} {error.message}") from error


class _SocksConnector(_ProxyConnector):
    """Used instead of the connector in aiohttp-socks, which would ignore `tls-server-name`."""

    async def _create_connection(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> ResponseHandler:
        host, port = self._proxy.raw_host or "", self._proxy.port or _SOCKS_PORT
        proxy = Proxy(ProxyType.SOCKS5, host, port, self._user, self._password, rdns=True)
        tls: dict[str, Any] = {}
        if req.is_ssl():
            tls = {"ssl": req.ssl, "server_hostname": (req.server_hostname or req.host).rstrip(".")}
        try:
            tunnel = await proxy.connect(req.host, req.port or 0, timeout.sock_connect)
            _, protocol = await self._loop.create_connection(self._factory, sock=tunnel, **tls)
        except (ProxyError, OSError) as error:
            raise self._failure(error) from error
        return protocol
