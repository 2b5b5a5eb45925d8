"""Keeps a Workflow that was restored from a backup from running anything until someone asks.

The original Workflow may have gone on after the backup was taken, or may still be running in another cluster.
"""

from kubeloop.api.constants import Reason
from kubeloop.engine.context import DecisionContext
from kubeloop.engine.desired import Desired
from kubeloop.engine.state.model import State, Stop, Verdict

WITHOUT_STATUS = (
    "restored from a backup without its status, so it may have run already. "
    "Restore its status, or use `kubeloop restart` for a new run"
)
IN_MID_RUN = "restored from a backup in mid-run: `kubeloop retry` goes on from what the backup has recorded"
_RESTORED_ANSWER = Verdict(
    "Refused", "restored from a backup, so it may have been used already: create it again if it was not"
)


def hold_if_restored(state: State, desired: Desired, decision_ctx: DecisionContext) -> None:
    """Refuses restored Answers. If the Workflow itself was restored, stops its run or holds back its first run."""
    for answer in decision_ctx.facts.answers:
        if answer.is_restored:
            decision_ctx.verdicts.setdefault(answer.uid, _RESTORED_ANSWER)
    run, spec = state.run, desired.spec
    # A restore gives the Workflow a new UID. If the state holds no UID to compare, the backend's guess is used.
    if not (state.uid != desired.identity.uid if state.uid else decision_ctx.facts.looks_restored):
        return
    if run is None:
        state.restored, state.declined = True, spec.spec_hash
        state.handled = {verb: [token] for verb, token in desired.tokens.items() if token}
        return
    if run.spec_hash != spec.spec_hash:
        run.generation = 0  # A restored Workflow counts generations from 1 again, so none is this run's.
    if run.finished_at is None:
        run.stop, state.restart = Stop(Reason.RESTORED, force=True), False


def note_uid(state: State, uid: str) -> None:
    """Stores the Workflow's UID in the state, so that a later restore can be noticed.

    A finished run in format 1 is left without the UID, so that the release which wrote it can still read it.
    """
    if state.uid or state.run is None or state.run.finished_at is None:
        state.uid = uid
        if state.run is not None:
            state.run.uid = state.run.uid or uid
