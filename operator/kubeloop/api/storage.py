"""The model of `spec.storage`, which says how the steps reach object storage."""

from typing import Any

from kubeloop.api.base import Model, doc
from kubeloop.api.run import EnvVar, Resources


class Storage(Model):
    url: str | None = doc("The folder under which `artifacts` are kept, such as s3://pipelines/runs.")
    endpoint: str | None = doc("For an S3 server other than Amazon's: its address, such as http://minio:9000.")
    env: list[EnvVar] | None = doc("Credentials and settings, for each step that uses storage.")
    env_from: list[dict[str, Any]] | None = doc("Like `env`, from a Secret or a ConfigMap.")
    retry_timeout: str = doc("How long a transfer is tried again after a transient error. Default 5m.", "5m")
    resources: Resources | None = doc("For the Jobs that list objects or read a list.")
