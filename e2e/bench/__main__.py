"""Runs the benchmark cases that are named on the command line, or all of them."""

import argparse
import asyncio
import compileall
import inspect

from e2e.bench import handover, machine, python_map, released, returns, scale, storage, unattended, workers
from e2e.harness.programs import ROOT

CASES = {
    "sequence": handover.sequence,
    "window": handover.window,
    "burst": handover.burst,
    "processor": released.processor,
    "packs": scale.packs,
    "workers": workers.workers,
    "warm": workers.warm,
    "uneven": workers.uneven,
    "map": python_map.on_a_cluster,
    "map-million": python_map.million,
    "map-local": python_map.locally,
    "large-file": storage.large_file,
    "small-objects": storage.small_objects,
    "listing": storage.listing,
    "returns": returns.returns,
    "million": scale.million,
    "idle": scale.idle,
    "schedules": unattended.schedules,
    "locks": unattended.locks,
    "year": unattended.year,
    "simulated": machine.simulated,
    "local": machine.local,
    "growth": machine.growth,
    "linear": machine.linear,
    "validate": machine.validate,
}

parser = argparse.ArgumentParser(prog="python -m e2e.bench")
parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default all")
parser.add_argument("--runs", type=int, default=3)
options = parser.parse_args()
if unknown := set(options.cases) - set(CASES):
    parser.error(f"there is no case {', '.join(unknown)}")
compileall.compile_dir(ROOT / "operator", quiet=1)  # pip does this too, except for an editable install.
for name in options.cases or CASES:
    print(f"\n## {name}", flush=True)
    if inspect.iscoroutine(work := CASES[name](options.runs)):
        asyncio.run(work)
