"""The real API server authenticates kubeloop as the user that the kubeconfig names."""

import json

import pytest

from e2e.harness.specs import step

pytestmark = pytest.mark.no_operator


def kubeconfig_with(ns, fields):
    """Writes the administrator's kubeconfig with more fields for its user, and returns its path."""
    config = json.loads(ns.kubectl("config", "view", "--flatten", "--minify", "-o", "json").stdout)
    config["users"][0]["user"] |= fields
    path = ns.folder / "kubeconfig"
    path.write_text(json.dumps(config))
    return path


def test_as_has_only_the_rights_of_the_weaker_user(ns):
    ns.submit(step("a"))
    ns.kubectl("create", "role", "look", "--verb=get,list", "--resource=workflows")
    ns.kubectl("create", "rolebinding", "look", "--role=look", "--group=lookers")
    user = {"as": "eve", "as-uid": "7", "as-user-extra": {"example.com/team": ["a", "b"]}}

    denied = ns.kubeloop("list", "--kubeconfig", kubeconfig_with(ns, user), check=False)
    assert (denied.returncode, 'User "eve" cannot list' in denied.stderr) == (3, True), denied.stderr

    looker = kubeconfig_with(ns, user | {"as-groups": ["others", "lookers"]})
    ns.until(lambda: "flow" in ns.kubeloop("list", "--kubeconfig", looker, check=False).stdout, "the group's rights")
    denied = ns.kubeloop("suspend", "flow", "--kubeconfig", looker, check=False)
    assert (denied.returncode, 'User "eve" cannot patch' in denied.stderr) == (3, True), denied.stderr


def test_the_operator_runs_a_workflow_with_a_plugins_token(ns):
    ns.kubectl("create", "serviceaccount", "robot")
    ns.kubectl("create", "rolebinding", "robot", "--clusterrole=cluster-admin", f"--serviceaccount={ns.name}:robot")
    version, token = "client.authentication.k8s.io/v1", ns.kubectl("create", "token", "robot").stdout.strip()
    issued = ns.folder / "issued"
    issued.write_text(json.dumps({"apiVersion": version, "kind": "ExecCredential", "status": {"token": token}}))
    plugin = {"apiVersion": version, "command": "cat", "args": [str(issued)], "interactiveMode": "Never"}
    removed = dict.fromkeys(("token", "client-certificate-data", "client-key-data"))

    ns.operator.start("--kubeconfig", kubeconfig_with(ns, removed | {"exec": plugin}))
    run = ns.submit(step("a"))
    run.ends("Succeeded")
    assert ns.log.started() == ["a"]
