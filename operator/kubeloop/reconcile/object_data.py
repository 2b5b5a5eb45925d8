"""Reads the keys of ConfigMaps and Secrets as bytes."""

import base64

from kubeloop.engine.facts import Missing
from kubeloop.reconcile.backend import Object


def content_of(found: Object) -> dict[str, bytes]:
    encoded, plain = ("data", "stringData") if found.get("kind") == "Secret" else ("binaryData", "data")
    content = {key: base64.b64decode(value) for key, value in (found.get(encoded) or {}).items()}
    return content | {key: value.encode() for key, value in (found.get(plain) or {}).items()}


def key_of_config_map(found: Object, key: str, *, is_permanent: bool = False) -> bytes | Missing:
    content = content_of(found)
    if key in content:
        return content[key]
    return Missing(
        f"ConfigMap {found['metadata']['name']} has no key {key} (it has: {', '.join(content)})", is_permanent
    )
