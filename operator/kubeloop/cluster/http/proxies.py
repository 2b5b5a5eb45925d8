"""Chooses the proxy for a server by kubectl's rules, which aiohttp's `trust_env` does not follow."""

import ipaddress
import re
from collections.abc import Mapping

from yarl import URL

from kubeloop.cluster.auth.kubeconfig import KubeconfigError

_HOST_AND_PORT = re.compile(r"\[(.+)\]:(\d*)|([^:]+):(\d*)")

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def choose_proxy(server: URL, proxy_url: str, environment: Mapping[str, str]) -> URL | None:
    """`proxy-url` always applies, even to loopback and to the hosts in NO_PROXY."""

    def variable(name: str) -> str:
        return environment.get(name) or environment.get(name.lower(), "")

    if proxy_url:
        return _parse("proxy-url", proxy_url, ("http", "https", "socks5"))
    name = f"{server.scheme.upper()}_PROXY"
    proxy = variable(name)
    if not proxy or _is_exempt(server, variable("NO_PROXY")):
        return None
    return _parse(name, proxy if "://" in proxy else f"http://{proxy}", ("http", "https", "socks5", "socks5h"))


def _parse(name: str, text: str, schemes: tuple[str, ...]) -> URL:
    # The message leaves the value out, since it may hold a password.
    refusal = KubeconfigError(
        f"{name} is not a proxy's URL. Write it as SCHEME://HOST:PORT, with http, https or socks5"
    )
    try:
        url = URL(text)
    except ValueError as error:
        raise refusal from error
    if url.scheme not in schemes or not url.host:
        raise refusal
    return url


def _is_exempt(server: URL, no_proxy: str) -> bool:
    address = _address(server.host or "")
    if server.host == "localhost" or (address and address.is_loopback):
        return True
    return any(_matches(entry.strip(), server, address) for entry in no_proxy.lower().split(","))


def _matches(entry: str, server: URL, address: Address | None) -> bool:
    """Whether one entry of NO_PROXY covers the server.

    Names are never resolved, so an IP address or a range matches only a server whose URL has an IP address.
    """
    if entry == "*":
        return True
    if "/" in entry:
        try:
            return address is not None and address in ipaddress.ip_network(entry, strict=False)
        except ValueError:
            return False
    if parts := _HOST_AND_PORT.fullmatch(entry):
        entry, port = parts[1] or parts[3], parts[2] or parts[4]
        if port and port != str(server.port):
            return False
    if address:
        return address == _address(entry)
    domain = entry[1:] if entry.startswith("*.") else entry
    # `host` and `raw_host` differ for a name that is not ASCII. An entry with a leading dot matches only subdomains.
    return bool(domain) and any(
        host == domain or host.endswith("." + domain.removeprefix("."))
        for host in (server.host or "", server.raw_host or "")
    )


def _address(host: str) -> Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
