"""Parses a raw spec into its model, and rewrites pydantic's errors in the terms of a manifest."""

from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from kubeloop.api.base import Model
from kubeloop.api.kinds import Defaults, WorkflowSpec
from kubeloop.api.run import Run
from kubeloop.api.steps import Step
from kubeloop.errors import FieldPath, InvalidSpec, Problem
from kubeloop.expressions.cel import closest_name, suggest, type_name
from kubeloop.spec import pod_settings

M = TypeVar("M", bound=Model)

_EXPECTED = {
    "string_type": "a string",
    "int_type": "an integer",
    "float_type": "a number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a map",
    "model_type": "a map",
}
# For a field with a union type, pydantic puts the name of the member in the path of each error.
_STRING_LIST = "list[str]"
_UNION_MEMBERS = ("int", "str", _STRING_LIST, "list[any]", "dict[str,any]")
# Fields of Argo, Jobs and other engines, and what to write instead in kubeloop.
_EQUIVALENT_FIELDS = {
    "withItems": "forEach: {items: [...]}",
    "withParam": "forEach: {items: ...}",
    "withSequence": "forEach: {range: {stop: ...}}",
    "completions": "forEach: {range: {stop: ...}}",
    "parallelism": "maxConcurrent on a loop, or maxJobs on the Workflow",
    "dependencies": "needs",
    "depends": "needs",
    "dependsOn": "needs",
    "container": "run",
    "templateRef": "call",
    "retryStrategy": "retry",
    "backoffLimit": "retry",
    "continueOn": "continueOnError",
    "onExit": "finally",
    "arguments": "params",
    "activeDeadlineSeconds": "timeout",
    "synchronization": "lock: {name: NAME, slots: 1}",
    "mutex": "lock: {name: NAME}",
    "semaphore": "lock: {name: NAME, slots: 2}",
    "ttlSecondsAfterFinished": "ttl",
    "ttlStrategy": "ttl",
    "secondsAfterCompletion": "one duration, as in ttl: 7d",
    "secondsAfterSuccess": "succeeded, as in ttl: {succeeded: 1h}",
    "secondsAfterFailure": "failed, as in ttl: {failed: 7d}",
    "jobTemplate": "workflow",
    "workflowSpec": "workflow",
    "startingDeadlineSeconds": "startingDeadline",
    "successfulJobsHistoryLimit": "keep: {succeeded: 3}",
    "failedJobsHistoryLimit": "keep: {failed: 3}",
}
_EXAMPLES = {
    "forEach": "{items: [a, b]}",
    "range": "{stop: 10}",
    "retry": "{limit: 3}",
    "run": "{script: echo hello}",
    "env": "[{name: A, value: b}]",
    "call": "{template: NAME}",
    "wait": "{for: approval}",
    "lock": "{name: database}",
    "ttl": "7d",
    "keep": "{succeeded: 3, failed: 3}",
    "schedule": '"0 3 * * *"',
    "startingDeadline": "30m",
    "needs": "[a]",
    "command": "[echo, hello]",
    **dict.fromkeys(("timeout", "totalTimeout", "duration", "interval", "delay", "maxDelay"), "30s"),
}


def parse(model: type[M], raw: Any) -> M:
    try:
        return model.model_validate(raw, by_name=False)
    except ValidationError as error:
        by_field: dict[FieldPath, list[ErrorDetails]] = {}
        details = error.errors()
        # If an entry of `args` or `command` is wrong, do not also report that the list is not a string.
        lists = {each["loc"][:-2] for each in details if each["loc"][-2:-1] == (_STRING_LIST,)}
        for detail in details:
            if detail["loc"][:-1] in lists:
                continue
            path = tuple(part for part in detail["loc"][:-1] if part != _STRING_LIST) + detail["loc"][-1:]
            in_union = path and path[-1] in _UNION_MEMBERS and detail["type"] in _EXPECTED
            by_field.setdefault(path[:-1] if in_union else path, []).append(detail)
        raise InvalidSpec(_problem(model, ("spec", *path), details) for path, details in by_field.items()) from None


def _problem(model: type[Model], path: FieldPath, details: list[ErrorDetails]) -> Problem:
    first = details[0]
    field = str(next((part for part in reversed(first["loc"]) if part not in _UNION_MEMBERS), ""))
    if first["type"] != "extra_forbidden":
        return Problem(path, _message(field, details))
    if field in _EQUIVALENT_FIELDS:
        return Problem(path, f"unknown field: use {_EQUIVALENT_FIELDS[field]}")
    valid_fields = _fields_at(model, first["loc"][:-1])
    if hint := _where_it_belongs(field, valid_fields):
        return Problem(path, f"unknown field{hint}")
    return Problem(path, f"unknown field{suggest(field, valid_fields)}", closest_name(field, valid_fields))


def _message(field: str, details: list[ErrorDetails]) -> str:
    first = details[0]
    if first["type"] == "recursion_loop":
        return "nests too deeply: move the inner steps to a template"
    if first["type"] == "string_pattern_mismatch":
        return "must be one character, or `tab`"
    if first["type"] == "missing":
        return "is required"
    if first["type"] == "too_short":
        return "must not be empty: add an entry, or leave the field out"
    if first["type"] == "too_long":
        return f"holds at most {first['ctx']['max_length']} entries: nest them, or use a loop"
    if all(detail["type"] in _EXPECTED for detail in details):
        expected = " or ".join(_EXPECTED[detail["type"]] for detail in details)
        advice = ": put it in quotes" if expected == "a string" and isinstance(first["input"], int | float) else ""
        advice = f": write it like {field}: {_EXAMPLES[field]}" if field in _EXAMPLES else advice
        return f"must be {expected}, not {type_name(first['input'])}{advice}"
    return first["msg"].replace("Input should", "must").replace("String should", "must")


def _where_it_belongs(field: str, valid_fields: list[str]) -> str:
    """A hint for a field that is valid at another level of the spec, or an empty string."""
    is_step, is_run, is_top = "run" in valid_fields, "script" in valid_fields, "defaults" in valid_fields
    if is_top and "labels" in valid_fields and field in ("spec", "metadata"):
        return ": write the fields of the spec, and `labels` and `annotations`, directly under `workflow`"
    if is_top and "ttl" in valid_fields and field == "schedule":
        return ": it belongs in the spec of a CronWorkflow"
    if "slots" in valid_fields and field in ("namespace", "limit"):
        return ": use slots" if field == "limit" else ": a lock is always in its Workflow's namespace"
    if "schedule" in valid_fields and field in _aliases(WorkflowSpec):
        return ": it belongs under `workflow`"
    if is_top and field in _aliases(Defaults):
        return ": it belongs under `defaults`, or on a step"
    if is_step and field in _aliases(Run):
        return ": it belongs under `run`"
    if (is_step or is_run or is_top) and field in pod_settings.FIELDS:
        return f": it belongs under `{'run.pod' if is_step else 'pod'}`"
    return ": it belongs on the step, beside `run`" if is_run and field in _aliases(Step) else ""


def _aliases(model: type[Model]) -> set[str | None]:
    return {field.alias for field in model.model_fields.values()}


def _fields_at(model: type[Model], path: FieldPath) -> list[str]:
    """The names of the fields that are valid in the object at `path`."""
    root = model.model_json_schema()

    def resolve(schema: dict[str, Any]) -> dict[str, Any]:
        schema = schema.get("anyOf", [schema])[0]
        return dict(root["$defs"][schema["$ref"].rpartition("/")[2]]) if "$ref" in schema else schema

    schema = resolve(root)
    for part in path:
        schema = resolve(schema.get("items") or schema.get("additionalProperties") or schema["properties"][part])
    return list(schema["properties"])
