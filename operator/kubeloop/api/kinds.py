"""The models of `spec` for a Workflow, a WorkflowTemplate and an Answer."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict
from pydantic_core import PydanticKnownError

from kubeloop.api.base import REQUIRED, Model, doc
from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.run import POD_DESCRIPTION, EnvVar, Resources
from kubeloop.api.steps import Graph, Lock, Retry, Step  # noqa: F401  (pydantic resolves Graph's forward references here)
from kubeloop.api.storage import Storage


class Defaults(Model):
    retry: Retry | None = doc("For each `run` step that has none of its own.")
    timeout: str | None = doc("For each `run` step that has none of its own.")
    env: list[EnvVar] | None = doc("Set before a step's own variables, which replace those of the same name.")
    env_from: list[dict[str, Any]] | None = doc("Read before a step's own sources.")
    resources: Resources | None = doc("A step's own amounts replace those of the same name.")


class Definition(Graph):
    """What a Workflow and a template have in common."""

    outputs: dict[str, Any] | None = doc("Name to expression. They see all top-level steps.")
    image: str | None = doc("The default image for each `run`.")
    pod: dict[str, Any] | None = doc(POD_DESCRIPTION)
    defaults: Defaults | None = doc("Settings for every `run` step that is written here, at any depth.")


class Parameter(Model):
    type: Literal["string", "integer", "number", "boolean", "array", "object"] | None = doc("By default, any type.")
    default: Any = doc("Without a default, the parameter is required. Its expressions see `params` and `workflow`.")
    description: str | None = doc("What the parameter is for.")
    enum: list[Any] | None = doc("The values that are allowed.", min_length=1)
    pattern: str | None = doc("A regular expression (RE2) that must match somewhere in the value.")
    minimum: float | None = doc("The least value that is allowed.")
    maximum: float | None = doc("The greatest value that is allowed.")


class TemplateSpec(Definition):
    parameters: dict[str, Parameter] | None = doc("The parameters, by name. Steps read them as `params.NAME`.")


class Workspace(Model):
    claim_name: str | None = doc("An existing PersistentVolumeClaim.", min_length=1)
    size: int | str | None = doc(
        "In place of `claimName`: the size of a claim that the Workflow owns, such as 1Gi. Takes no expression."
    )
    storage_class_name: str | None = doc("The class of the owned claim.")
    access_modes: list[Literal["ReadWriteOnce", "ReadWriteMany", "ReadWriteOncePod"]] | None = doc(
        "The access modes of the owned claim. Default ReadWriteOnce.", min_length=1
    )


class KeepJobs(Model):
    succeeded: int = doc("Default 100.", 100, ge=0)
    failed: int = doc("Stopped Jobs count as failed. Default 100.", 100, ge=0)


class Ttl(Model):
    succeeded: str | None = doc("After a run that succeeded: a duration with no expression, or `never`.")
    failed: str | None = doc("After a run that failed or was cancelled: a duration with no expression, or `never`.")


def _same_for_any_end(ttl: Any) -> Any:
    if isinstance(ttl, int | float):
        raise PydanticKnownError("string_type")
    return {"succeeded": ttl, "failed": ttl} if isinstance(ttl, str) else ttl


class ParameterSource(Model):
    config_map: ConfigMapSource = doc(
        "A key whose extension or `format` names a format is read as that. Any other is text.", REQUIRED
    )


class WorkflowSpec(Definition):
    template: str | None = doc("The name of a WorkflowTemplate to run in place of `steps`.", min_length=1)
    params: dict[str, Any] | None = doc("Values that steps read as `params.NAME`. They are data, never evaluated.")
    params_from: dict[str, ParameterSource] | None = doc(
        "Params that are read when a run starts. A value in `params` replaces one of the same name."
    )
    workspace: Workspace | None = doc("A volume that all steps share, at `$KUBELOOP_WORKSPACE`.")
    storage: Storage | None = doc("How the steps reach object storage, and where their artifacts are kept.")
    timeout: str | None = doc("For the whole run. The clock runs through waits and suspension.")
    max_jobs: int | None = doc("Jobs in flight over the whole run. The operator has a default and a ceiling.", ge=1)
    suspend: bool = doc("Running Jobs are left to finish, and nothing starts.", False)
    keep_jobs: KeepJobs | None = doc("How many of the newest recorded Jobs stay, for their logs.")
    lock: Lock | None = doc("Held for the whole run, including its `finally`. `timeout` starts once it is granted.")
    ttl: Annotated[Ttl | None, BeforeValidator(_same_for_any_end, json_schema_input_type=Ttl | str | None)] = doc(
        "How long after its run has ended the Workflow is deleted, such as 7d, or `never`. Takes no expression. "
        "The operator may have a default."
    )
    on_change: Literal["rerun", "hold"] = doc(
        "What an edit does once the run has ended: `rerun` (the default) starts a new run, `hold` waits for a restart. "
        "A fix resumes a failed run either way.",
        "rerun",
    )


class AnswerSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "x-kubernetes-validations": [
                {"rule": "has(self.id) != has(self.key)", "message": "give exactly one of id and key"},
                {"rule": "self == oldSelf", "message": "an Answer's spec cannot change: create another Answer"},
            ]
        }
    )

    workflow: str = doc("The Workflow that waits.", REQUIRED, min_length=1, max_length=253)
    id: str | None = doc("The wait's id, from `status.interruptions`.", min_length=1, max_length=253)
    key: str | None = doc(
        "In place of `id`: kept until a wait with this key opens, and used once.", min_length=1, max_length=253
    )
    reject: bool = doc("Rejects the wait: the action does not run, and the step fails.", False)
    data: Any = doc("The data that the wait asks for.")
    by: str = doc("Who answers: empty, or the creator's own user name.", "", max_length=253)
    comment: str = doc("Why.", "", max_length=1024)
