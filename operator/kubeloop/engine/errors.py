"""The error with which a node fails its step."""

from kubeloop.api.constants import Reason
from kubeloop.errors import InputError


class StepError(InputError):
    """A failure with its own reason for status. If `retryable` is False, the step's `retry` does not apply."""

    def __init__(self, reason: Reason, message: str, *, retryable: bool = True) -> None:
        super().__init__(message)
        self.reason, self.retryable = reason, retryable
