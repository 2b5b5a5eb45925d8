"""Logging in through a kubeconfig's exec plugin. Small shell scripts stand in for the plugin."""

import asyncio
import contextlib
import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from kubeloop.cluster.auth.login import Login
from kubeloop.cluster.http.api import ApiError, Request
from kubeloop.reconcile.backend import TransientError
from tests.cluster.loopback import (  # noqa: F401  # certificates and own_home are fixtures.
    advance_clock,
    certificates,
    encoded,
    kubeconfig,
    logged_in,
    own_home,
    seen_with,
    serving,
    token_seen,
)

NOWHERE = "https://127.0.0.1:1"  # For the tests that make no request.
V1, V1BETA1 = "client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"


def plugin(script="", **fields):
    """Writes a plugin, and returns a kubeconfig user that names it.

    The plugin runs the script, saves its KUBERNETES_EXEC_INFO for `calls`, and prints what `issue` last wrote.
    """
    Path("plugin").write_text(f'#!/bin/sh\n{script}\ncd "$HOME"; echo "$KUBERNETES_EXEC_INFO" >> calls; cat issued\n')
    Path("plugin").chmod(0o755)
    issue(token="one")
    return {"exec": {"apiVersion": V1, "command": "./plugin", "interactiveMode": "Never", "env": None, **fields}}


def issue(version=V1, **status):
    Path("issued").write_text(json.dumps({"apiVersion": version, "kind": "ExecCredential", "status": status}))


def calls():
    return [json.loads(line) for line in Path("calls").read_text().splitlines() if line]


def in_an_hour():
    return (datetime.now(UTC) + timedelta(hours=1)).strftime("%Y-%m-%dT%H:%M:%SZ")


def pair(name):
    return {"clientCertificateData": Path(f"{name}.crt").read_text(), "clientKeyData": Path(f"{name}.key").read_text()}


@contextlib.contextmanager
def typing(text, *, terminal):
    """Puts the text on this process's standard input."""
    theirs, ours = os.openpty() if terminal else reversed(os.pipe())
    saved = os.dup(0)
    os.dup2(ours, 0)
    os.write(theirs, text.encode())
    try:
        yield
    finally:
        os.dup2(saved, 0)
        for descriptor in (theirs, ours, saved):
            os.close(descriptor)


async def test_it_is_found_beside_the_kubeconfig_and_gets_its_arguments_and_variables(monkeypatch):
    monkeypatch.setenv("KEPT", "kept")
    monkeypatch.setenv("SET", "old")
    user = plugin('echo "$1|$2|$KEPT|$SET" > got', args=["a b", "$c"], env=[{"name": "SET", "value": "new"}])
    async with serving() as server:
        target = kubeconfig(server, user | {"as": "eve"})
        Path("elsewhere").mkdir()
        monkeypatch.chdir("elsewhere")
        assert (await seen_with(target))["identity"] == {"authorization": "Bearer one", "impersonate-user": "eve"}
    assert Path("got").read_text() == "a b|$c|kept|new\n"


async def test_it_is_told_of_the_cluster_only_if_it_asks():
    extension = {"name": "client.authentication.k8s.io/exec", "extension": {"audience": "us", "zone": None}}
    cluster = {"tls-server-name": "api.test", "disable-compression": True}
    for asks in (False, True):
        await Login.open(kubeconfig(NOWHERE, plugin(provideClusterInfo=asks), cluster | {"extensions": [extension]}))
    cluster |= {"server": NOWHERE, "certificate-authority-data": encoded("api.crt"), "config": extension["extension"]}
    assert calls() == [
        {"kind": "ExecCredential", "apiVersion": V1, "spec": {"interactive": False}},
        {"kind": "ExecCredential", "apiVersion": V1, "spec": {"interactive": False, "cluster": cluster}},
    ]


@pytest.mark.parametrize(
    ("version", "mode", "terminal", "interactive"),
    [
        (V1, "Always", True, True),
        (V1, "IfAvailable", True, True),
        (V1, "IfAvailable", False, False),
        (V1, "Never", True, False),
        (V1BETA1, None, True, True),
    ],
)
async def test_its_prompt_is_shown_and_only_a_terminal_answers(capfd, version, mode, terminal, interactive):
    user = plugin('echo "Code?" >&2; read code; echo "$code" > got', apiVersion=version, interactiveMode=mode)
    issue(version, token="one")
    with typing("1234\n", terminal=terminal):
        await Login.open(kubeconfig(NOWHERE, user))
    assert capfd.readouterr().err == "Code?\n"
    assert (calls()[0]["spec"]["interactive"], Path("got").read_text().strip()) == (interactive, "1234" * interactive)


BAD_PLUGINS = [
    ("exit 7", {}, "plugin failed with exit code 7"),
    ("echo Welcome", {}, "did not print an ExecCredential"),
    ("exit 0", {}, "did not print an ExecCredential"),
    ("", {"apiVersion": V1BETA1}, f"answered in '{V1}'"),
    ("", {"apiVersion": f"{V1}alpha1"}, "exec.apiVersion is .*v1alpha1"),
    ("", {"interactiveMode": None}, "exec.interactiveMode is ''"),
    ("", {"interactiveMode": "Always"}, "standard input is not a terminal"),
    ("", {"command": ""}, "exec.command is not set"),
    ("", {"command": "plugin", "installHint": "Ask\nfor \x1bit."}, "plugin is missing or not executable. Ask for it$"),
    ("", {"command": "./issued"}, "issued is missing or not executable. Install it"),
    ("", {"args": [7]}, r"got `int` - at `\$.exec.args\[0\]`"),
]


@pytest.mark.parametrize(("script", "fields", "words"), BAD_PLUGINS)
async def test_a_plugin_that_does_not_work_stops_the_login(script, fields, words):
    with typing("", terminal=False), pytest.raises(TransientError, match=words):
        await Login.open(kubeconfig(NOWHERE, plugin(script, **fields)))


@pytest.mark.parametrize(
    ("status", "words"),
    [
        ({}, "neither a token nor a certificate"),
        ({"token": "one", "clientKeyData": "a"}, "only one of a certificate and its key"),
        ({"clientCertificateData": "a", "clientKeyData": "b"}, "plugin's certificate and key cannot be loaded"),
        ({"token": "one", "expirationTimestamp": "soon"}, "expirationTimestamp"),
    ],
)
async def test_credentials_that_are_not_whole_stop_the_login(status, words):
    target = kubeconfig(NOWHERE, plugin())
    issue(**status)
    with pytest.raises(TransientError, match=words):
        await Login.open(target)


async def test_it_is_not_taken_from_the_current_folder_by_its_bare_name(monkeypatch):
    monkeypatch.setenv("PATH", f".:{os.environ['PATH']}")
    with pytest.raises(TransientError, match="only through a relative PATH"):
        await Login.open(kubeconfig(NOWHERE, plugin(command="plugin")))


POLICIES = [
    ("credentialPluginPolicy: AllowAll", True),
    ("credentialPluginPolicy: DenyAll", False),
    ("credentialPluginPolicy: Allowlist\ncredentialPluginAllowlist: [{command: plugin}]", True),
    ("credentialPluginPolicy: Allowlist\ncredentialPluginAllowlist: [{command: cat}]", False),
    ("credentialPluginAllowlist: [{command: cat}]", False),
    ("credentialPluginPolicy: Sometimes", False),
]


@pytest.mark.parametrize(("policy", "runs"), POLICIES)
async def test_it_runs_only_if_kuberc_allows_it(monkeypatch, policy, runs):
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    Path(".kube").mkdir()
    Path(".kube/kuberc").write_text(f"apiVersion: kubectl.config.k8s.io/v1beta1\nkind: Preference\n{policy}")
    with contextlib.nullcontext() if runs else pytest.raises(TransientError, match="credentialPluginPolicy"):
        await Login.open(kubeconfig(NOWHERE, plugin()))
    assert Path("calls").exists() == runs


async def test_it_runs_again_when_its_credentials_expire_and_no_sooner(monkeypatch):
    user = plugin()
    issue(token="one", expirationTimestamp=in_an_hour(), **pair("ada"))
    async with serving() as server, logged_in(kubeconfig(server, user)) as api:
        issue(**pair("bob"))
        advance_clock(monkeypatch, 3000)
        assert (await api.get("/"))["identity"] == {"authorization": "Bearer one", "certificate": "ada"}
        advance_clock(monkeypatch, 1000)
        assert (await api.get("/"))["identity"] == {"certificate": "bob"}
        advance_clock(monkeypatch, 1_000_000)
        await api.get("/")
    assert len(calls()) == 2


async def test_many_refused_requests_share_one_run(monkeypatch):
    async with serving({"two"}) as server, logged_in(kubeconfig(server, plugin())) as api:
        issue(token="two")
        advance_clock(monkeypatch, 2)
        assert await asyncio.gather(*(token_seen(api) for _ in range(10))) == ["two"] * 10
    assert len(calls()) == 2


async def test_a_later_failure_fails_requests_until_it_passes(monkeypatch):
    user = plugin()
    issue(token="one", expirationTimestamp=in_an_hour())
    async with serving() as server, logged_in(kubeconfig(server, user)) as api:
        Path("issued").unlink()
        advance_clock(monkeypatch, 4000)
        for _ in range(2):
            with pytest.raises(ApiError, match="failed with exit code 1"):
                await token_seen(api)
        issue(token="two")
        advance_clock(monkeypatch, 2)
        assert await token_seen(api) == "two"
    assert len(calls()) == 3


async def test_a_request_that_times_out_does_not_end_a_login_in_progress(monkeypatch):
    user = plugin("echo started >> starts; while [ -e hold ]; do sleep 0.01; done")
    issue(token="one", expirationTimestamp=in_an_hour())
    async with serving() as server, logged_in(kubeconfig(server, user)) as api:
        Path("hold").touch()
        advance_clock(monkeypatch, 4000)
        with pytest.raises(ApiError, match="timed out"):
            await api.raw(Request("GET", "/", {}, seconds=0.1))
        issue(token="two")
        Path("hold").unlink()
        assert await token_seen(api) == "two"
    assert Path("starts").read_text().count("started") == 2
