"""Builds the operator's image and loads it into the cluster. `python -m e2e.harness.image` does that in advance."""

import fcntl
import hashlib
import os
from functools import cache
from pathlib import Path

from e2e.harness.programs import ROOT, execute

REPOSITORY = "localhost/kubeloop"


@cache
def image_tag():
    """The tag is a hash of the source, so a cluster that stays up never runs an old operator."""
    if tag := os.environ.get("E2E_IMAGE_TAG"):
        return tag
    sources = [file for file in (ROOT / "operator/kubeloop").rglob("*") if file.is_file() and file.suffix != ".pyc"]
    files = [ROOT / "Dockerfile", ROOT / "pyproject.toml", ROOT / "constraints.txt", *sorted(sources)]
    tag = "e2e-" + hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    once_per_cluster(tag, lambda: execute(ROOT / "e2e/cluster/cluster", "dockerfile", f"{REPOSITORY}:{tag}", ROOT))
    return tag


def once_per_cluster(image, load):
    # The note that an image is loaded is beside the kubeconfig, so that it is deleted with the cluster.
    with Path(os.environ["KUBECONFIG"]).with_name(f"loaded-{image.replace('/', '-')}").open("a+") as loaded:
        fcntl.flock(loaded, fcntl.LOCK_EX)
        loaded.seek(0)
        if image not in loaded.read().split():
            load()
            print(image, file=loaded)


if __name__ == "__main__":
    print(f"{REPOSITORY}:{image_tag()}")
