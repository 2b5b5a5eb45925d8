"""Sessions and the renewal of their credentials, against a test server on loopback."""

import json
import shutil
from pathlib import Path

import pytest

from kubeloop.cluster.auth import kubeconfig as kubeconfig_module
from kubeloop.cluster.auth.login import Login, Target
from kubeloop.cluster.http.api import ApiError, Request, wait_when_busy
from tests.cluster.loopback import (  # noqa: F401  # certificates and own_home are fixtures.
    advance_clock,
    certificates,
    id_token,
    kubeconfig,
    logged_in,
    oidc,
    own_home,
    serving,
    token_seen,
)


async def test_a_command_waits_when_the_server_is_busy():
    user = {"token": "ada", "as": "eve", "as-groups": ["team"]}
    async with serving() as server, logged_in(kubeconfig(server, user), wait_when_busy) as api:
        seen = await api.call(Request("POST", "/busy", {"times": "3", "for": "0"}, [1]))
    assert seen["body"] == "[1]"
    assert seen["identity"] == {"authorization": "Bearer ada", "impersonate-user": "eve", "impersonate-group": "team"}


@pytest.mark.parametrize(("times", "pause"), [("99", "0"), ("1", "3600"), ("1", "soon")])
async def test_a_command_does_not_wait_for_long(times, pause):
    async with serving() as server, logged_in(kubeconfig(server), wait_when_busy) as api:
        with pytest.raises(ApiError, match="not now"):
            await api.call(Request("GET", "/busy", {"times": times, "for": pause}))


async def test_a_refused_token_is_read_again_from_the_same_context(monkeypatch):
    async with serving({"new", "bob"}) as server, logged_in(kubeconfig(server)) as api:
        with pytest.raises(ApiError, match="who are you"):
            await token_seen(api)
        kubeconfig(server, {"token": "new"}, current="second")
        advance_clock(monkeypatch, 2)
        seen = await api.write("POST", "/", {"text": "ü"})
        assert (seen["token"], seen["body"]) == ("new", '{"text": "ü"}')


async def test_a_token_for_another_server_is_not_sent_to_this_one(monkeypatch):
    async with serving({"new"}) as server, serving() as other, logged_in(kubeconfig(server)) as api:
        kubeconfig(other, {"token": "new"})
        advance_clock(monkeypatch, 2)
        with pytest.raises(ApiError, match="the server of context 'first' has changed"):
            await token_seen(api)


async def test_credentials_that_have_gone_are_a_fault_that_may_pass(monkeypatch):
    async with serving({"new"}) as server, logged_in(kubeconfig(server)) as api:
        Path("config").unlink()
        advance_clock(monkeypatch, 2)
        with pytest.raises(ApiError, match="there is no kubeconfig"):
            await token_seen(api)
        kubeconfig(server, {"token": "new"})
        advance_clock(monkeypatch, 2)
        assert await token_seen(api) == "new"


async def test_a_certificate_is_followed_through_its_rotation(monkeypatch):
    user = {"client-certificate": "ada.crt", "client-key": "ada.key"}
    async with serving() as server, logged_in(kubeconfig(server, user)) as api:
        shutil.copy("bob.crt", "ada.crt")
        advance_clock(monkeypatch, 61)
        assert (await api.get("/"))["identity"] == {"certificate": "ada"}
        shutil.copy("bob.key", "ada.key")
        advance_clock(monkeypatch, 61)
        assert (await api.get("/"))["identity"] == {"certificate": "bob"}


async def test_an_id_token_that_kubectl_has_renewed_is_taken_up(monkeypatch):
    first, second = id_token(1000), id_token(9000)
    async with serving() as server, logged_in(kubeconfig(server, oidc(first))) as api:
        assert await token_seen(api) == first
        advance_clock(monkeypatch, 2000)
        with pytest.raises(ApiError, match="oidc has expired"):
            await token_seen(api)
        kubeconfig(server, oidc(second))
        advance_clock(monkeypatch, 2)
        assert await token_seen(api) == second


async def test_in_a_pod_its_own_token_is_used_and_follows_rotation(monkeypatch):
    Path("token").write_text("one")
    Path("namespace").write_text("system\n")
    shutil.copy("api.crt", "ca.crt")
    monkeypatch.setattr(kubeconfig_module, "_SERVICE_ACCOUNT", Path.cwd())
    async with serving() as server:
        monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
        monkeypatch.setenv("KUBERNETES_SERVICE_PORT", server.rpartition(":")[2])
        assert (await Login.open(Target())).namespace == "system"
        async with logged_in(Target()) as api:
            assert await token_seen(api) == "one"
            Path("token").write_text("two")
            advance_clock(monkeypatch, 61)
            assert await token_seen(api) == "two"
        assert not kubeconfig(server).in_cluster
        assert (await Login.open(Target("config", "second"))).namespace == "system"
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "::1")
    assert (await Login.open(Target())).server == server.replace("127.0.0.1", "[::1]")


async def test_faults_of_the_connection_become_our_own_errors():
    async def streamed(request):
        return b"".join([chunk async for chunk in api.transport.stream(request)])

    async with serving() as server, logged_in(kubeconfig(server)) as api:
        for ask in (api.raw, streamed):
            assert json.loads(await ask(Request("GET", "/", {})))["token"] == "ada"
            with pytest.raises(ApiError, match=r"answered 502: <html>Bad Gateway</html>$"):
                await ask(Request("GET", "/proxy", {}))
            with pytest.raises(ApiError, match=f"no answer from the cluster at {server}: timed out") as caught:
                await ask(Request("GET", "/slow", {}, seconds=0.02))
            assert caught.value.code == 0
