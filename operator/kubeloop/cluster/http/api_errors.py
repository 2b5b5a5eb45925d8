"""What a refusal by the API server means. Its text can quote the user's own words, so its Status decides."""

from kubeloop.cluster.http.api import ApiError
from kubeloop.reconcile.backend import TransientError

_TOO_LARGE = ("etcdserver: request is too large", "message larger than max")
# The API server tries a create that was too large once more, without its managed fields. A Job then has a new UID
# beside this label from the first try, and is refused for that.
_STALE_UID_LABEL = "spec.template.metadata.labels[batch.kubernetes.io/controller-uid]"
_QUOTA = "exceeded quota: "
_WAITING_FOR_QUOTA = "waiting for quota: "


def is_rejection(error: TransientError) -> bool:
    """Whether the request arrived and was turned down, so that it had no effect and would be turned down again."""
    return isinstance(error, ApiError) and error.code in (400, 403, 413, 422)


def is_too_large(error: TransientError) -> bool:
    """Past etcd's limit, the API server passes on gRPC's words with the code 500, and with no reason or cause."""
    if not isinstance(error, ApiError):
        return False
    if error.code == 500:
        return any(sign in str(error) for sign in _TOO_LARGE)
    return error.code == 413 or _STALE_UID_LABEL in error.fields


def is_malformed(error: TransientError) -> bool:
    """An admission policy's denial can have the same codes, but names no field, and someone may lift it."""
    if not isinstance(error, ApiError) or str(error).startswith('admission webhook "'):
        return False
    return error.code in (400, 413) or (error.code == 422 and bool(error.fields))


def is_over_quota(error: TransientError) -> bool:
    """A quota's refusal has no reason or cause of its own."""
    return isinstance(error, ApiError) and error.code == 403 and _QUOTA in str(error)


def why_it_waits(refusal: str) -> str:
    _, is_quota, quota = refusal.partition(_QUOTA)
    return _WAITING_FOR_QUOTA + quota if is_quota else f"waiting: {refusal.removeprefix('Error creating: ')}"


def waits_for_quota(why: str) -> bool:
    return why.startswith(_WAITING_FOR_QUOTA)
