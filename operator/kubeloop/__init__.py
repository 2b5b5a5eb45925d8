"""Run a loop on Kubernetes, from Python.

The names in `__all__` and in `kubeloop.models` are public. All others are private, and can change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kubeloop.sdk.blocking import Client, Run, get, map, submit
    from kubeloop.sdk.client import AsyncClient
    from kubeloop.sdk.errors import Error, InvalidInput, ItemFailed, NotFound, RunFailed, Unreachable
    from kubeloop.sdk.run import AsyncRun
    from kubeloop.sdk.values import OpenWait, Progress, Result

__all__ = [
    "AsyncClient",
    "AsyncRun",
    "Client",
    "Error",
    "InvalidInput",
    "ItemFailed",
    "NotFound",
    "OpenWait",
    "Progress",
    "Result",
    "Run",
    "RunFailed",
    "Unreachable",
    "get",
    "map",
    "submit",
]

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        """Loads a public name on its first use, so that the import and the commands stay quick."""
        if name == "models":
            return import_module("kubeloop.models")
        if name not in __all__:
            raise AttributeError(f"module 'kubeloop' has no attribute {name!r}")
        modules = (import_module(f"kubeloop.sdk.{each}") for each in ("errors", "values", "run", "client", "blocking"))
        return next(vars(module)[name] for module in modules if name in vars(module))

    def __dir__() -> list[str]:
        return [*__all__, "models"]
