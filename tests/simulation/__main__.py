"""python -m tests.simulation FIRST COUNT: runs those seeds and sums them up. One seed alone tells its whole story."""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter

from tests.simulation.scenario import Scenario
from tests.simulation.shared import SharedScenario
from tests.simulation.workflows import PACK_SHAPES, WORKER_SHAPES


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--packs", action="store_true", help="only the shapes with itemsPerJob")
    parser.add_argument("--workers", action="store_true", help="the shapes with workers or itemsPerJob: auto")
    parser.add_argument("--shared", action="store_true", help="several Workflows at once, with locks and a schedule")
    options = parser.parse_args()
    gc.freeze()
    gc.set_threshold(50_000)  # A seed makes many short-lived objects.
    faults, failed, began = Counter(), 0, time.process_time()
    for seed in range(options.first, options.first + options.count):
        shapes = PACK_SHAPES if options.packs else WORKER_SHAPES if options.workers else [None]
        make = shapes[seed % len(shapes)]
        scenario, error = (SharedScenario if options.shared else Scenario)(seed, make), None
        try:
            scenario.run()
        except Exception as raised:
            failed, error = failed + 1, raised
        faults += scenario.world.counts + Counter(container=len(scenario.world.checker.started))
        if options.count == 1:
            print(*scenario.world.trace_lines(), sep="\n")
        if error is not None:
            print(f"seed {seed} ({scenario.make.__name__}): {error!r}", flush=True)
            if options.count == 1:
                traceback.print_exception(error)
    rate = options.count / (time.process_time() - began)
    print(*(f"{count:>12,} {fault}" for fault, count in sorted(faults.items())), sep="\n", file=sys.stderr)
    print(f"{options.count:,} seeds, {failed:,} failed, {rate:.1f} a second of processor time", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
