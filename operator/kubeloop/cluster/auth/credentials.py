"""Chooses the credentials of a kubeconfig's user, in kubectl's order of precedence."""

import base64
import json
import math
import time
from dataclasses import dataclass, field
from urllib.parse import quote

from kubeloop.cluster.auth.exec_plugin import run_plugin
from kubeloop.cluster.auth.kubeconfig import AuthProvider, Context, KubeconfigError, User, check_header
from kubeloop.cluster.auth.tls import Certificate, read_authority, read_certificate, read_file

_FILE_SECONDS = 60


@dataclass(frozen=True)
class Credentials:
    authorization: str = field(default="", repr=False)
    certificate: Certificate | None = None
    authority: bytes | None = None
    # When to renew the credentials. This uses the wall clock, which keeps running while a laptop sleeps.
    renew_at: float = math.inf


async def get_credentials(context: Context) -> Credentials:
    user = context.user
    if context.server.scheme == "http":  # kubectl sends no credentials without TLS.
        return Credentials()
    authority = read_authority(context.cluster)
    if user.exec and not user.has_own_credentials:
        issued = await run_plugin(user.exec, context.cluster, authority)
        chain, key = issued.client_certificate_data, issued.client_key_data
        return Credentials(
            _bearer("the exec plugin's token", issued.token) if issued.token else "",
            Certificate("the exec plugin's certificate and key", chain.encode(), key.encode())
            if chain and key
            else None,
            authority,
            issued.expiration_timestamp.timestamp() if issued.expiration_timestamp else math.inf,
        )
    return Credentials(_authorization(user), read_certificate(user), authority, time.time() + _FILE_SECONDS)


def impersonation_headers(user: User) -> list[tuple[str, str]]:
    headers = [("Impersonate-User", user.as_user)] if user.as_user else []
    headers += [("Impersonate-Uid", user.as_uid)] if user.as_uid else []
    headers += [("Impersonate-Group", group) for group in user.as_groups]
    for key, values in user.as_user_extra.items():
        # A key such as example.com/team is not a valid header name, so the server expects it percent-encoded.
        headers += [(f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values]
    return headers


def basic(username: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()


def _authorization(user: User) -> str:
    if user.token_file:
        try:
            return _bearer("tokenFile", read_file("tokenFile", user.token_file).decode(errors="replace"))
        except KubeconfigError:
            if not user.token:
                raise
    if user.token:
        return _bearer("token", user.token)
    if user.username:
        return basic(user.username, user.password)
    return _bearer("id-token", _id_token(user.auth_provider)) if user.auth_provider else ""


def _bearer(name: str, token: str) -> str:
    if not (token := token.strip()):
        raise KubeconfigError(f"{name} is empty. Log in to the cluster again")
    check_header(name, token)
    return f"Bearer {token}"


def _id_token(provider: AuthProvider) -> str:
    """The OIDC id-token, if it has not expired.

    Renewal is left to kubectl, because it may use up the refresh token and kubeloop never writes to the kubeconfig.
    """
    token = provider.config.get("id-token", "")
    try:
        _, claims, _ = token.split(".")
        if json.loads(base64.urlsafe_b64decode(claims + "=="))["exp"] > time.time():
            return token
        problem = "has expired"
    except (ValueError, KeyError, TypeError):
        problem = "is missing or damaged"
    raise KubeconfigError(
        f"the id-token of auth-provider oidc {problem}. "
        "Run `kubectl version` to renew it, or change to an exec plugin such as kubelogin"
    )
