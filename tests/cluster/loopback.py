"""Test API servers and proxies that listen on loopback, and kubeconfigs that point at them."""

import asyncio
import base64
import contextlib
import itertools
import json
import os
import shutil
import socket
import ssl
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiohttp import web

from kubeloop.cluster.auth import credentials, login
from kubeloop.cluster.auth.login import Login, Target
from kubeloop.cluster.http.api import Api, Http


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A folder of self-signed certificates. The one named api is the server's certificate, and so also its CA."""
    folder = tmp_path_factory.mktemp("tls")
    for name in ("api", "ada", "bob"):
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        files = f"-keyout {name}.key -out {name}.crt -addext subjectAltName=IP:127.0.0.1,DNS:api.test"
        subprocess.run([*command.split(), *files.split()], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(autouse=True)
def own_home(monkeypatch, tmp_path, certificates):
    """Hides this machine's kubeconfig and proxy settings, and puts the certificates in the current folder."""
    for name in list(os.environ):
        if name.startswith("KUBE") or name.upper().endswith("_PROXY") or name == "POD_NAMESPACE":
            monkeypatch.delenv(name)
    shutil.copytree(certificates, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def encoded(file):
    return base64.b64encode(Path(file).read_bytes()).decode()


def server_tls():
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("api.crt", "api.key")
    for name in ("ada.crt", "bob.crt"):
        tls.load_verify_locations(name)
    tls.verify_mode = ssl.CERT_OPTIONAL
    return tls


def identity(request):
    """The headers and the client certificate that tell a server who sent the request."""
    seen = {}
    for name, value in request.headers.items():
        if name.lower().startswith(("authorization", "impersonate-", "proxy-")):
            seen[name.lower()] = f"{seen[name.lower()]}|{value}" if name.lower() in seen else value
    if certificate := request.get_extra_info("peercert"):
        seen["certificate"] = certificate["subject"][0][0][1]
    return seen


@contextlib.asynccontextmanager
async def serving(tokens=None, *, tls=True):
    """Runs a server that replies with a description of each request, and yields its URL.

    If `tokens` is given, a request without one of them gets a 401.
    """
    refusals = itertools.count()

    async def handle(request):
        token = request.headers.get("Authorization", "").partition(" ")[2]
        if tokens is not None and token not in tokens:
            return web.json_response({"reason": "Unauthorized", "message": "who are you"}, status=401)
        if request.path == "/proxy":
            return web.Response(status=502, text="<html>Bad Gateway</html>\n")
        if request.path == "/busy" and next(refusals) < int(request.query["times"]):
            return web.json_response({"message": "not now"}, status=429, headers={"Retry-After": request.query["for"]})
        if request.path == "/slow":
            await asyncio.Event().wait()
        seen = {"token": token, "identity": identity(request), "path": request.path_qs, "body": await request.text()}
        return web.json_response(seen | {"gzip": "gzip" in request.headers.get("Accept-Encoding", "")})

    runner = web.ServerRunner(web.Server(handle, handler_cancellation=True))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=server_tls() if tls else None).start()
    try:
        yield f"http{'s' * tls}://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def proxying(scheme, server, password=None):
    """Runs a proxy, and yields its URL and a list of the hosts that it is asked for.

    The proxy connects only to `server`, whatever host is asked for.
    """
    asked, writers = [], []

    async def socks(reader, writer):
        _, count = await reader.readexactly(2)
        await reader.readexactly(count)
        writer.write(b"\5\2" if password else b"\5\0")
        if password:
            await reader.readexactly(1)
            given = [await reader.readexactly(ord(await reader.readexactly(1))) for _ in range(2)]
            if given != [b"me", password.encode()]:
                writer.write(b"\1\1")
                return None
            writer.write(b"\1\0")
        if (await reader.readexactly(4))[3] == 3:
            asked.append((await reader.readexactly(ord(await reader.readexactly(1)))).decode())
        else:
            asked.append(socket.inet_ntoa(await reader.readexactly(4)))
        await reader.readexactly(2)
        writer.write(b"\5\0\0\1" + bytes(6))
        return b""

    async def http(reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        proof = b"Proxy-Authorization: Basic " + base64.b64encode(f"me:{password}".encode()) + b"\r\n"
        if password and proof not in head:
            writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
            return None
        asked.append(head.split()[1].decode().removeprefix("http://").partition(":")[0])
        if not head.startswith(b"CONNECT"):
            return head.replace(proof, b"")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        return b""

    async def pipe(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while chunk := await reader.read(1 << 16):
                writer.write(chunk)

    async def handle(reader, writer):
        writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            if (first := await (socks if scheme.startswith("socks") else http)(reader, writer)) is not None:
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", server.rpartition(":")[2])
                far_writer.write(first)
                await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    proxy = await asyncio.start_server(handle, "127.0.0.1", 0, ssl=server_tls() if scheme == "https" else None)
    try:
        yield f"{scheme}://127.0.0.1:{proxy.sockets[0].getsockname()[1]}", asked
    finally:
        proxy.close()
        for writer in writers:
            writer.transport.abort()


def kubeconfig(server, user=None, cluster=None, *, current="first", file="config"):
    """Writes a kubeconfig with two contexts, and returns its Target. `user` and `cluster` change the first context."""
    cluster = {"server": server, "certificate-authority": "api.crt", **(cluster or {})}
    config = {
        "current-context": current,
        "contexts": [
            {"name": "first", "context": {"cluster": "ours", "user": "ada", "namespace": "team"}},
            {"name": "second", "context": {"cluster": "ours", "user": "bob"}},
        ],
        "clusters": [{"name": "ours", "cluster": cluster}],
        "users": [
            {"name": "ada", "user": {"token": "ada"} if user is None else user},
            {"name": "bob", "user": {"token": "bob"}},
        ],
    }
    Path(file).write_text(json.dumps(config))
    return Target(str(Path(file).absolute()))


@contextlib.asynccontextmanager
async def logged_in(target, *middlewares):
    opened = await Login.open(target)
    async with opened.session(*middlewares) as session:
        yield Api(Http(session, opened.server))


async def seen_with(target):
    """Logs in, sends one request, and returns the server's description of that request."""
    async with logged_in(target) as api:
        return await api.get("/")


async def token_seen(api):
    return (await api.get("/"))["token"]


def advance_clock(monkeypatch, seconds):
    """Moves forward only the clocks that decide when credentials expire, and freezes them there."""
    steady, wall = login.time.monotonic() + seconds, login.time.time() + seconds
    for module in (login, credentials):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: steady, time=lambda: wall))


def id_token(seconds):
    claims = base64.urlsafe_b64encode(json.dumps({"exp": int(time.time() + seconds)}).encode()).rstrip(b"=")
    return f"e30.{claims.decode()}.signature"


def oidc(token):
    config = {"idp-issuer-url": "https://127.0.0.1:1", "client-id": "us", "id-token": token}
    return {"auth-provider": {"name": "oidc", "config": config}}
