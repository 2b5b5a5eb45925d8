"""Turns --namespace, --context, --kubeconfig and --local into a WorkflowClient."""

import contextlib
import shlex
from collections.abc import AsyncIterator
from dataclasses import dataclass

from kubeloop.client.interface import WorkflowClient
from kubeloop.errors import InputError
from kubeloop.reconcile.backend import TransientError


@dataclass(frozen=True)
class ConnectionOptions:
    namespace: str | None = None
    context: str | None = None
    kubeconfig: str | None = None
    local: bool = False

    def command(self, *words: str) -> str:
        """A command line to suggest to the user, with the same connection options as this one."""
        options = {"-n": self.namespace, "--context": self.context, "--kubeconfig": self.kubeconfig}
        given = [word for option, value in options.items() if value for word in (option, value)]
        return shlex.join(["kubeloop", *words, *(["--local"] if self.local else []), *given])

    @contextlib.asynccontextmanager
    async def client(self) -> AsyncIterator[WorkflowClient]:
        """Opens the client. An ApiError inside the block becomes an InputError or a TransientError with advice."""
        # The clients are imported here, so that a command does not spend time loading one that it does not use.
        if self.local:
            from kubeloop.local.client import LocalClient

            yield LocalClient(self.namespace or "default")
            return
        from kubeloop.cluster.auth.login import Login, Target
        from kubeloop.cluster.client import ClusterClient
        from kubeloop.cluster.http.api import Api, ApiError, Http, wait_when_busy
        from kubeloop.cluster.http.api_errors import is_too_large

        login = await Login.open(Target(self.kubeconfig, self.context))
        try:
            async with login.session(wait_when_busy, connections=0) as session:
                yield ClusterClient(Api(Http(session, login.server)), self.namespace or login.namespace)
        except ApiError as error:
            if is_too_large(error):
                raise InputError(_TOO_LARGE) from error
            if error.code in (400, 422):
                raise InputError(f"the cluster refuses it: {error}") from error
            raise TransientError(f"{error}{_ADVICE.get(error.code, '')}") from error


_TOO_LARGE = (
    "the object is larger than Kubernetes stores (1.5 MiB by default, with its params). Put a long list, gzipped, in a "
    "ConfigMap for `forEach.configMap` or `paramsFrom`, or let a step print it"
)
# Advice by HTTP status. Code 0 means that the cluster did not answer.
_ADVICE = {
    0: ". Check --context and --kubeconfig, or use --local to run without a cluster",
    401: ". Log in to the cluster again",
    404: ". Check the name, and -n",
    403: ". Ask for the `edit` role in this namespace, or `view` only to look",
}
