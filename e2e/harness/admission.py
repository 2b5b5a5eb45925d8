"""Admission policies for one test's namespace. Each is in force by the time that its function returns."""

from contextlib import contextmanager

from e2e.harness.specs import IMAGE

REFUSAL = "refused for a test"

_GROUPS = {"pods": "", "jobs": "batch", "workflows/status": "kubeloop.dev"}
_POD = {"restartPolicy": "Never", "containers": [{"name": "main", "image": IMAGE}]}
_SPECS = {"pods": _POD, "jobs": {"template": {"spec": _POD}}}


def _install(ns, kind, resource, operations, policy, binding):
    rule = {"apiGroups": [_GROUPS[resource]], "apiVersions": ["*"], "operations": operations, "resources": [resource]}
    matching = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": ns.name}}}
    ns.create_cluster_wide(
        f"{kind}admissionpolicies", {"spec": {"matchConstraints": {"resourceRules": [rule]}, **policy}}
    )
    ns.create_cluster_wide(
        f"{kind}admissionpolicybindings", {"spec": {"policyName": ns.name, "matchResources": matching, **binding}}
    )


def _try_create(ns, resource):
    probe = {"metadata": {"name": "probe"}, "spec": _SPECS[resource]}
    return ns.api.send("POST", resource, ns.name, probe, dryRun="All")


@contextmanager
def _denying(ns, resource, operation, validation, try_it):
    policy = {"validations": [{"expression": "false", "message": REFUSAL, **validation}]}
    _install(ns, "validating", resource, [operation], policy, {"validationActions": ["Deny"]})
    ns.until(lambda: REFUSAL in try_it().text, "the policy to take effect")
    yield
    ns.api.call("DELETE", f"validatingadmissionpolicybindings/{ns.name}")
    ns.until(lambda: REFUSAL not in try_it().text, "the policy to be lifted")


def status_frozen(run):
    """Refuses status writes, so that a test can reliably kill the operator before a result is recorded."""

    def write():
        change = {"status": {"message": "probe"}}
        return run.ns.api.send("PATCH", f"workflows/{run.name}/status", run.ns.name, change, dryRun="All")

    return _denying(run.ns, "workflows/status", "UPDATE", {"reason": "Forbidden"}, write)


def refusing(ns, resource):
    """Refuses creates of the resource, with a policy's default status code. An invalid object gets the same code."""
    return _denying(ns, resource, "CREATE", {}, lambda: _try_create(ns, resource))


def mutate(ns, resource, path, values, is_mutated, operations=("CREATE",)):
    """Installs a policy that adds values, written in CEL, at a JSON path. `is_mutated` tells when it is in force."""
    patches = ", ".join(f'JSONPatch{{op: "add", path: "{path}", value: {value}}}' for value in values)
    mutation = {"patchType": "JSONPatch", "jsonPatch": {"expression": f"[{patches}]"}}
    _install(ns, "mutating", resource, list(operations), {"reinvocationPolicy": "Never", "mutations": [mutation]}, {})
    ns.until(lambda: (tried := _try_create(ns, resource)).ok and is_mutated(tried.json()), "the policy to take effect")
