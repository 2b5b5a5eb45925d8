"""The benchmark cases for object storage. The S3 server runs on the same node."""

import asyncio
import contextlib
import json
import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from e2e.bench.baselines import job
from e2e.bench.figures import compare
from e2e.bench.namespace import open_bench
from e2e.harness.programs import KUBELOOP, execute
from e2e.harness.s3 import ENV_FROM, S3Server
from kubeloop.cluster.http.api import JOBS, PODS
from kubeloop.cluster.jobs.builder import DEFAULT_STORAGE_IMAGE

_STORAGE = {"envFrom": ENV_FROM}
_RCLONE = "rclone -q --s3-env-auth --s3-provider=Other --s3-no-check-bucket --s3-endpoint=$AWS_ENDPOINT_URL"


@contextlib.asynccontextmanager
async def _bench_with_s3():
    with tempfile.TemporaryDirectory(dir=Path(os.environ["KUBECONFIG"]).parent) as folder:
        async with open_bench() as bench:
            yield bench, S3Server(bench.name, folder)


async def _bare(bench, name, script):
    """Seconds from creating a Job that runs rclone to the exit of its container."""
    manifest, began = job(name), time.monotonic()
    pod = manifest["spec"]["template"]["spec"]
    pod["volumes"] = [{"name": "data", "emptyDir": {}}]
    own = {"image": DEFAULT_STORAGE_IMAGE, "command": ["sh", "-ec", script], "envFrom": ENV_FROM, "workingDir": "/data"}
    pod["containers"][0] |= own | {"volumeMounts": [{"name": "data", "mountPath": "/data"}]}
    await bench.create(JOBS, manifest)
    async for found in bench.watch(PODS, labelSelector=f"job-name={name}"):
        for container in found["status"].get("containerStatuses", ()):
            if ended := container["state"].get("terminated"):
                assert ended["exitCode"] == 0, ended
                return time.monotonic() - began
    raise AssertionError("the watch ended")


def _peak_of_rclone():
    """In MB, the most memory that a running rclone has had, which leaves out the page cache."""
    peaks = [0]
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError, IndexError):
            if (text := status.read_text()).startswith("Name:\trclone"):
                peaks.append(int(text.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6)
    return max(peaks)


async def _with_peak(work):
    task, peak = asyncio.ensure_future(work), 0
    while not (await asyncio.wait([task], timeout=0.5))[0]:
        peak = max(peak, _peak_of_rclone())
    return task.result(), peak


async def large_file(runs):
    """Downloads one file and uploads it again. A quarter of the size shows whether memory grows with the file."""
    seconds, peaks = defaultdict(list), defaultdict(list)
    async with _bench_with_s3() as (bench, s3):
        for size in (256, 1024):
            with (s3.folder / "file").open("wb") as file:
                file.writelines(os.urandom(2**20) for _ in range(size))
            s3.rclone("moveto", "file", f":s3:large/{size}")
        for run, size in enumerate([1024] * runs + [256]):
            copies = f"{_RCLONE} copyto :s3:large/{size} in; {_RCLONE} copyto in :s3:large/out"
            own = {"download": {"in": f"s3://large/{size}"}, "script": "true", "upload": {"in": "s3://large/out"}}
            for name in ("plain rclone", "kubeloop"):
                work = (
                    bench.run({"name": "t", "run": own}, name=f"flow-{run}", storage=_STORAGE)
                    if name == "kubeloop"
                    else _bare(bench, f"bare-{run}", copies)
                )
                took, peak = await _with_peak(work)
                seconds[name] += [took] * (size == 1024)
                peaks[f"{name}, {size} MiB"].append(peak)
                s3.rclone("deletefile", ":s3:large/out")
                await asyncio.sleep(3)  # The kubelet is removing the pod's volume.
    compare(seconds)
    compare(peaks, "MB")


async def small_objects(runs):
    """Downloads and uploads each of 2,000 objects of 1 kB, two at a time. The baselines have no program to run."""
    costs, count, sample = defaultdict(list), 2000, 200
    run = {
        "download": {"in": "<% item.url %>"},
        "script": "cp in out",
        "upload": {"out": "s3://bench/out/<% item.path %>"},
    }
    loop = {"name": "t", "forEach": {"objects": "s3://bench/in/"}, "parallel": True, "maxConcurrent": 2, "run": run}
    one = f"{_RCLONE} copyto :s3:bench/in/$0 $0; {_RCLONE} copyto $0 :s3:bench/each/$0"
    for _ in range(runs):
        async with _bench_with_s3() as (bench, s3):
            s3.fill("bench", {f"in/{n}": f"{n:1000}" for n in range(count)})
            each = await _bare(bench, "each", f"seq {sample} | xargs -P2 -n1 sh -ec '{one}'")
            costs["plain rclone, started for each object"].append(each / sample * 1000)
            whole = await _bare(bench, "all", f"{_RCLONE} copy :s3:bench/in .; {_RCLONE} copy . :s3:bench/all")
            costs["plain rclone, one copy of the folder"].append(whole / count * 1000)
            costs["kubeloop"].append(await bench.run(loop | {"itemsPerJob": 500}, storage=_STORAGE) / count * 1000)
            assert s3.contents("bench/out") == {str(n): f"{n:1000}" for n in range(count)}
    compare(costs, "ms an object")


async def listing(runs):
    """Lists 100,000 objects whose names do not compress, and gives each to a worker that replies with its path."""
    names = sorted(os.urandom(32).hex() for _ in range(100_000))
    reply = """sed -E 's/^."index":([0-9]+),.*"path":("[^"]*").*/{"index":\\1,"output":\\2}/' >"$KUBELOOP_REPLIES" """
    loop = {"name": "t", "forEach": {"objects": "s3://bench/"}, "parallel": True, "maxConcurrent": 2}
    seconds = defaultdict(list)
    async with _bench_with_s3() as (bench, s3):
        s3.fill("bench", dict.fromkeys(names, ""))
        for run in range(runs):
            flags = "-R --no-mimetype --use-server-modtime"
            seconds["plain rclone"].append(
                await _bare(bench, f"bare-{run}", f"{_RCLONE} lsjson {flags} :s3:bench >all")
            )
            began, frozen = time.monotonic(), []

            async def on_version(found, frozen=frozen):
                if found.get("status", {}).get("progress", "").endswith(f"/{len(names)}"):
                    frozen.append(time.monotonic())

            step = loop | {"run": {"worker": True, "script": reply}}
            whole = await bench.run(step, name=f"flow-{run}", storage=_STORAGE, on_version=on_version)
            seconds["kubeloop, until the list is frozen"].append(frozen[0] - began)
            seconds["kubeloop, with the items"].append(whole)
            printed = execute(KUBELOOP, "results", f"flow-{run}", "t", "-o", "jsonl", "-n", bench.name).stdout
            assert [json.loads(line)["output"] for line in printed.splitlines()] == names
    compare(seconds)
    print(f"the operator's peak memory: {bench.peak_megabytes:.0f} MB")
