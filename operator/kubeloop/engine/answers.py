"""Matches Answers to open waits, and decides the status that each Answer gets."""

from typing import Any

from kubeloop.api.constants import INTERRUPTION_STATUSES, REJECTED
from kubeloop.api.kinds import TemplateSpec
from kubeloop.engine.context import DecisionContext
from kubeloop.engine.facts import Answer
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import AnswerRecord, Question, State, Verdict
from kubeloop.errors import InputError
from kubeloop.spec.parameters import value_problems

_MAX_MESSAGE = 1000


def status_after(kind: str, rejected: bool) -> str:
    """The status of an interruption once it has been decided, such as `approved` or `rejected`."""
    return REJECTED if rejected else INTERRUPTION_STATUSES[kind][1]


def accept_answer(question: Question, deadline: float | None, scope: Scope) -> AnswerRecord | None:
    """Accepts the oldest valid Answer to the question, if there is one. Older Answers with bad data are refused."""
    ctx, decision_ctx = scope.ctx, scope.ctx.decision_ctx
    by_key = decision_ctx.answers.get(("key", question.key), []) if question.key else []
    candidates = [*decision_ctx.answers.get(("id", question.id), []), *by_key]
    for answer in sorted(candidates, key=lambda answer: (answer.created_at, answer.order)):
        if answer.uid in decision_ctx.verdicts or (deadline is not None and answer.created_at > deadline):
            continue
        if not answer.reject and (problem := problem_with(answer.data, question, scope)):
            message = f"{problem[:_MAX_MESSAGE]}. {question.step} still waits"
            decision_ctx.verdicts[answer.uid] = Verdict("Refused", message)
            continue
        decision_ctx.verdicts[answer.uid] = Verdict(
            "Accepted", f"{question.step}: {status_after(question.kind, answer.reject)}"
        )
        return AnswerRecord(answer.reject, ctx.store(answer.data), answer.by, answer.comment, ctx.run.resume_count)
    return None


def problem_with(data: Any, question: Question, scope: Scope) -> str | None:
    """Why the data is not a valid answer to the question, or None if it is valid."""
    if data is None:
        if question.kind == "tool-input":
            return "this wait needs data"
        if question.kind != "local-execution":
            return None
    elif question.editable is not None:
        if not isinstance(data, dict):
            return f"the data must be a map, with any of: {', '.join(question.editable)}"
        if others := sorted(data.keys() - set(question.editable)):
            return f"not editable: {', '.join(others)}. Editable: {', '.join(question.editable)}"
        if question.kind == "state-edit" and isinstance(template := scope.defaults[-1][0], TemplateSpec):
            declared = [(name, parameter) for name, parameter in (template.parameters or {}).items() if name in data]
            if problems := [
                f"{name} {why}"
                for name, parameter in declared
                for why in value_problems(parameter, data[name], scope.ctx.evaluator)
            ]:
                return "; ".join(problems)
    if question.schema is not None:
        try:
            scope.ctx.evaluator.check_against_schema(scope.ctx.values.load(question.schema), data)
        except InputError as error:
            return f"the data does not fit the schema: {error}"
    return None


def collect_verdicts(state: State, decision_ctx: DecisionContext, open_ids: set[str]) -> dict[Answer, Verdict]:
    """Refuses each Answer whose id names no open wait, and returns the Answer statuses that need to be written.

    The caller must store the state first. The state keeps each verdict until the Answer's own status shows it, so that
    no Answer is used twice.
    """
    answers = decision_ctx.facts.answers
    for answer in answers:
        if answer.id and answer.id not in open_ids and answer.uid not in decision_ctx.verdicts:
            decision_ctx.verdicts[answer.uid] = Verdict("Refused", _why_not_open(answer.id, state))
    state.verdicts = {
        answer.uid: decision_ctx.verdicts[answer.uid] for answer in answers if answer.uid in decision_ctx.verdicts
    }
    wanted = {
        answer: state.verdicts.get(answer.uid)
        or Verdict("Pending", f"kept until a wait with the key {answer.key} opens")
        for answer in answers
        if answer.key or answer.uid in state.verdicts
    }
    return {answer: verdict for answer, verdict in wanted.items() if (verdict.phase, verdict.message) != answer.shown}


def _why_not_open(wait_id: str, state: State) -> str:
    for closed in state.run.closed if state.run else ():
        if closed.question.id == wait_id:
            status = status_after(closed.question.kind, closed.answer.rejected)
            return f"{closed.question.step} is already {status}, and the first decision is final"
    return f"no open wait has the id {wait_id}: it has been decided, or belongs to another run"
