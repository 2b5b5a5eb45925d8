"""The node for `wait`: a sleep, or a question that is asked once and whose answer holds for all attempts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kubeloop.api import steps
from kubeloop.api.constants import Phase, Reason
from kubeloop.engine import answers, param_overrides
from kubeloop.engine.errors import StepError
from kubeloop.engine.scope import Node, Scope
from kubeloop.engine.state.model import AnswerRecord, ClosedQuestion, Outcome, ParamOverride, Question, WaitState
from kubeloop.engine.times import show_time
from kubeloop.engine.variables import params_in, seconds_in, variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.interpolation import reads, render, render_text

_CLOSED_SHOWN = 20
_MAX_KEY = 253


@dataclass(frozen=True)
class WaitNode:
    spec: steps.Wait
    inputs: Mapping[str, Any]  # The action's inputs, with their expressions not yet evaluated.
    inner: Node | None  # None if the step has no action.

    def advance(self, state: WaitState | None, scope: Scope) -> WaitState | Outcome:
        try:
            state = state or self._begin(scope)
            if not state.released:
                state.released = self._poll(state, scope)
        except InputError as error:
            if state is not None:
                self._close(state, None, scope)
            return scope.failed(error)
        if state.released:
            return self._run_action(state, scope)
        if scope.stop:
            self._close(state, None, scope)
            return scope.cancelled()
        return state

    def _begin(self, scope: Scope) -> WaitState:
        ctx, spec = scope.ctx, self.spec
        if (answer := scope.previous.answer(ctx.run)) is not None:
            return WaitState(released=True, answer=answer)
        limit = spec.duration or spec.timeout
        state = WaitState(deadline=None if limit is None else ctx.now + seconds_in(scope, limit))
        if spec.for_ is not None:
            state.question = question = self._question(spec.for_, scope)
            if question.key in ctx.run.open_keys:
                raise InputError(
                    f"the key {question.key!r} is already open at {ctx.run.open_keys[question.key]}: "
                    "give each wait its own, such as by putting the index in it"
                )
            if question.key:
                ctx.run.open_keys[question.key] = scope.path
        return state

    def _question(self, kind: str, scope: Scope) -> Question:
        ctx, spec, variables = scope.ctx, self.spec, variables_in(scope)
        editable, data = spec.editable, None
        if spec.data is not None:
            data = render(spec.data, variables)
        elif kind == "state-edit":
            data = {name: params_in(scope).get(name) for name in editable or ()}
        elif kind in ("input-review", "local-execution") and self.inputs:
            data = {name: render(value, variables) for name, value in self.inputs.items() if not reads(value, "answer")}
        if kind == "input-review" and editable is None:
            editable = sorted(self.inputs)
        key = render_text(spec.key or "", variables)
        if len(key) > _MAX_KEY:
            raise InputError(f"the wait's key is longer than {_MAX_KEY} characters: shorten it")
        index = "" if scope.iteration is None else scope.iteration["index"]
        words = re.sub("[^a-z0-9]+", "-", f"wait-{scope.step[:30]}-{index}".lower()).strip("-").removeprefix("wait-")
        return Question(
            id=f"{words}-{ctx.digest(scope.address.id)[:10]}",
            step=scope.path,
            kind=kind,
            opened_at=ctx.now,
            prompt=render_text(spec.prompt or "", variables),
            key=key,
            data=None if data is None else ctx.store(data),
            schema=None if spec.schema_ is None else ctx.store(spec.schema_, inline=256),
            editable=editable,
        )

    def _poll(self, state: WaitState, scope: Scope) -> bool:
        """Returns whether the wait is over: the sleep has ended, or the question is answered or has timed out."""
        ctx, question = scope.ctx, state.question
        if question is None:
            assert state.deadline is not None
            if ctx.is_due(state.deadline):
                return True
            scope.note(f"sleeping until {show_time(state.deadline)}")
            return False
        if scope.stop:
            return False
        answer = answers.accept_answer(question, state.deadline, scope)
        if answer is None and state.deadline is not None and ctx.is_due(state.deadline):
            answer = self._on_timeout(question, scope)
        if answer is None:
            ctx.actions.questions.append(question)
            return False
        self._close(state, answer, scope)
        return True

    def _on_timeout(self, question: Question, scope: Scope) -> AnswerRecord:
        ctx = scope.ctx
        if self.spec.default is None:
            return AnswerRecord(rejected=True, comment="no answer came in time", resume_count=ctx.run.resume_count)
        data = render(self.spec.default, variables_in(scope))
        if problem := answers.problem_with(data, question, scope):
            raise InputError(f"no answer came in time, and the wait's default does not fit: {problem}")
        return AnswerRecord(
            data=ctx.store(data), comment="no answer came in time: the default", resume_count=ctx.run.resume_count
        )

    def _close(self, state: WaitState, answer: AnswerRecord | None, scope: Scope) -> None:
        """Moves an open question to the run's list of closed ones, and frees its key."""
        run, question = scope.ctx.run, state.question
        if question is not None:
            run.open_keys.pop(question.key, None)
            shown = answer or AnswerRecord(rejected=True, comment="the step ended before an answer came")
            run.closed = [ClosedQuestion(question, replace(shown, data="null")), *run.closed][:_CLOSED_SHOWN]
            state.question, state.answer = None, answer

    def _run_action(self, state: WaitState, scope: Scope) -> WaitState | Outcome:
        """Goes on after the wait: fails the step on a rejection, and otherwise advances its action."""
        answer = state.answer
        if answer is not None and answer.rejected:
            why = (
                "rejected" + (f" by {answer.by}" if answer.by else "") + (f": {answer.comment}" * bool(answer.comment))
            )
            return replace(scope.failed(StepError(Reason.REJECTED, why)), answer=answer, attempts=0)
        inside, own_overrides = (scope, []) if answer is None else self._apply_answer(answer, scope)
        if self.inner is None or self.spec.for_ == "local-execution":
            result: Any = Outcome(Phase.SUCCEEDED, output=answer.data if answer else None)
        else:
            result = self.inner.advance(state.inner, inside)
        if isinstance(result, Outcome):
            return replace(
                result,
                answer=answer,
                param_overrides=list(param_overrides.merge(tuple(own_overrides), result.param_overrides)),
            )
        state.inner = result
        return state

    def _apply_answer(self, answer: AnswerRecord, scope: Scope) -> tuple[Scope, list[ParamOverride]]:
        """The scope in which the action sees the answer, and the overrides that the answer has set."""
        data = scope.ctx.values.load(answer.data)
        own_overrides = [
            ParamOverride(
                name, scope.ctx.store(value), scope.path, param_overrides.replaced_by_next(scope.param_overrides, name)
            )
            for name, value in (data if data and self.spec.for_ == "state-edit" else {}).items()
        ]
        inside = replace(
            scope,
            extras={**scope.extras, "answer": {"data": data, "by": answer.by, "comment": answer.comment}},
            reviewed=data if data and self.spec.for_ == "input-review" else {},
            param_overrides=param_overrides.merge(scope.param_overrides, own_overrides),
        )
        return inside, own_overrides
