"""What a refusal by the API server means. Its text can quote the user's own words, so its Status decides."""

from typing import NamedTuple

from kubeloop.cluster.http.api import ApiError
from kubeloop.engine.facts import Blocker, Observation, Stage
from kubeloop.reconcile.backend import TransientError

_TOO_LARGE = ("etcdserver: request is too large", "message larger than max")
# The API server tries a create that was too large once more, without its managed fields. A Job then has a new UID
# beside this label from the first try, and is refused for that.
_STALE_UID_LABEL = "spec.template.metadata.labels[batch.kubernetes.io/controller-uid]"
_QUOTA = "exceeded quota: "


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
    return error.code == 400 or (error.code == 422 and bool(error.fields))


def is_over_quota(error: TransientError) -> bool:
    """A quota's refusal has no reason or cause of its own."""
    return isinstance(error, ApiError) and error.code == 403 and _QUOTA in str(error)


class WaitReason(NamedTuple):
    message: str = ""
    blocker: Blocker | None = None


def wait_reason_from(refusal: str) -> WaitReason:
    """For the text of a refused create, or of a warning Event. In neither does a quota have a reason of its own."""
    _, is_quota, quota = refusal.partition(_QUOTA)
    if not is_quota:
        return WaitReason(f"waiting: {refusal.removeprefix('Error creating: ')}", Blocker.OTHER)
    counts_objects = "count/jobs" in quota or "count/pods" in quota
    return WaitReason(f"waiting for quota: {quota}", Blocker.OBJECT_QUOTA if counts_objects else Blocker.RESOURCE_QUOTA)


def refused(error: TransientError) -> Observation:
    """What the engine is told of a Job whose create has failed, and will be tried again."""
    why = wait_reason_from(str(error))
    return Observation(Stage.REFUSED, why.message, blocker=why.blocker)
