"""Builds manifests in Python. A field has the name that it has in YAML, in snake_case.

The three that are Python keywords end in an underscore: `finally_`, `for_` and `while_`. So does `schema_`.
"""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from kubeloop.api.base import Model
from kubeloop.api.constants import API_VERSION
from kubeloop.api.cron import CronWorkflowSpec, Keep, ScheduledWorkflowSpec
from kubeloop.api.kinds import (
    Defaults,
    KeepJobs,
    Parameter,
    ParameterSource,
    TemplateSpec,
    Ttl,
    WorkflowSpec,
    Workspace,
)
from kubeloop.api.lists import ConfigMapSource, FileSource
from kubeloop.api.run import EnvVar, OutputFile, Resources, Run
from kubeloop.api.steps import Call, ForEach, Lock, Range, Retry, Step, Wait
from kubeloop.api.storage import Storage
from kubeloop.formats.yaml_writer import write_manifest
from kubeloop.sdk.errors import InvalidInput, translated
from kubeloop.sdk.manifests import Manifest, read

__all__ = [
    "Call",
    "ConfigMapSource",
    "CronWorkflow",
    "CronWorkflowSpec",
    "Defaults",
    "EnvVar",
    "FileSource",
    "ForEach",
    "Keep",
    "KeepJobs",
    "Lock",
    "OutputFile",
    "Parameter",
    "ParameterSource",
    "Range",
    "Resources",
    "Retry",
    "Run",
    "ScheduledWorkflowSpec",
    "Step",
    "Storage",
    "TemplateSpec",
    "Ttl",
    "Wait",
    "Workflow",
    "WorkflowSpec",
    "WorkflowTemplate",
    "Workspace",
]

_Spec = TypeVar("_Spec", bound=Model)
# A reader looks for these first, or last. The other fields keep the order of their model.
_FIRST, _LAST = ("name",), ("run", "call", "steps", "afterBatch", "finally", "outputs")


@dataclass(frozen=True, kw_only=True)
class _Object(Generic[_Spec]):
    name: str
    spec: _Spec
    namespace: str | None = None
    labels: dict[str, str] | None = None
    annotations: dict[str, str] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The manifest, with only the fields that were set."""
        kind = next(each.__name__ for each in type(self).__mro__ if _Object in each.__bases__)
        metadata = {field: getattr(self, field) for field in ("name", "namespace", "labels", "annotations")}
        given = {field: value for field, value in metadata.items() if value is not None}
        return {"apiVersion": API_VERSION, "kind": kind, "metadata": given, "spec": _written(self.spec)}

    def to_yaml(self) -> str:
        """The manifest as it would be written by hand, which kubectl reads as exactly `to_dict()`."""
        with translated():
            return write_manifest(self.to_dict())

    def check(self, *others: Manifest, local: bool = False) -> None:
        """Checks it as `kubeloop validate` does, together with any templates and ConfigMaps. Raises InvalidInput."""
        with translated():
            if errors := read([self, *others], local=local).new_run_errors:
                raise InvalidInput("\n".join(errors))


class Workflow(_Object[WorkflowSpec]):
    pass


class WorkflowTemplate(_Object[TemplateSpec]):
    pass


class CronWorkflow(_Object[CronWorkflowSpec]):
    pass


def _written(value: Any) -> Any:
    if isinstance(value, Model):
        fields = type(value).model_fields.items()
        given = {field.alias or name: getattr(value, name) for name, field in fields if name in value.model_fields_set}
        order = sorted(given, key=lambda name: -1 if name in _FIRST else _LAST.index(name) + 1 if name in _LAST else 0)
        return {name: _written(given[name]) for name in order}
    if isinstance(value, list | tuple):
        return [*map(_written, value)]
    return {key: _written(entry) for key, entry in value.items()} if isinstance(value, dict) else value
