"""The `operator` command: declares its options, and starts the process in `controller/process.py`."""

from typing import Annotated, Literal

from typer import Option

from kubeloop.cli.options import Context, Kubeconfig
from kubeloop.limits import MIB
from kubeloop.spec.durations import parse_duration, parse_ttl


def operator(
    namespace: Annotated[
        list[str] | None, Option("--namespace", "-n", help="Watch only this one. May be given several times.")
    ] = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
    helper_image: Annotated[str, Option(help="A static busybox, for injectShell.")] = "busybox:1.37-musl",
    storage_image: Annotated[
        str, Option(help="A static rclone and a shell, for object storage.")
    ] = "rclone/rclone:1.73.3",
    max_jobs: Annotated[int, Option(min=1, help="For a Workflow that sets no maxJobs.")] = 200,
    max_jobs_ceiling: Annotated[int, Option(min=1, help="The most that a Workflow's maxJobs can be.")] = 1000,
    storage_budget_mib: Annotated[int, Option(min=1, help="What one run may store, compressed.")] = 64,
    start_timeout: Annotated[str, Option(help="How long a bad image or config may be mended.")] = "5m",
    unresponsive_node_timeout: Annotated[
        str | None, Option(help="Give up a pod whose node has not responded for this long. By default, never.")
    ] = None,
    default_ttl: Annotated[
        str, Option(help="Delete a finished Workflow that sets no ttl after this long, such as 7d.")
    ] = "never",
    lease_name: Annotated[str, Option(help="Operators that share a Lease take turns.")] = "kubeloop",
    lease_namespace: Annotated[str | None, Option(help="By default the first --namespace, or its own.")] = None,
    lease_seconds: Annotated[int, Option(min=2, help="How long a standby waits for a silent leader.")] = 15,
    metrics_port: Annotated[int, Option(min=0, max=65535, help="For /metrics, /healthz and /readyz. 0 is off.")] = 0,
    log_level: Annotated[Literal["debug", "info", "warning", "error"], Option()] = "info",
) -> int:
    """Run the operator, in a pod or from a kubeconfig."""
    import uvloop

    from kubeloop.cluster.auth.login import Target
    from kubeloop.cluster.jobs.manager import JobOptions
    from kubeloop.controller.logs import set_up_logging
    from kubeloop.controller.process import Options, operate
    from kubeloop.engine.facts import Settings

    set_up_logging(log_level)
    node_timeout = None if unresponsive_node_timeout is None else parse_duration(unresponsive_node_timeout)
    options = Options(
        target=Target(kubeconfig, context),
        namespaces=list(dict.fromkeys(namespace or ())),
        lease_namespace=lease_namespace,
        lease_name=lease_name,
        lease_seconds=lease_seconds,
        settings=Settings(
            max_jobs,
            max_jobs_ceiling,
            storage_budget_mib * MIB,
            unresponsive_node_timeout=node_timeout,
            default_ttl=parse_ttl(default_ttl),
        ),
        jobs=JobOptions(
            helper_image, parse_duration(start_timeout), grace=2 * lease_seconds, storage_image=storage_image
        ),
        metrics_port=metrics_port,
    )
    return uvloop.run(operate(options))  # It saves a seventh of the processor time.
