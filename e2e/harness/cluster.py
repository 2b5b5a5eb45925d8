"""The cluster's own programs and nodes. Only a test that is marked `last` may touch them."""

from e2e.harness.programs import ROOT, execute


def cluster(*words):
    return execute(ROOT / "e2e/cluster/cluster", *words)


def remove_node(number):
    """As an autoscaler does with a machine that has gone."""
    cluster("kill-node", number)
    execute("kubectl", "delete", "node", f"node{number}", "--ignore-not-found")
