"""The base class of the API models, with camelCase names and strict types, and helpers that declare their fields."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

REQUIRED: Any = ...


class Model(BaseModel):
    # Python code names a field in snake_case. A manifest may not, so spec/validation/schema.py turns that off.
    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, extra="forbid", strict=True, frozen=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _null_means_unset(cls, data: Any) -> Any:
        # The API server prunes nulls. A manifest must mean the same in a local run, where no API server has seen it.
        return {key: value for key, value in data.items() if value is not None} if isinstance(data, dict) else data

    def raw(self) -> dict[str, Any]:
        """The fields that the user set, under the names that they have in a manifest."""
        return self.model_dump(by_alias=True, exclude_unset=True)


def doc(description: str, default: Any = None, *, crd: dict[str, Any] | None = None, **bounds: Any) -> Any:
    """Declares a field with a description. `crd` is copied unchanged into the field's schema."""
    return Field(default, description=description, json_schema_extra=crd, **bounds)


def rule(expression: str, message: str) -> dict[str, Any]:
    """The schema entry for a CEL validation rule, which the API server enforces."""
    return {"x-kubernetes-validations": [{"rule": expression, "message": message}]}
