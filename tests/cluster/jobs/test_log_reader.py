"""Reading a pack's reports when its log rotates just as the pack ends, while follow_reports is in the old file."""

import asyncio
from types import SimpleNamespace

import pytest

from kubeloop.cluster.http.api import Api
from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.cluster.jobs.log_reader import follow_reports, read_rest
from kubeloop.engine.facts import Observation, PackReport, Stage
from kubeloop.programs.pack_log import mark_of

ENDS = ["end 0 1 0 0 next [YQ==]", "end 1 1 0 0 next [Yg==]"]
LOG = [f"{mark_of('job')} {words}\n".encode() for words in (*ENDS, "done 2 0", *ENDS, "closed")]


async def read_back(rotated_at, seconds_for_a_line):
    async def stream(request):
        is_following = request.query["follow"] == "true"
        for line in LOG[:rotated_at] if is_following else LOG[rotated_at:]:
            yield line
            await asyncio.sleep(seconds_for_a_line if is_following else 50)

    ended = Observation(Stage.ENDED, exit_code=0, reports=(PackReport(2, 0, 0),))
    pod = PodInfo("pod", "uid", 1, ended)
    cached = CachedJob("job", 0, SimpleNamespace(uid="uid", is_worker=False), {"": pod})
    api, owner = Api(SimpleNamespace(stream=stream)), SimpleNamespace(namespace="ns")
    following = asyncio.create_task(
        follow_reports(api, owner, cached, pod, lambda: None, asyncio.get_running_loop().time)
    )
    await asyncio.sleep(0.1)
    await read_rest(api, owner, cached, pod, lambda: None)
    following.cancel()
    assert (pod.all_reports_read, "being read from a long log" in cached.wait_reason.message) == (True, True)
    return [report.observation.stdout for _, report in sorted(pod.reports.items()) if report.observation]


@pytest.mark.parametrize("rotated_at", range(len(LOG) + 1))
async def test_no_result_is_lost_wherever_the_rotation_falls(world, rotated_at):
    assert await read_back(rotated_at, seconds_for_a_line=5) == [b"a", b"b"]


async def test_a_dead_connection_is_not_waited_for_to_its_end(world):
    assert await read_back(len(LOG), seconds_for_a_line=500) == [b"a"]
