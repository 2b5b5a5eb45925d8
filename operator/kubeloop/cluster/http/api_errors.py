"""Classifies the API server's errors.

An error's text can quote the user's own words, so the code and the causes in its Status decide wherever they can.
"""

from typing import NamedTuple

from kubeloop.cluster.http.api import ApiError
from kubeloop.engine.facts import Blocker, Observation, Stage
from kubeloop.reconcile.backend import TransientError

_TOO_LARGE = ("etcdserver: request is too large", "message larger than max")
# If a create is too large, the API server tries it again without managedFields. The Job then has a new UID, but still
# has this label from the first try, and is refused because the two differ.
_STALE_UID_LABEL = "spec.template.metadata.labels[batch.kubernetes.io/controller-uid]"
_QUOTA = "exceeded quota: "


def is_rejection(error: TransientError) -> bool:
    """Whether the server received and refused the request, so that it had no effect and would be refused again."""
    return isinstance(error, ApiError) and error.code in (400, 403, 413, 422)


def is_too_large(error: TransientError) -> bool:
    """Whether the object is too large to store. Past etcd's limit, the error is a 500 with only gRPC's text."""
    if not isinstance(error, ApiError):
        return False
    if error.code == 500:
        return any(sign in str(error) for sign in _TOO_LARGE)
    return error.code == 413 or _STALE_UID_LABEL in error.fields


def is_malformed(error: TransientError) -> bool:
    """Whether the object itself is invalid, so that trying again cannot help.

    A denial by an admission policy can have the same codes, but it names no field, and someone may lift the policy.
    """
    if not isinstance(error, ApiError) or str(error).startswith('admission webhook "'):
        return False
    return error.code == 400 or (error.code == 422 and bool(error.fields))


def is_over_quota(error: TransientError) -> bool:
    """Whether a ResourceQuota refused the request. No reason or cause says so, only the text."""
    return isinstance(error, ApiError) and error.code == 403 and _QUOTA in str(error)


class WaitReason(NamedTuple):
    """Why a Job is waiting, as shown in status."""

    message: str = ""
    blocker: Blocker | None = None


def wait_reason_from(refusal: str) -> WaitReason:
    """Interprets the text of a refused create or of a warning Event. Only the text shows that a quota is the cause."""
    _, is_quota, quota = refusal.partition(_QUOTA)
    if not is_quota:
        return WaitReason(f"waiting: {refusal.removeprefix('Error creating: ')}", Blocker.OTHER)
    counts_objects = "count/jobs" in quota or "count/pods" in quota
    return WaitReason(f"waiting for quota: {quota}", Blocker.OBJECT_QUOTA if counts_objects else Blocker.RESOURCE_QUOTA)


def refused(error: TransientError) -> Observation:
    """The Observation of a Job whose create has failed and will be tried again."""
    why = wait_reason_from(str(error))
    return Observation(Stage.REFUSED, why.message, blocker=why.blocker)
