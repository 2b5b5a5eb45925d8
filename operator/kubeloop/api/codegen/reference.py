"""Builds the field reference, and the JSON Schema for editors, from the models."""

import json

from pydantic.json_schema import models_json_schema

from kubeloop.api.codegen.crds import KINDS, Schema
from kubeloop.api.constants import API_VERSION
from kubeloop.api.cron import ScheduledWorkflowSpec


def build_schema(notice: str) -> str:
    _, schema = models_json_schema([(kind.spec, "validation") for kind in KINDS])
    by_kind = [
        {
            "if": {"properties": {"kind": {"const": kind.name}}, "required": ["kind"]},
            "then": {
                "required": ["apiVersion", "metadata", "spec"],
                "properties": {
                    "apiVersion": {"const": API_VERSION},
                    "spec": {"description": kind.description, "$ref": f"#/$defs/{kind.spec.__name__}"},
                },
            },
        }
        for kind in KINDS
    ]
    kind_field = {"type": "string", "examples": [kind.name for kind in KINDS]}  # A file may hold other kinds too.
    root = {"$schema": "http://json-schema.org/draft-07/schema#", "$comment": notice, "title": "kubeloop"}
    root_rules = {"type": "object", "properties": {"kind": kind_field}, "allOf": by_kind}
    return json.dumps({**root, **root_rules, **schema}, indent=1) + "\n"


def build_reference(notice: str) -> str:
    roots = [model for kind in KINDS for model in (kind.spec, kind.status) if model]
    models = models_json_schema([(model, "validation") for model in roots])[1]["$defs"]
    lines = ["# Field reference", "", f"<!-- {notice} -->", "", "`kubectl explain loop.spec.steps` has the same text."]
    lines += [
        "",
        "Unless its row says otherwise, every duration takes an [expression](expressions.md), and so does every number",
        "whose type includes string.",
    ]
    spec_models = models_json_schema([(kind.spec, "validation") for kind in KINDS])[1]["$defs"]
    model_names = [model.__name__ for model in roots]
    for name in model_names:  # The list grows during the loop, as _type_of finds references to more models.
        lines += ["", f"## {name}", "", "| Field | Type | Meaning |", "|---|---|---|"]
        fields = models[name]["properties"]
        if name == ScheduledWorkflowSpec.__name__:
            lines[-2:-2] = ["It has every field of [WorkflowSpec](#workflowspec), and these:", ""]
            fields = {field: fields[field] for field in fields if field not in models["WorkflowSpec"]["properties"]}
        for field, schema in fields.items():
            required = "Required. " * (field in models[name].get("required", ()))
            kind = _type_of(schema, model_names)
            is_literal = name in spec_models and kind in ("integer", "number", "list of integer")
            meaning = required + schema["description"] + " Takes no expression." * is_literal
            lines.append(f"| `{field}` | {kind} | {meaning} |")
    return "\n".join(lines) + "\n"


def _type_of(schema: Schema, model_names: list[str]) -> str:
    """The type of a field, as Markdown. Appends to `model_names` each new model that the type refers to."""
    if "$ref" in schema:
        if (name := schema["$ref"].rpartition("/")[2]) not in model_names:
            model_names.append(name)
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        return " or ".join(_type_of(choice, model_names) for choice in schema["anyOf"] if choice.get("type") != "null")
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    kind = {"array": "list", "object": "map"}.get(schema.get("type", ""), schema.get("type", "any"))
    inner = schema.get("items") or schema.get("additionalProperties")
    return f"{kind} of {_type_of(inner, model_names)}" if isinstance(inner, dict) and inner else str(kind)
