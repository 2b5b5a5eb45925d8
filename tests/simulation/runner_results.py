"""A model of _kl_return in cluster/runner/results.sh, for an image without gzip."""

import base64
import hashlib


def returned(result):
    """The line of the termination message, and the frame for the log."""
    text = base64.b64encode(result).decode()
    if len(result) <= 256:
        return f"kubeloop-output here {len(result)} {text}\n", b""
    checksum = hashlib.sha256(result).hexdigest()
    pieces = ["", *(text[start : start + 16000] for start in range(0, len(text), 16000))]
    frame = "".join(f"kubeloop-frame {checksum[:16]} {piece}\n" for piece in pieces)
    return f"kubeloop-output log {len(result)} {checksum}{f' {text}' * (len(text) <= 3900)}\n", frame.encode()
