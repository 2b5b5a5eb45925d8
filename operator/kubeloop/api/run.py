"""The model of the `run` action: one container, and the settings of its pod."""

from typing import Any, Literal

from kubeloop.api.base import REQUIRED, Model, doc

POD_DESCRIPTION = (
    "PodSpec fields, plus `labels` and `annotations` for the Job and its Pod. The Workflow's, the template's and "
    "the step's are layered: maps merge, and named lists merge by name."
)
DEFAULT_MAX_LOST_PODS = 5
DATA_FOLDER = "/kubeloop/data"  # Where a step's downloads arrive, and its uploads are taken from.
CONTAINER_HOOKS = {"lifecycle", "livenessProbe", "readinessProbe", "startupProbe"}  # An init container can have none.


class EnvVar(Model):
    name: str = doc("The variable's name.", REQUIRED, min_length=1)
    value: str | None = doc("Its value. What an expression gives arrives byte for byte.")
    value_from: dict[str, Any] | None = doc("Where to read it from, as in a container.")


class Resources(Model):
    requests: dict[str, Any] | None = doc("Resources that the container needs.")
    limits: dict[str, Any] | None = doc("Resources that it may use at most.")
    claims: list[dict[str, Any]] | None = doc("Resource claims of the pod that it uses.")


class OutputFile(Model):
    path: str = doc(
        "The file that the program writes. kubeloop mounts a folder at `/out` for paths under it.",
        REQUIRED,
        min_length=1,
    )
    format: Literal["text", "json", "lines"] = doc("How it is read, as for `output`. Default `text`.", "text")
    optional: bool = doc("A missing file gives null, and does not fail the attempt.", False)


class Run(Model):
    image: str | None = doc("The container image. By default the template's or the Workflow's `image`.")
    script: str | None = doc(
        "In place of `command`. Runs under `sh -e`, or under the interpreter of its `#!` line. Never interpolated: "
        "pass values through `env`."
    )
    command: list[str] | str | None = doc(
        "The program and its first arguments: a list, or an expression that gives one."
    )
    args: list[str] | str | None = doc(
        "Arguments for the command, the script or the image's entrypoint: a list, or an expression that gives one."
    )
    env: list[EnvVar] | None = doc("Environment variables.")
    output: Literal["text", "json", "lines"] | None = doc(
        "Keeps stdout as the step's output: `text` (one final newline dropped), `json`, or `lines` (a list, blank "
        "lines dropped). Needs `script` or `command`."
    )
    outputs: dict[str, OutputFile] | None = doc(
        "In place of `output`. Name to a file that the program writes. The step's output is then a map by these names, "
        "and stdout stays a log.",
        min_length=1,
        max_length=20,
    )
    worker: bool = doc(
        "In a `forEach`: starts the program once for many items. It reads a line of JSON for each from stdin, and "
        "writes a line with the item's output or error to the path in `$KUBELOOP_REPLIES`.",
        False,
    )
    files: dict[str, Any] | None = doc(
        "File name to value, placed in the folder `$KUBELOOP_FILES`: for values too large for a variable."
    )
    download: dict[str, str] | None = doc(
        "Path in the data folder to the URL that is fetched there before the program starts. A URL that ends in `/` is "
        "a folder. An expression may give a step's `artifacts`.",
        max_length=50,
    )
    upload: dict[str, str] | None = doc(
        "Path of a file or a folder in the data folder to the URL where it is stored once the program has succeeded.",
        max_length=50,
    )
    artifacts: list[str] | None = doc(
        "Files and folders in the data folder to keep under `storage.url`, for later steps.", max_length=50
    )
    inject_shell: bool = doc("For an image with no /bin/sh: copies in a static one from the helper image.", False)
    max_lost_pods: int = doc(
        "How often one attempt starts again after losing its pod, which costs no retry. Default 5.",
        DEFAULT_MAX_LOST_PODS,
        ge=0,
    )
    pod: dict[str, Any] | None = doc(POD_DESCRIPTION)
    resources: Resources | None = doc("As in a container.")
    env_from: list[dict[str, Any]] | None = doc("As in a container.")
    volume_mounts: list[dict[str, Any]] | None = doc("As in a container. The volumes go in `pod.volumes`.")
    volume_devices: list[dict[str, Any]] | None = doc("As in a container.")
    working_dir: str | None = doc(
        "As in a container. By default the data folder if there is one, or for a script the workspace."
    )
    image_pull_policy: Literal["Always", "IfNotPresent", "Never"] | None = doc("As in a container.")
    security_context: dict[str, Any] | None = doc("As in a container.")
    ports: list[dict[str, Any]] | None = doc("As in a container.")
    lifecycle: dict[str, Any] | None = doc("As in a container.")
    liveness_probe: dict[str, Any] | None = doc("As in a container.")
    readiness_probe: dict[str, Any] | None = doc("As in a container.")
    startup_probe: dict[str, Any] | None = doc("As in a container.")
    resize_policy: list[dict[str, Any]] | None = doc("As in a container.")
    stdin: bool | None = doc("As in a container.")
    stdin_once: bool | None = doc("As in a container.")
    tty: bool | None = doc("As in a container.")

    @property
    def has_output(self) -> bool:
        return self.output is not None or self.outputs is not None or self.worker

    @property
    def has_uploads(self) -> bool:
        return bool(self.upload or self.artifacts)

    @property
    def uses_storage(self) -> bool:
        return bool(self.download) or self.has_uploads

    def container(self) -> dict[str, Any]:
        """The fields that belong to a Kubernetes container, without those that kubeloop adds."""
        kubeloop_fields = {"script", "output", "outputs", "worker", "files", "inject_shell", "max_lost_pods", "pod"}
        kubeloop_fields |= {"download", "upload", "artifacts"}
        defaults = {"workingDir": DATA_FOLDER} if self.uses_storage else {}
        return defaults | self.model_dump(by_alias=True, exclude_unset=True, exclude=kubeloop_fields)
