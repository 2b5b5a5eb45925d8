"""Small images made from this machine's shells, since the test cluster has no registry."""

import re
import shutil
from pathlib import Path

from e2e.harness.cluster import cluster
from e2e.harness.programs import execute


def image_with_shell(shell, folder):
    """Load an image with busybox's tools, bash, and this shell as /bin/sh. Return its name."""
    (tools := folder / "root/bin").mkdir(parents=True)
    (folder / "root/tmp").mkdir()
    for program in map(shutil.which, {"busybox", "bash", shell}):
        shutil.copy(program, tools)
        for library in re.findall(r"/\S+", execute("ldd", program, check=False).stdout):
            (copy := folder / "root" / Path(library).relative_to("/")).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(library, copy)
    for name in execute("busybox", "--list").stdout.split():
        if not (tools / name).exists():
            (tools / name).symlink_to(shell if name == "sh" else "busybox")
    cluster("image", name := f"localhost/shell:{shell}", folder / "root")
    return name


def image_that_copies(folder, tag):
    """Load an image that holds only `cp`, as its entrypoint. Return its name."""
    (folder / "root/bin").mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), folder / "root/bin/cp")
    cluster("image", name := f"localhost/copy:{tag}", folder / "root", "/bin/cp")
    return name
