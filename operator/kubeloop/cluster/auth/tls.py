"""The certificates and keys that a kubeconfig names, and the TLS settings made from them."""

import base64
import ssl
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from kubeloop.cluster.auth.kubeconfig import Cluster, KubeconfigError, User


@dataclass(frozen=True)
class Certificate:
    source: str
    chain: bytes
    key: bytes = field(repr=False)


def read_authority(cluster: Cluster) -> bytes | None:
    authority = _read("certificate-authority", cluster.certificate_authority, cluster.certificate_authority_data)
    if authority is not None and cluster.insecure_skip_tls_verify:
        raise KubeconfigError("insecure-skip-tls-verify is set together with a certificate-authority. Keep only one")
    return authority


def read_certificate(user: User) -> Certificate | None:
    chain = _read("client-certificate", user.client_certificate, user.client_certificate_data)
    if chain is None:
        return None
    key = _read("client-key", user.client_key, user.client_key_data)
    if key is None:
        raise KubeconfigError("client-certificate has no key. Add client-key or client-key-data")
    return Certificate("client-certificate and client-key", chain, key)


def build_tls(cluster: Cluster, authority: bytes | None, certificate: Certificate | None) -> ssl.SSLContext:
    # Python's default context makes checks that kubectl does not, and that many clusters' own CAs fail.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # kubectl trusts an intermediate CA without its root.
    tls.hostname_checks_common_name = False
    if cluster.insecure_skip_tls_verify:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    elif authority is None:
        tls.load_default_certs()
    else:
        try:
            tls.load_verify_locations(cadata=authority.decode("ascii", errors="ignore"))
        except (ssl.SSLError, ValueError) as error:
            raise KubeconfigError("certificate-authority holds no certificate. Give it one in PEM form") from error
    if certificate:
        _load_client_certificate(tls, certificate)
    return tls


def _load_client_certificate(tls: ssl.SSLContext, certificate: Certificate) -> None:
    """Python loads a key only from a file, so the key briefly goes into a folder that only this user can read."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            chain, key = Path(folder, "chain"), Path(folder, "key")
            chain.write_bytes(certificate.chain)
            key.write_bytes(certificate.key)
            tls.load_cert_chain(chain, key, password="")  # Without a password, OpenSSL would prompt for one.
    except ssl.SSLError as error:
        raise KubeconfigError(
            f"{certificate.source} cannot be loaded: {error}. They must be a pair in PEM form, with no passphrase"
        ) from error
    except OSError as error:
        raise KubeconfigError(f"{certificate.source} need a temporary folder: {error}. Name one in TMPDIR") from error


def read_file(name: str, path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise KubeconfigError(f"{name} cannot be read: {error}. Check the path and its permissions") from error


def _read(name: str, path: str, data: str) -> bytes | None:
    if path and data:
        raise KubeconfigError(f"{name} and {name}-data are both set. Keep only one")
    if path:
        return read_file(name, path)
    try:
        return base64.b64decode(data.replace("\r", "").replace("\n", ""), validate=True) or None
    except ValueError as error:
        raise KubeconfigError(f"{name}-data is not base64. Encode the whole PEM file") from error
