"""Volumes for workspaces, since the native cluster has no provisioner."""

CAPACITY = {"storage": "1Gi"}


def offer_volume(ns, **spec):
    """Offer a volume to a claim with no storage class, and return its folder."""
    folder = ns.log.folder / "workspace"
    folder.mkdir()
    volume = {"capacity": CAPACITY, "accessModes": ["ReadWriteOnce"], "hostPath": {"path": str(folder)}, **spec}
    ns.create_cluster_wide("persistentvolumes", {"spec": volume})
    return folder


def make_claim(ns, name, mode="ReadWriteOnce"):
    """Create a claim on a volume of its own, and return its folder."""
    folder = offer_volume(ns, storageClassName=ns.name, accessModes=[mode])
    claim = {"storageClassName": ns.name, "accessModes": [mode], "resources": {"requests": CAPACITY}}
    ns.call("POST", "persistentvolumeclaims", {"metadata": {"name": name}, "spec": claim})
    return folder
