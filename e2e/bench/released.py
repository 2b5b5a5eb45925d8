"""The operator's processor time, beside that of the first release."""

import shutil
import sys
from collections import defaultdict

from e2e.bench.figures import compare
from e2e.bench.namespace import open_bench
from e2e.harness.programs import KUBELOOP, ROOT, execute

RELEASE = "646bf82"
_WORK = {
    "ms a Job": (80, 1e3, {"maxConcurrent": 10, "run": {"script": "true"}}),
    "µs a packed item": (
        5000,
        1e6,
        {"maxConcurrent": 2, "itemsPerJob": 1000, "run": {"script": "echo $LOOP_ITEM", "output": "json"}},
    ),
}


def _install_release():
    folder = ROOT / ".venv" / RELEASE
    if not (program := folder / "bin/kubeloop").exists():
        execute(sys.executable, "-m", "venv", folder)
        execute("git", "-C", ROOT, "archive", "-o", folder / "source.tar", RELEASE)
        shutil.unpack_archive(folder / "source.tar", folder / "source")
        execute(folder / "bin/pip", "install", "-c", folder / "source/constraints.txt", folder / "source")
    return program


async def processor(runs):
    programs = {RELEASE: _install_release(), "kubeloop": KUBELOOP}
    for unit, (items, scale, fields) in _WORK.items():
        costs = defaultdict(list)
        for name, program in [*programs.items()] * runs:
            async with open_bench(operator=False) as bench:
                await bench.start_operator("--log-level", "info", program=program)
                # The first run pays for imports and connections, which an operator does once in its life.
                await bench.run({"name": "t", "run": {"script": "true"}}, name="first")
                at_start = bench.processor_seconds()
                await bench.run({"name": "t", "forEach": {"range": {"stop": items}}, "parallel": True} | fields)
                costs[name].append((bench.processor_seconds() - at_start) / items * scale)
        compare(costs, unit)
