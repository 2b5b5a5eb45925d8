"""The error with which a node fails its step."""

from kubeloop.api.constants import Reason
from kubeloop.errors import InputError


class StepError(InputError):
    def __init__(self, reason: Reason, message: str, *, retryable: bool = True) -> None:
        super().__init__(message)
        self.reason, self.retryable = reason, retryable
