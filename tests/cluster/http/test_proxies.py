"""The choice of a proxy, and requests through test proxies on loopback."""

import aiohttp
import pytest
from yarl import URL

from kubeloop.cluster.auth.login import Login
from kubeloop.cluster.http.proxies import choose_proxy
from kubeloop.reconcile.backend import TransientError
from tests.cluster.loopback import (  # noqa: F401  # certificates and own_home are fixtures.
    certificates,
    kubeconfig,
    own_home,
    proxying,
    seen_with,
    serving,
)

SCHEMES = ["http", "https", "socks5"]

# These hosts are only compared with NO_PROXY. Nothing connects to them.
EXEMPTIONS = [
    ("api.corp.test", "", False),
    ("api.corp.test", "*", True),
    ("192.0.2.7", "other.test, *", True),
    ("api.corp.test", "corp.test", True),
    ("api.corp.test", " other.test , API.Corp.Test ", True),
    ("api.corp.test", "other.test api.corp.test", False),
    ("api.corp.test", ".corp.test", True),
    ("api.corp.test", "*.corp.test", True),
    ("api.corp.test", "*corp.test", False),
    ("api.corp.test", "orp.test", False),
    ("corp.test", ".corp.test", False),
    ("corp.test", "*.corp.test", False),
    ("api.corp.test", "corp.test:443", True),
    ("api.corp.test:6443", "corp.test:443", False),
    ("api.corp.test:6443", "corp.test", True),
    ("api.corp.test", ",:443,", False),
    ("api.corp.test", "0.0.0.0/0", False),
    ("api.bücher.test", "xn--bcher-kva.test", True),
    ("api.xn--bcher-kva.test", "bücher.test", True),
    ("192.0.2.7", "192.0.2.0/24", True),
    ("192.0.2.7", "192.0.2.9/24", True),
    ("192.0.2.7", "192.0.2.128/25", False),
    ("192.0.2.7", "192.0.2.0/99,2001:db8::/32", False),
    ("192.0.2.7:6443", "192.0.2.7", True),
    ("192.0.2.7:6443", "192.0.2.7:6443", True),
    ("192.0.2.7:6443", "192.0.2.7:443", False),
    ("192.0.2.7", ".2.7,192.0.2.*", False),
    ("[2001:db8::7]", "2001:db8::/32", True),
    ("[2001:db8::7]", "2001:db8:0::7", True),
    ("[2001:db8::7]:6443", "[2001:db8::7]:6443", True),
    ("[::ffff:192.0.2.7]", "192.0.2.0/24", True),
    ("localhost:6443", "", True),
    ("127.8.9.1", "", True),
    ("[::1]:6443", "", True),
]


@pytest.mark.parametrize(("host", "no_proxy", "exempt"), EXEMPTIONS)
def test_no_proxy_exempts_a_server_from_the_variables_but_not_from_proxy_url(host, no_proxy, exempt):
    server, variables = URL(f"https://{host}"), {"HTTPS_PROXY": "http://general", "NO_PROXY": no_proxy}
    assert choose_proxy(server, "", variables) == (None if exempt else URL("http://general"))
    assert choose_proxy(server, "http://own", variables) == URL("http://own")


@pytest.mark.parametrize(
    ("scheme", "variables", "proxy"),
    [
        ("https", {"HTTPS_PROXY": "upper:3128", "https_proxy": "lower"}, "http://upper:3128"),
        ("https", {"HTTPS_PROXY": "", "https_proxy": "socks5h://lower"}, "socks5h://lower"),
        ("https", {"HTTP_PROXY": "plain", "ALL_PROXY": "all"}, None),
        ("http", {"HTTP_PROXY": "plain", "HTTPS_PROXY": "secure"}, "http://plain"),
        ("https", {"HTTPS_PROXY": "ftp://unused", "no_proxy": "test"}, None),
        ("https", {"HTTPS_PROXY": "upper", "NO_PROXY": "other", "no_proxy": "test"}, "http://upper"),
    ],
)
def test_which_variable_counts(scheme, variables, proxy):
    assert choose_proxy(URL(f"{scheme}://api.test"), "", variables) == (proxy and URL(proxy))


@pytest.mark.parametrize("proxy", ["socks4://proxy", "http://proxy:port", "http://"])
def test_a_bad_variable_is_refused(proxy):
    with pytest.raises(TransientError, match="HTTPS_PROXY is not a proxy's URL"):
        choose_proxy(URL("https://api.test"), "", {"HTTPS_PROXY": proxy})


@pytest.mark.parametrize("scheme", [*SCHEMES, "socks5h"])
async def test_the_proxy_in_the_variable_resolves_the_name_and_loopback_goes_direct(monkeypatch, scheme):
    async with serving() as server, proxying(scheme, server) as (proxy, asked):
        monkeypatch.setenv("HTTPS_PROXY", proxy)
        for address in (server, server.replace("127.0.0.1", "api.test")):
            assert (await seen_with(kubeconfig(address)))["token"] == "ada"
    assert asked == ["api.test"]


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_proxy_url_with_a_password_a_server_name_and_a_certificate(scheme):
    user = {"client-certificate": "ada.crt", "client-key": "ada.key", "as": "eve"}
    async with serving() as server, proxying(scheme, server, "p@ss") as (proxy, asked):
        cluster = {"proxy-url": proxy.replace("//", "//me:p%40ss@"), "tls-server-name": "api.test"}
        seen = await seen_with(kubeconfig(server.replace("127.0.0.1", "inner.test"), user, cluster))
    assert (seen["identity"], asked) == ({"certificate": "ada", "impersonate-user": "eve"}, ["inner.test"])


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_plain_http_goes_through_a_proxy_too(scheme):
    async with serving(tls=False) as server, proxying(scheme, server, "secret") as (proxy, asked):
        seen = await seen_with(kubeconfig(server, {}, {"proxy-url": proxy.replace("//", "//me:secret@")}))
    assert (seen["identity"], asked) == ({}, ["127.0.0.1"])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("password", "name", "words"),
    # Python 3.11.7 loses the reason when a handshake fails inside another TLS connection.
    [("other", "api.test", "through the proxy"), ("secret", "other.test", "certificate verify failed|TLS-in-TLS")],
)
async def test_a_failure_is_one_that_the_watches_retry_and_hides_the_password(scheme, password, name, words):
    async with serving() as server, proxying(scheme, server, password) as (proxy, _):
        cluster = {"proxy-url": proxy.replace("//", "//me:secret@"), "tls-server-name": name}
        login = await Login.open(kubeconfig(server, None, cluster))
        async with login.session() as session:
            with pytest.raises(aiohttp.ClientConnectionError, match=words) as caught:
                await session.get(login.server)
    assert "secret" not in f"{caught.value} {caught.value!r}"
