"""Returns results through logs that rotate, while the operator is down for a time, and counts the repeated items."""

import asyncio
import base64
import hashlib
import os
import random
import tempfile
from pathlib import Path

from e2e.bench.namespace import open_bench
from kubeloop.client import control
from kubeloop.cluster.client import ClusterClient

FLAGS = ("--lease-seconds", "5", "--storage-budget-mib", "4000")
_AWAY_SECONDS = 30


async def returns(_runs):
    with tempfile.TemporaryDirectory(dir=Path(os.environ["KUBECONFIG"]).parent) as name:
        folder = Path(name)
        # Use only five random texts. Equal outputs share their pages, and etcd could not hold 500 different ones.
        texts = [base64.b64encode(random.Random(seed).randbytes(3 * 2**20)) for seed in range(5)]
        for number, text in enumerate(texts):
            (folder / str(number)).write_bytes(text)
        sums = [hashlib.sha256(text).digest() for text in texts]
        await _run("500 outputs of 4 MiB", folder, 500, "cat /shared/$((LOOP_INDEX % 5))", lambda at: sums[at % 5])
        loud = "head -c 100000 /shared/0 | fold -w 100 >&2; sleep 0.05; echo $LOOP_INDEX"
        await _run(
            "a pack that logs 100 MB",
            folder,
            1000,
            loud,
            lambda at: hashlib.sha256(b"%d" % at).digest(),
            itemsPerJob=1000,
        )


async def _run(title, folder, items, script, expected, **fields):
    action = {
        "script": f"echo >>/shared/starts; {script}",
        "output": "text",
        "volumeMounts": [{"name": "shared", "mountPath": "/shared"}],
        "pod": {"volumes": [{"name": "shared", "hostPath": {"path": str(folder)}}]},
    }
    loop = {"name": "t", "forEach": {"range": {"stop": items}}, "parallel": True, "maxConcurrent": 4, "run": action}
    (folder / "starts").write_text("")
    async with open_bench(*FLAGS) as bench:

        async def go_away():
            while (folder / "starts").stat().st_size < items // 4:
                await asyncio.sleep(0.2)
            bench.kill_operator()
            await asyncio.sleep(_AWAY_SECONDS)
            await bench.start_operator(*FLAGS)

        seconds, _ = await asyncio.gather(bench.run(loop | fields), go_away())
        client = ClusterClient(bench.api, bench.name)
        reader = await control.reader_of(client, await client.get("flow"))
        whole = 0
        for at in range(items):
            async for result in reader.results(reader.steps()["t"], at, at + 1):
                whole += hashlib.sha256(result["output"].encode()).digest() == expected(at)
    repeats = (folder / "starts").stat().st_size - items
    print(
        f"{title}: {whole} of {items} whole, {repeats} run again, {seconds:.0f} s, {bench.peak_megabytes:.0f} MB",
        flush=True,
    )
