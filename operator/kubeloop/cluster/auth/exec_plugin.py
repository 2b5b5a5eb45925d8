"""Runs a kubeconfig's `exec` plugin, which shares the terminal so that it can ask the user to log in."""

import asyncio
import base64
import contextlib
import json
import os
import shutil
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from kubeloop.cluster.auth.kubeconfig import Cluster, Exec, KubeconfigError, read_yaml
from kubeloop.reconcile.backend import Object

_V1, _V1BETA1 = "client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1"
_EXTENSION = "client.authentication.k8s.io/exec"


class ExecCredentialStatus(msgspec.Struct, rename="camel"):
    token: str | None = None
    client_certificate_data: str | None = None
    client_key_data: str | None = None
    expiration_timestamp: Annotated[datetime, msgspec.Meta(tz=True)] | None = None


class _ExecCredential(msgspec.Struct, rename="camel"):
    api_version: str
    status: ExecCredentialStatus
    kind: Literal["ExecCredential"] = "ExecCredential"


class _AllowlistEntry(msgspec.Struct):
    command: str = ""
    name: str = ""  # The older spelling of `command`.


class _Kuberc(msgspec.Struct, rename="camel"):
    credential_plugin_policy: Literal["", "AllowAll", "DenyAll", "Allowlist"] = ""
    credential_plugin_allowlist: tuple[_AllowlistEntry, ...] | None = None


async def run_plugin(plugin: Exec, cluster: Cluster, authority: bytes | None) -> ExecCredentialStatus:
    if plugin.api_version not in (_V1, _V1BETA1):
        raise KubeconfigError(f"exec.apiVersion is {plugin.api_version!r}. Set it to {_V1} or {_V1BETA1}")
    interactive, program = _is_interactive(plugin), _find_program(plugin)
    _check_allowed(program)
    spec: Object = {"interactive": interactive}
    if plugin.provide_cluster_info:
        spec["cluster"] = _describe(cluster, authority)
    request = json.dumps({"kind": "ExecCredential", "apiVersion": plugin.api_version, "spec": spec})
    variables = {variable.name: variable.value for variable in plugin.env}
    try:
        process = await asyncio.create_subprocess_exec(
            plugin.command,
            *plugin.args,
            executable=program,
            env={**os.environ, **variables, "KUBERNETES_EXEC_INFO": request},
            stdin=None if interactive else asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
        )
    except (OSError, ValueError) as error:
        raise KubeconfigError(
            f"exec plugin {plugin.command} cannot start: {error}. Check command, args and env"
        ) from error
    try:
        output, _ = await process.communicate()
    except asyncio.CancelledError:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        raise
    if process.returncode:
        raise KubeconfigError(
            f"exec plugin {plugin.command} failed with exit code {process.returncode}. "
            "See what it printed, and log in again"
        )
    return _parse_reply(plugin, output)


def _is_interactive(plugin: Exec) -> bool:
    mode = plugin.interactive_mode or ("IfAvailable" if plugin.api_version == _V1BETA1 else "")
    if mode not in ("Never", "IfAvailable", "Always"):
        raise KubeconfigError(f"exec.interactiveMode is {mode!r}. Set it to Never, IfAvailable or Always")
    if mode == "Always" and not os.isatty(0):
        raise KubeconfigError("exec.interactiveMode is Always, but standard input is not a terminal. Run this from one")
    return mode != "Never" and os.isatty(0)


def _find_program(plugin: Exec) -> str:
    """The plugin's absolute path. The lookup uses this process's PATH, even if the plugin's `env` sets another."""
    if not plugin.command:
        raise KubeconfigError("exec.command is not set. Name the plugin's program")
    program = shutil.which(plugin.command)
    if program is None:
        hint = "".join(filter(str.isprintable, " ".join(plugin.install_hint.split()))).rstrip(".")
        raise KubeconfigError(f"exec.command {plugin.command} is missing or not executable. {hint or 'Install it'}")
    if not os.path.isabs(program):
        raise KubeconfigError(
            f"exec.command {plugin.command} is found only through a relative PATH. Give its full path"
        )
    return program


def _check_allowed(program: str) -> None:
    """Refuses a plugin that the user's kuberc file would not let kubectl run."""
    named = os.environ.get("KUBERC")
    path = Path(named or os.path.expanduser("~/.kube/kuberc"))
    if named == "off" or os.environ.get("KUBECTL_KUBERC", "").lower() == "false" or not (named or os.path.exists(path)):
        return
    kuberc = read_yaml(path, _Kuberc)
    policy, allowlist = kuberc.credential_plugin_policy, kuberc.credential_plugin_allowlist
    if allowlist is not None and policy != "Allowlist":
        raise KubeconfigError(
            f"credentialPluginAllowlist is set in {path}. Set credentialPluginPolicy to Allowlist with it"
        )
    listed = any(shutil.which(entry.command or entry.name) == program for entry in allowlist or ())
    if policy in ("DenyAll", "Allowlist") and not listed:
        raise KubeconfigError(
            f"credentialPluginPolicy in {path} forbids the exec plugin {program}. Allow it if you trust it"
        )


def _describe(cluster: Cluster, authority: bytes | None) -> Object:
    fields = {
        "server": cluster.server,
        "tls-server-name": cluster.tls_server_name,
        "insecure-skip-tls-verify": cluster.insecure_skip_tls_verify,
        "certificate-authority-data": base64.b64encode(authority or b"").decode(),
        "proxy-url": cluster.proxy_url,
        "disable-compression": cluster.disable_compression,
    }
    config = next((entry.extension for entry in cluster.extensions if entry.name == _EXTENSION), None)
    return {name: value for name, value in fields.items() if value} | {"config": config}


def _parse_reply(plugin: Exec, output: bytes) -> ExecCredentialStatus:
    def refuse(problem: str) -> KubeconfigError:
        return KubeconfigError(f"exec plugin {plugin.command} {problem}. Check exec.args and exec.apiVersion")

    try:
        reply = msgspec.json.decode(output, type=_ExecCredential)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise refuse(f"did not print an ExecCredential in JSON: {error}") from error
    issued = reply.status
    if reply.api_version != plugin.api_version:
        raise refuse(f"answered in {reply.api_version!r}, not in {plugin.api_version}")
    if bool(issued.client_certificate_data) != bool(issued.client_key_data):
        raise refuse("gave only one of a certificate and its key")
    if not ((issued.token or "").strip() or issued.client_certificate_data):
        raise refuse("gave neither a token nor a certificate")
    return issued
