"""Controls the cluster's own components and nodes. Only a test that is marked `last` may use this."""

from contextlib import contextmanager

from e2e.harness.programs import ROOT, execute


def cluster(*words):
    return execute(ROOT / "e2e/cluster/cluster", *words)


@contextmanager
def stopped(component):
    cluster("stop", component)
    try:
        yield
    finally:
        cluster("start", component)


def remove_node(number):
    """Kills a node and deletes its Node object, as an autoscaler does when a machine has gone."""
    cluster("kill-node", number)
    execute("kubectl", "delete", "node", f"node{number}", "--ignore-not-found")
