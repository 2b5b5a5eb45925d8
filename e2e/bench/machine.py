"""The benchmark cases that need no cluster."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections import defaultdict
from functools import partial
from pathlib import Path

from e2e.bench.figures import compare
from e2e.harness.programs import KUBELOOP, ROOT
from e2e.harness.specs import workflow
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import expression
from kubeloop.formats.lists import read_list
from kubeloop.spec.validation import check_workflow


def timed(*command, **options):
    began = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)
    return time.monotonic() - began


def local(runs):
    """Times `--local` against GNU parallel."""
    loop = {"name": "t", "forEach": {"range": {"stop": 2000}}, "parallel": True, "maxConcurrent": 2}
    numbers, seconds = "\n".join(map(str, range(2000))).encode(), defaultdict(list)
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as folder:
            seconds["GNU parallel"].append(
                timed("parallel", "-j2", "--joblog", "log", "true", input=numbers, cwd=folder)
            )
        seconds["kubeloop"].append(run_locally(workflow(loop | {"run": {"script": "true"}})))
    compare(seconds)


def validate(runs):
    """Times `kubeloop validate` against the start of Python."""
    seconds = defaultdict(list)
    for _ in range(3 * runs):
        seconds["an empty Python"].append(timed(sys.executable, "-c", ""))
        seconds["kubeloop validate"].append(timed(KUBELOOP, "validate", ROOT / "examples/first.yaml"))
    compare(seconds)


def growth(runs):
    """Times the list readers and the validator on input of the usual size, and of ten times that."""

    def rows(count):
        return [{"name": f"host-{number}", "port": number} for number in range(count)]

    def chain(count):
        return {"steps": [{"name": f"s{number}", "run": {"script": "true"}} for number in range(count)]}

    inputs = {
        "a.csv": lambda count: "name,port\n" + "".join(f"{row['name']},{row['port']}\n" for row in rows(count)),
        "a.json": lambda count: json.dumps(rows(count)),
        "a.yaml": lambda count: "".join(f"- {json.dumps(row)}\n" for row in rows(count)),
    }
    works = [
        {f"{name}, {n:,} rows": partial(read_list, make(n).encode(), name) for n in (10_000, 100_000)}
        for name, make in inputs.items()
    ]
    for work in [*works, {f"checking {n} steps": partial(check_workflow, chain(n), sandbox) for n in (25, 250)}]:
        compare(
            {name: [1000 * each for each in timeit.repeat(do, number=1, repeat=runs)] for name, do in work.items()},
            "ms",
        )


def linear(runs):
    """Times whole local runs, and one expression, at one size and at ten times that size."""

    def loop(name, count, value):
        run = {"script": "echo 1", "output": "json", "env": [{"name": "V", "value": value}]}
        return {"name": name, "forEach": {"range": {"stop": count}}, "parallel": True, "maxConcurrent": 2, "run": run}

    def rows(count):
        return [{"name": f"host-{number}"} for number in range(count)]

    def groups(count):
        steps = [{"name": f"s{number}", "run": {"script": "true"}} for number in range(100)]
        return workflow(*({"name": f"g{number}", "steps": steps} for number in range(count // 100)))

    def filtered(count):
        source = {"range": {"stop": count}, "where": "string(item) in params.names"}
        step = {"name": "t", "forEach": source, "run": {"script": "true"}}
        return workflow(step, params={"names": [row["name"] for row in rows(500)]})

    cases = {
        "steps.a.output[index]": (
            200,
            lambda n: workflow(loop("a", n, ""), loop("b", n, "<% steps.a.output[index] %>")),
        ),
        "params.list[index].name + 'x'": (
            200,
            lambda n: workflow(loop("a", n, "<% params.list[index].name + 'x' %>"), params={"list": rows(n)}),
        ),
        "steps": (200, groups),
        "where": (2000, filtered),
    }
    for name, (size, make) in cases.items():
        seconds = defaultdict(list)
        for count in (size, 10 * size) * runs:
            seconds[f"{name}, {count:,}"].append(run_locally(make(count)))
        compare(seconds)
    mapped, seconds = expression("params.list.map(row, {'host': row.name + '.example'})"), {}
    for count in (1000, 10_000):
        work = partial(mapped.evaluate, {"params": {"list": rows(count)}})
        seconds[f"map, {count:,}"] = timeit.repeat(work, number=1, repeat=runs + 1)[1:]
    compare(seconds)


def run_locally(manifest):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "flow.json").write_text(json.dumps(manifest))
        return timed(
            KUBELOOP, "run", "--local", "flow.json", cwd=folder, env=os.environ | {"KUBELOOP_STATE_DIR": folder}
        )


def simulated(runs):
    """Measures the CPU time for each item on the simulated cluster, up to a million items."""
    from tests.simulation.scale import seconds_for

    costs = defaultdict(list)
    for _ in range(runs):
        for items in (10_000, 1_000_000):
            costs[f"{items:,} items"].append(seconds_for(items) / items * 1e6)
    compare(costs, "µs of processor time an item")
