"""Each field of a kubeconfig either has the meaning that kubectl gives it, or is refused."""

import contextlib
import json
import subprocess
from pathlib import Path

import pytest

from kubeloop.cluster.auth.login import Login, Target
from kubeloop.cluster.http.api import ApiError
from kubeloop.reconcile.backend import TransientError
from tests.cluster.loopback import (  # noqa: F401  # certificates and own_home are fixtures.
    certificates,
    encoded,
    id_token,
    kubeconfig,
    oidc,
    own_home,
    seen_with,
    serving,
)

NOWHERE = "https://127.0.0.1:1"  # For the tests that make no request.
ID_TOKEN = id_token(86_400)
TOKEN = {"token": "ada"}
BEARER = {"authorization": "Bearer ada"}
CERTIFICATE = {"client-certificate": "ada.crt", "client-key": "ada.key"}
FAILS = {"exec": {"apiVersion": "client.authentication.k8s.io/v1beta1", "command": "false"}}
NO_AUTHORITY = {"certificate-authority": None}

USERS = {
    "token": (TOKEN, BEARER),
    "tokenFile": ({"tokenFile": "token"}, {"authorization": "Bearer filed"}),
    "tokenFile before token": (TOKEN | {"tokenFile": "token"}, {"authorization": "Bearer filed"}),
    "token if tokenFile is absent": (TOKEN | {"tokenFile": "absent"}, BEARER),
    "password": ({"username": "ada", "password": "ü"}, {"authorization": "Basic YWRhOsO8"}),
    "certificate": (CERTIFICATE, {"certificate": "ada"}),
    "certificate and token": (CERTIFICATE | TOKEN, BEARER | {"certificate": "ada"}),
    "token before exec": (TOKEN | FAILS, BEARER),
    "certificate before exec": (CERTIFICATE | FAILS, {"certificate": "ada"}),
    "oidc": (oidc(ID_TOKEN), {"authorization": f"Bearer {ID_TOKEN}"}),
    "token before oidc": (TOKEN | oidc(ID_TOKEN), BEARER),
    "null and unknown fields": (TOKEN | {"exec": None, "as-groups": None, "colour": "red"}, BEARER),
    "as": (TOKEN | {"as": "zoë"}, BEARER | {"impersonate-user": "zoë"}),
    "all of as": (
        TOKEN | {"as": "eve", "as-uid": "7", "as-groups": ["a", "b"], "as-user-extra": {"x.io/50%": ["c", "d"]}},
        BEARER
        | {"impersonate-user": "eve", "impersonate-uid": "7", "impersonate-group": "a|b"}
        | {"impersonate-extra-x.io%2f50%25": "c|d"},
    ),
}

BAD_USERS = [
    ({}, "user has no credentials"),
    ({"as": "eve"}, "user has no credentials"),
    (TOKEN | {"as-uid": "7"}, "as-uid is set without as"),
    (TOKEN | {"as-groups": ["a"]}, "as-groups is set without as"),
    (TOKEN | {"as-user-extra": {"a": ["b"]}}, "as-user-extra is set without as"),
    (TOKEN | {"as": "eve", "as-groups": "a"}, r"Expected `array`, got `str` - at `\$.as-groups`"),
    (TOKEN | {"as": "eve\n"}, "as holds a line break"),
    (TOKEN | {"as": " "}, "as is blank"),
    ({"token": "a\nb"}, "token holds a line break"),
    ({"token": 7}, r"Expected `str`, got `int` - at `\$.token`"),
    ({"tokenFile": "absent"}, "tokenFile cannot be read"),
    ({"tokenFile": "/dev/null"}, "tokenFile is empty"),
    (TOKEN | {"username": "ada"}, "together with username or password"),
    ({"client-certificate": "ada.crt"}, "client-certificate has no key"),
    (CERTIFICATE | {"client-key": "bob.key"}, "client-certificate and client-key cannot be loaded"),
    (CERTIFICATE | {"client-key": "absent"}, "client-key cannot be read"),
    (CERTIFICATE | {"client-key-data": "YQ=="}, "client-key and client-key-data are both set"),
    ({"client-certificate-data": "YQ==", "client-key-data": "YQ=="}, "cannot be loaded"),
    ({"client-certificate-data": "-----BEGIN"}, "client-certificate-data is not base64"),
    ({"auth-provider": {"name": "gcp"}}, "auth-provider 'gcp' is not supported.*exec plugin"),
    (oidc(id_token(-5)), "oidc has expired. Run `kubectl version`"),
    (oidc("a.b.c"), "oidc is missing or damaged"),
    (oidc(ID_TOKEN) | FAILS, "exec and auth-provider are both set"),
]

BAD_CLUSTERS = [
    ({"server": ""}, "server needs https://"),
    ({"server": "127.0.0.1:1"}, "server needs https://"),
    ({"server": "localhost:1"}, "server needs https://"),
    ({"server": "https://127.0.0.1:port"}, "server is not a URL"),
    ({"server": "https://ada:secret@127.0.0.1:1"}, "server holds a user name or password"),
    ({"certificate-authority": "absent"}, "certificate-authority cannot be read"),
    ({"certificate-authority": "/dev/null"}, "certificate-authority holds no certificate"),
    (NO_AUTHORITY | {"certificate-authority-data": "YQ=="}, "certificate-authority holds no certificate"),
    ({"certificate-authority-data": "YQ=="}, "certificate-authority and certificate-authority-data are both set"),
    ({"insecure-skip-tls-verify": True}, "insecure-skip-tls-verify is set together with"),
    (NO_AUTHORITY | {"insecure-skip-tls-verify": "false"}, "Expected `bool`, got `str`"),
    ({"proxy-url": "socks4://me:secret@127.0.0.1:1"}, "proxy-url is not a proxy's URL"),
    ({"proxy-url": "127.0.0.1:1"}, "proxy-url is not a proxy's URL"),
]

VERIFICATIONS = [
    ({}, True),
    ({"tls-server-name": "api.test"}, True),
    ({"tls-server-name": "other.test"}, False),
    ({"certificate-authority": "bob.crt"}, False),
    (NO_AUTHORITY, False),
    (NO_AUTHORITY | {"insecure-skip-tls-verify": True}, True),
]


@pytest.mark.parametrize(("user", "identity"), USERS.values(), ids=USERS)
async def test_what_the_server_learns_of_a_user(user, identity):
    Path("token").write_text("filed\n")
    async with serving() as server:
        assert (await seen_with(kubeconfig(server, user)))["identity"] == identity


@pytest.mark.parametrize(
    ("user", "cluster", "words"),
    [(user, {}, words) for user, words in BAD_USERS] + [(TOKEN, cluster, words) for cluster, words in BAD_CLUSTERS],
)
async def test_a_refusal_names_the_file_and_the_field_in_one_line(user, cluster, words):
    with pytest.raises(TransientError, match=f"^cannot use .*config: .*{words}") as caught:
        await Login.open(kubeconfig(NOWHERE, user, cluster))
    assert "\n" not in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("cluster", "trusted"), VERIFICATIONS)
async def test_the_server_is_verified(cluster, trusted):
    async with serving() as server:
        with contextlib.nullcontext() if trusted else pytest.raises(ApiError, match="certificate verify failed"):
            assert (await seen_with(kubeconfig(server, TOKEN, cluster)))["token"] == "ada"


async def test_certificates_may_be_written_into_the_file():
    user = {"client-certificate-data": encoded("bob.crt"), "client-key-data": encoded("bob.key")}
    cluster = NO_AUTHORITY | {"certificate-authority-data": encoded("api.crt")}
    async with serving() as server:
        assert (await seen_with(kubeconfig(server, user, cluster)))["identity"] == {"certificate": "bob"}


async def test_a_key_with_a_passphrase_is_refused():
    subprocess.run(["openssl", "pkey", "-in", "ada.key", "-out", "locked", "-aes128", "-passout", "pass:x"], check=True)
    with pytest.raises(TransientError, match="with no passphrase"):
        await Login.open(kubeconfig(NOWHERE, CERTIFICATE | {"client-key": "locked"}))


@pytest.mark.parametrize("user", [TOKEN, FAILS, {}])
async def test_plain_http_gets_no_credentials(user):
    async with serving(tls=False) as server:
        assert (await seen_with(kubeconfig(server, user | {"as": "eve"})))["identity"] == {"impersonate-user": "eve"}


@pytest.mark.parametrize(("suffix", "path"), [("/", "/"), ("/k8s/c-1", "/k8s/c-1/"), ("/k8s/?a=b#c", "/k8s/")])
async def test_a_path_in_the_server_comes_before_ours(suffix, path):
    async with serving() as server:
        assert (await seen_with(kubeconfig(server + suffix)))["path"] == path


@pytest.mark.parametrize("disabled", [False, True])
async def test_compression_can_be_disabled(disabled):
    async with serving() as server:
        assert (await seen_with(kubeconfig(server, TOKEN, {"disable-compression": disabled})))["gzip"] is not disabled


@pytest.mark.parametrize(("context", "token", "namespace"), [(None, "ada", "team"), ("second", "bob", "default")])
async def test_the_context_gives_the_user_and_the_namespace(monkeypatch, context, token, namespace):
    async with serving() as server:
        monkeypatch.setenv("KUBECONFIG", f"absent::{kubeconfig(server).kubeconfig}")
        assert (await Login.open(Target(context=context))).namespace == namespace
        assert (await seen_with(Target(context=context)))["token"] == token


async def test_the_first_file_gives_a_whole_entry_and_its_paths_start_there(monkeypatch):
    Path("near").mkdir()
    Path("near/token").write_text("near")
    Path("near/config").write_text("users: [{name: ada, user: {tokenFile: token}}]")
    Path("empty").touch()
    Path("last").write_text("current-context: second")
    async with serving() as server:
        kubeconfig(server, TOKEN | {"as": "eve"})
        monkeypatch.setenv("KUBECONFIG", "../empty:config:../config:../last")
        monkeypatch.chdir("near")
        assert (await seen_with(Target()))["identity"] == {"authorization": "Bearer near"}


async def test_the_option_names_one_file_and_overrides_the_variable(monkeypatch):
    monkeypatch.setenv("KUBECONFIG", kubeconfig(NOWHERE, current="second").kubeconfig)
    assert (await Login.open(kubeconfig(NOWHERE, file="a:b"))).namespace == "team"
    with pytest.raises(TransientError, match=r"there is no kubeconfig at config:config.*--local"):
        await Login.open(Target("config:config"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"current-context": ""}, "current-context is not set"),
        ({"current-context": "third"}, "there is no context named 'third'"),
        ({"users": None}, "there is no user named 'ada'"),
        ({"clusters": []}, "there is no cluster named 'ours'"),
        ({"users": [{"name": "ada", "user": TOKEN}] * 2}, "users has 'ada' more than once"),
        ({"clusters": 3}, r"got `int` - at `\$.clusters`"),
        ({"kind": "Pod"}, r"'Pod' - at `\$.kind`"),
    ],
)
async def test_a_context_that_does_not_hold_together_is_refused(change, words):
    target = kubeconfig(NOWHERE)
    Path("config").write_text(json.dumps(json.loads(Path("config").read_text()) | change))
    with pytest.raises(TransientError, match=words):
        await Login.open(target)


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"token: secret: {", "line 1: not valid YAML"), (b"\xff", "cannot be read"), (b"[]", "Expected `object`")],
)
async def test_a_damaged_file_is_not_passed_over(monkeypatch, content, words):
    Path("damaged").write_bytes(content)
    monkeypatch.setenv("KUBECONFIG", f"{kubeconfig(NOWHERE).kubeconfig}:damaged")
    with pytest.raises(TransientError, match=f": damaged.*{words}") as caught:
        await Login.open(Target())
    assert "secret" not in str(caught.value)
