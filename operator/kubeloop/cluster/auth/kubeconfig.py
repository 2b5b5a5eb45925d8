"""Finds a context in kubeconfig files as kubectl does, and refuses a context that kubectl might read differently.

The official Python client is not used, because it skips the fields that it does not know, such as `as`.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace
from yarl import URL

from kubeloop.formats import yaml_reader
from kubeloop.formats.text import TextError
from kubeloop.reconcile.backend import Object, TransientError

_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")

T = TypeVar("T")


class KubeconfigError(TransientError):
    """Its message names the field at fault and says what to do. `Login` adds the name of the file."""


class Extension(Struct, frozen=True):
    name: str = ""
    extension: Any = None


class Cluster(Struct, frozen=True, rename="kebab"):
    server: str = ""
    tls_server_name: str = ""
    insecure_skip_tls_verify: bool = False
    certificate_authority: str = ""
    certificate_authority_data: str = ""
    proxy_url: str = ""
    disable_compression: bool = False
    extensions: tuple[Extension, ...] = ()


class Variable(Struct, frozen=True):
    name: str
    value: str = ""


class Exec(Struct, frozen=True, rename="camel"):
    command: str = ""
    args: tuple[str, ...] = ()
    env: tuple[Variable, ...] = ()
    api_version: str = ""
    install_hint: str = ""
    provide_cluster_info: bool = False
    interactive_mode: str = ""


class AuthProvider(Struct, frozen=True):
    name: str = ""
    config: dict[str, str] = field(default_factory=dict)


class User(Struct, frozen=True, rename="kebab"):
    client_certificate: str = ""
    client_certificate_data: str = ""
    client_key: str = ""
    client_key_data: str = ""
    token: str = ""
    token_file: str = field(default="", name="tokenFile")
    username: str = ""
    password: str = ""
    auth_provider: AuthProvider | None = None
    exec: Exec | None = None
    as_user: str = field(default="", name="as")
    as_uid: str = ""
    as_groups: tuple[str, ...] = ()
    as_user_extra: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def has_certificate(self) -> bool:
        return bool(self.client_certificate or self.client_certificate_data)

    @property
    def has_own_credentials(self) -> bool:
        """Whether the entry holds or names credentials itself. If so, kubectl does not run the exec plugin."""
        return bool(self.token or self.token_file or self.username or self.has_certificate)


@dataclass(frozen=True)
class Context:
    name: str
    namespace: str
    server: URL
    cluster: Cluster
    user: User


class _ContextEntry(Struct):
    cluster: str = ""
    user: str = ""
    namespace: str = ""


class _File(Struct, rename={"current_context": "current-context", "api_version": "apiVersion"}):
    api_version: Literal["v1", ""] = ""
    kind: Literal["Config", ""] = ""
    current_context: str = ""
    clusters: tuple[Object, ...] = ()
    users: tuple[Object, ...] = ()
    contexts: tuple[Object, ...] = ()


def read_context(paths: list[Path], name: str | None) -> Context:
    """The named context, or else the current context, with its file paths made absolute."""
    files = {path: read_yaml(path, _File) for path in paths}
    name = name or next((file.current_context for file in files.values() if file.current_context), "")
    if not name:
        raise KubeconfigError(
            "current-context is not set. Choose a context with --context or `kubectl config use-context`"
        )
    names, _ = _find(files, "context", name, _ContextEntry)
    cluster, folder = _find(files, "cluster", names.cluster, Cluster)
    cluster = replace(cluster, certificate_authority=_resolve(folder, cluster.certificate_authority))
    user = _with_absolute_paths(*_find(files, "user", names.user, User)) if names.user else User()
    server = _parse_server(cluster.server)
    _check_impersonation(user)
    if server.scheme == "https":
        _check_credentials(user)
    return Context(name, names.namespace or _pod_namespace(), server, cluster, user)


def pod_context() -> Context:
    """The Context for the service account of the pod that this process runs in."""
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ.get("KUBERNETES_SERVICE_PORT", "443")
    server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
    cluster = Cluster(server, certificate_authority=str(_SERVICE_ACCOUNT / "ca.crt"))
    user = User(token_file=str(_SERVICE_ACCOUNT / "token"))
    return Context("", _pod_namespace(), _parse_server(server), cluster, user)


def read_yaml(path: Path, struct_type: type[T]) -> T:
    try:
        return _convert(yaml_reader.read_value(path.read_text("utf-8")), struct_type, path.name)
    except TextError as error:
        raise KubeconfigError(f"{path.name}, line {error.line}: {error.reason}") from error
    except (OSError, UnicodeError) as error:
        raise KubeconfigError(f"{path.name} cannot be read: {error}") from error


def _convert(value: object, struct_type: type[T], what: str) -> T:
    try:
        return msgspec.convert({} if value is None else _without_nulls(value), struct_type)
    except msgspec.ValidationError as error:
        raise KubeconfigError(f"{what}: {error}. Correct that field") from error


def _without_nulls(value: object) -> object:
    """Drops null fields, because kubectl writes `env: null` for a field that is not set.

    An extension is left as it is, since only its owner knows how to read it.
    """
    if isinstance(value, dict):
        return {
            key: part if key == "extension" else _without_nulls(part) for key, part in value.items() if part is not None
        }
    return [_without_nulls(part) for part in value] if isinstance(value, list) else value


def _find(files: dict[Path, _File], kind: str, name: str, struct_type: type[T]) -> tuple[T, Path]:
    """The named entry from the first file that has it, and the folder that the entry's paths are relative to."""
    for path, file in files.items():
        found = [entry.get(kind) for entry in getattr(file, f"{kind}s") if entry.get("name", "") == name]
        if len(found) > 1:
            raise KubeconfigError(f"{kind}s has {name!r} more than once in {path.name}. Keep only one")
        if found:
            return _convert(found[0], struct_type, f"{kind} {name!r}"), path.parent
    raise KubeconfigError(f"there is no {kind} named {name!r}. Add it, or choose one of `kubectl config get-contexts`")


def _resolve(folder: Path, path: str) -> str:
    return path and os.path.normpath(folder / path)


def _with_absolute_paths(user: User, folder: Path) -> User:
    plugin = user.exec
    if plugin and os.sep in plugin.command:  # A bare name is looked up in PATH.
        plugin = replace(plugin, command=_resolve(folder, plugin.command))
    return replace(
        user,
        client_certificate=_resolve(folder, user.client_certificate),
        client_key=_resolve(folder, user.client_key),
        token_file=_resolve(folder, user.token_file),
        exec=plugin,
    )


def _parse_server(server: str) -> URL:
    # kubectl treats a bare host:port as plain HTTP and drops the credentials, which is seldom what was meant.
    advice = "Write it as https://HOST:PORT"
    try:
        url = URL(server)
    except ValueError as error:
        raise KubeconfigError(f"server is not a URL. {advice}") from error
    if url.scheme not in ("http", "https") or not url.host:
        raise KubeconfigError(f"server needs https:// or http://, and a host. {advice}")
    if url.user or url.password:
        raise KubeconfigError("server holds a user name or password. Move them to the user's username and password")
    return url.with_query(None).with_fragment(None)


def _check_impersonation(user: User) -> None:
    extras = [value for values in user.as_user_extra.values() for value in values]
    parts = {"as-uid": user.as_uid, "as-groups": user.as_groups, "as-user-extra": user.as_user_extra}
    for name, value in parts.items():
        if value and not user.as_user:
            raise KubeconfigError(f"{name} is set without as. Name the user to act as")
    if user.as_user.isspace():  # The server would see an empty header, and impersonate nobody.
        raise KubeconfigError("as is blank. Name the user to act as, or remove it")
    texts = {"as": [user.as_user], "as-uid": [user.as_uid], "as-groups": user.as_groups, "as-user-extra": extras}
    for name, values in texts.items():
        for text in values:
            check_header(name, text)


def check_header(name: str, text: str) -> None:
    if _CONTROL_CHARACTER.search(text):
        raise KubeconfigError(f"{name} holds a line break or another control character. Remove it")


def _check_credentials(user: User) -> None:
    if (user.token or user.token_file) and (user.username or user.password):
        raise KubeconfigError(
            "token or tokenFile is set together with username or password. Keep only one way to log in"
        )
    if user.exec and user.auth_provider:
        raise KubeconfigError("exec and auth-provider are both set. Keep only one")
    if user.auth_provider and user.auth_provider.name != "oidc":
        raise KubeconfigError(
            f"auth-provider {user.auth_provider.name!r} is not supported, by kubectl either. Replace it with the "
            "provider's exec plugin, such as gke-gcloud-auth-plugin for gcp or kubelogin for azure"
        )
    if not (user.has_own_credentials or user.exec or user.auth_provider):
        # kubectl would ask for a password here, rather than go on anonymously.
        raise KubeconfigError(
            "the context's user has no credentials. Give it a token, a client-certificate or an exec plugin"
        )


def _pod_namespace() -> str:
    """In a pod, kubectl prefers the pod's own namespace to `default`, even with a kubeconfig."""
    if "KUBERNETES_SERVICE_HOST" not in os.environ or not os.path.isfile(_SERVICE_ACCOUNT / "token"):
        return "default"
    try:
        return os.environ.get("POD_NAMESPACE") or (_SERVICE_ACCOUNT / "namespace").read_text().strip() or "default"
    except OSError:
        return "default"
