"""Builds the CustomResourceDefinitions from the models.

A CRD needs a structural schema, which has no references, unions or recursion. So pydantic's schema is converted.
"""

from dataclasses import dataclass
from typing import Any

from kubeloop.api.base import Model
from kubeloop.api.constants import GROUP, VERSION
from kubeloop.api.cron import CronWorkflowSpec, CronWorkflowStatus
from kubeloop.api.kinds import AnswerSpec, TemplateSpec, WorkflowSpec
from kubeloop.api.status import AnswerStatus, WorkflowStatus

Schema = dict[str, Any]

PRESERVE_UNKNOWN_FIELDS = {"x-kubernetes-preserve-unknown-fields": True}
CHECKED_STEP_DEPTH = 2  # The API server checks steps nested this deep. The operator checks the deeper steps.


def _column(name: str, path: str, kind: str = "string", priority: int = 0) -> Schema:
    return {"name": name, "jsonPath": path, "type": kind, "priority": priority}


AGE = _column("Age", ".metadata.creationTimestamp", "date")
PHASE = _column("Phase", ".status.phase")
MESSAGE = _column("Message", ".status.message")


@dataclass(frozen=True)
class Kind:
    name: str
    description: str
    spec: type[Model]
    status: type[Model] | None
    columns: tuple[Schema, ...]
    short_names: tuple[str, ...] = ()

    @property
    def plural(self) -> str:
        return f"{self.name.lower()}s"


KINDS = (
    Kind(
        "Workflow",
        "Runs steps and loops as Jobs, and resumes where it was after a restart.",
        WorkflowSpec,
        WorkflowStatus,
        (PHASE, _column("Progress", ".status.progress"), _column("Run", ".status.run", "integer", 1), AGE, MESSAGE),
        ("loop", "loops"),
    ),
    Kind(
        "CronWorkflow",
        "Creates a Workflow at each time of a schedule.",
        CronWorkflowSpec,
        CronWorkflowStatus,
        (
            _column("Schedule", ".spec.schedule"),
            _column("Timezone", ".spec.timeZone"),
            _column("Suspend", ".spec.suspend", "boolean"),
            _column("Next", ".status.nextScheduleTime"),
            _column("Last result", ".status.lastResult.phase"),
            _column("Last success", ".status.lastSuccessfulTime", "date"),
            AGE,
            MESSAGE,
        ),
        ("cronloop", "cronloops"),
    ),
    Kind("WorkflowTemplate", "A reusable definition, for a Workflow or a step to run.", TemplateSpec, None, (AGE,)),
    Kind(
        "Answer",
        "A reply to a step that waits.",
        AnswerSpec,
        AnswerStatus,
        (
            _column("Workflow", ".spec.workflow"),
            _column("Id", ".spec.id"),
            _column("Key", ".spec.key"),
            _column("Reject", ".spec.reject", "boolean"),
            _column("By", ".spec.by"),
            PHASE,
            AGE,
            MESSAGE,
        ),
    ),
)


def build_crd(kind: Kind) -> Schema:
    properties = {
        "apiVersion": {"type": "string"},
        "kind": {"type": "string"},
        "metadata": {"type": "object"},
        "spec": {"description": f"What the {kind.name} is to do.", **_schema_of(kind.spec)},
    }
    version: Schema = {"name": VERSION, "served": True, "storage": True, "additionalPrinterColumns": list(kind.columns)}
    if kind.status:
        # The API server applies the defaults of status fields only if `status` exists. They keep a new object from
        # looking finished.
        properties["status"] = {"description": "Written by the operator.", "default": {}, **_schema_of(kind.status)}
        version["subresources"] = {"status": {}}
    root = {"description": kind.description, "type": "object", "required": ["spec"], "properties": properties}
    names = {"kind": kind.name, "plural": kind.plural, "singular": kind.name.lower(), "categories": ["kubeloop"]}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": names | ({"shortNames": list(kind.short_names)} if kind.short_names else {}),
            "versions": [version | {"schema": {"openAPIV3Schema": root}}],
        },
    }


def _schema_of(model: type[Model]) -> Schema:
    schema = model.model_json_schema()
    return _structural(schema, schema.pop("$defs", {}), step_depth=0)


def _structural(schema: Schema, models: dict[str, Schema], step_depth: int) -> Schema:
    """Converts a JSON Schema to a structural schema. `models` holds the targets of its references."""
    # Defaults are dropped, because the API server would write them into the user's spec. The two that are kept belong
    # to status fields.
    keep_default = schema.get("default") in (-1, "Pending")
    result = {
        k: v for k, v in schema.items() if k not in ("title", "$ref", "anyOf") and (k != "default" or keep_default)
    }
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        step_depth += name == "Step"
        if step_depth > CHECKED_STEP_DEPTH:
            return {"type": "object", **PRESERVE_UNKNOWN_FIELDS}
        return _structural(models[name], models, step_depth) | result
    if "anyOf" in schema:
        choices = [choice for choice in schema["anyOf"] if choice.get("type") != "null"]
        if len(choices) == 1:
            return _structural(choices[0], models, step_depth) | result
        int_or_string = {choice.get("type") for choice in choices} == {"integer", "string"}
        return result | ({"x-kubernetes-int-or-string": True} if int_or_string else PRESERVE_UNKNOWN_FIELDS)
    values = result.pop("additionalProperties", None)
    if "properties" in result:
        result["properties"] = {
            name: _structural(field, models, step_depth) for name, field in result["properties"].items()
        }
    elif "items" in result:
        result["items"] = _structural(result["items"], models, step_depth)
    elif isinstance(values, dict) and values:
        result["additionalProperties"] = _structural(values, models, step_depth)
    elif result.get("type") in (None, "object"):
        result |= PRESERVE_UNKNOWN_FIELDS
    return result
