"""Decides when `ttl` deletes a Workflow."""

import math

from kubeloop.api.constants import Phase
from kubeloop.engine.actions import Expiry
from kubeloop.engine.desired import Desired
from kubeloop.engine.facts import Settings
from kubeloop.engine.state.model import Outcome, RunState
from kubeloop.spec.durations import parse_ttl


def expiry_of(run: RunState | None, desired: Desired, settings: Settings) -> Expiry:
    spec = desired.spec.valid
    # An invalid edit may be an attempt to keep the Workflow for longer.
    if run is None or spec is None or not settings.deletes_expired:
        return Expiry()
    written = (spec.ttl.succeeded, spec.ttl.failed) if spec.ttl else (None, None)
    after_success, after_failure = (settings.default_ttl if ttl is None else parse_ttl(ttl) for ttl in written)
    if desired.managed_by and min(after_success, after_failure) < math.inf:
        return Expiry(
            warning=f"{'ttl' if any(written) else 'the default ttl'} is ignored: {desired.managed_by} manages this "
            "Workflow, and would create it again after a deletion, which would run it again. "
            "Remove it at its source, or set `ttl: never`"
        )
    if run.finished_at is None or not isinstance(run.root, Outcome):
        return Expiry()
    ttl = after_success if run.root.phase is Phase.SUCCEEDED else after_failure
    return Expiry(None if ttl == math.inf else run.finished_at + ttl)
