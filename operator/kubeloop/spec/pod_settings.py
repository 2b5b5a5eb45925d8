"""Lists the fields that `pod` allows, and merges the `pod` settings of a Workflow, a template and a step."""

from typing import Any

FIELDS = frozenset(
    """labels annotations activeDeadlineSeconds affinity automountServiceAccountToken dnsConfig dnsPolicy
    enableServiceLinks hostAliases hostIPC hostNetwork hostPID hostUsers hostname hostnameOverride imagePullSecrets
    initContainers nodeName nodeSelector os overhead preemptionPolicy priority priorityClassName readinessGates
    resourceClaims resources runtimeClassName schedulerName schedulingGates schedulingGroup securityContext
    serviceAccount serviceAccountName setHostnameAsFQDN shareProcessNamespace subdomain terminationGracePeriodSeconds
    tolerations topologySpreadConstraints volumes""".split()  # noqa: SIM905
)
REFUSED = {
    "containers": "the step's container comes from `run`; put sidecars in initContainers, with restartPolicy: Always",
    "restartPolicy": "each attempt is its own Job; use `retry`",
}
TEXT_MAPS = ("labels", "annotations", "nodeSelector")

# A volume or a variable has one source. Merging two entries would give it both, which the API server refuses.
_REPLACED_BY_NAME = ("volumes", "env")
# These lists merge by path and not by name, because one volume may be mounted in several places.
_NAMED_BY = {"volumeMounts": "mountPath", "volumeDevices": "devicePath"}


def merge(base: Any, over: Any, field: str = "") -> Any:
    """Applies `over` to `base`. Maps merge by key, lists of named entries merge by name, and the rest is replaced."""
    if isinstance(base, dict) and isinstance(over, dict):
        return base | {key: merge(base.get(key), value, key) for key, value in over.items()}
    named_by = _NAMED_BY.get(field, "name")
    if _is_named_list(base, named_by) and _is_named_list(over, named_by):
        merged = {entry[named_by]: entry for entry in base}
        for entry in over:
            name = entry[named_by]
            merged[name] = entry if field in _REPLACED_BY_NAME else merge(merged.get(name), entry)
        return list(merged.values())
    return over


def _is_named_list(value: Any, named_by: str) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(entry, dict) and isinstance(entry.get(named_by), str) for entry in value)
