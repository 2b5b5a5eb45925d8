"""Checks a spec against the templates and ConfigMaps that it names, without starting a run."""

from typing import Any

from kubeloop.engine import lifecycle, snapshots
from kubeloop.engine.compiler import compile_workflow
from kubeloop.engine.context import DecisionContext, EvalContext
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Facts, Settings
from kubeloop.engine.state.model import Controls, RunState
from kubeloop.engine.state.values import ValueStore
from kubeloop.errors import FieldPath
from kubeloop.expressions.evaluator import Evaluator


def check_references(
    spec: dict[str, Any], path: FieldPath, facts: Facts, settings: Settings, evaluator: Evaluator
) -> str:
    """Says which objects do not exist yet, if any. Raises InputError if a run would be invalid, and FetchRequired."""
    values = ValueStore()
    run = RunState(1, 1, values.store(spec, 1), "", "", 0)
    decision_ctx = DecisionContext(Identity("", "", ""), settings, facts, values, evaluator, {}, 0)
    try:
        lifecycle.snapshot_and_check(
            values.parsed(run.spec, compile_workflow), EvalContext(decision_ctx, run, Controls()), path
        )
    except snapshots.ObjectNotFound as not_found:
        return str(not_found)
    return ""
