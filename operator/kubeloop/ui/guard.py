"""Keeps out other websites and other users of this machine, because the server acts with its user's credentials.

The access token travels in a header that only the dashboard's own page sets. A cookie would not do, because the browser
would send it to every port of this host.
"""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

ADDRESS = "127.0.0.1"

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # This makes the browser refuse to parse any string as HTML.
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Checks the Host and the Origin of every request, and the access token of every API request."""

    def __init__(self, port: int) -> None:
        self._origin, self._token = f"http://{ADDRESS}:{port}", secrets.token_urlsafe(24)
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in (ADDRESS, "localhost")}
        self._tickets: set[str] = set()

    @property
    def link(self) -> str:
        return f"{self._origin}/#token={self._token}"

    def link_for_one_use(self) -> str:
        """A link that redirects to `link` once. It is for a browser's command line, which other users can read."""
        self._tickets.add(ticket := secrets.token_urlsafe(24))
        return f"{self._origin}/open/{ticket}"

    def protect(self, app: web.Application) -> None:
        app.middlewares.insert(0, self._check)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/open/{ticket}", self._redeem)

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host")
        if host not in self._hosts:
            raise web.HTTPForbidden(text=f"The dashboard answers only at {self._origin}.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="The dashboard answers only its own page.")
        if not (request.path == "/" or request.path.startswith(("/static/", "/open/"))):
            given = request.headers.get("Authorization", "")
            if not (given.isascii() and secrets.compare_digest(given, f"Bearer {self._token}")):
                raise web.HTTPUnauthorized(text="Open the link that `kubeloop ui` printed: each start makes a new one.")
        return await handler(request)

    async def _redeem(self, request: web.Request) -> web.StreamResponse:
        if (ticket := request.match_info["ticket"]) not in self._tickets:
            raise web.HTTPForbidden(text="This link works once. Open the one that `kubeloop ui` printed.")
        self._tickets.remove(ticket)
        raise web.HTTPFound(self.link)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
