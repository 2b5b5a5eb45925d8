"""Reads results from a pod's log: a large output after the pod has ended, and a pack's reports as they appear."""

import asyncio
import contextlib
from collections.abc import Callable

from kubeloop.client.log_selection import lines_of
from kubeloop.cluster.http.api import Api, ApiError
from kubeloop.cluster.http.api_errors import WaitReason
from kubeloop.cluster.jobs.cached_job import CachedJob, PodInfo
from kubeloop.cluster.jobs.pod_builder import MAIN
from kubeloop.cluster.jobs.result_codec import InLog, read_frame
from kubeloop.engine.desired import Identity
from kubeloop.engine.facts import Observation, Stage
from kubeloop.programs.pack_log import PackLog
from kubeloop.programs.worker_log import WorkerLog

_GATHER_SECONDS = 0.25  # The reconciler is woken after this delay, so that one reconcile takes in many reports.
# Lines that come one at a time are left to pile up for a moment, because waking for each costs more than parsing it.
_FEW_LINES, _PAUSE_SECONDS = 100, 0.05
_RECONNECT_SECONDS = 600  # A dead connection looks the same as an item that prints nothing.
_CATCH_UP_SECONDS = 2
_EMPTY_LOG_SECONDS = 60  # After this long with no line and no error, the log is taken to be empty since its rotation.
_STALLED_SECONDS = 15
_SLOW_SECONDS = 5
_TRIES = 3


async def read_result(api: Api, owner: Identity, pod: PodInfo) -> None:
    """Reads the result of a pod that has left it in its log, and puts the Observation on the PodInfo."""
    if not isinstance(expected := pod.observed, InLog):
        return  # The result came in the termination message, or has been recorded since this read was asked for.
    for attempt in range(_TRIES):
        # The container's exit can be reported just before its last lines reach the log.
        await asyncio.sleep(attempt * 0.5)
        # The frame is normally at the end of the log. If many lines of the other stream came after it, the next try
        # reads the whole log.
        query = {"container": expected.container} | ({} if attempt else {"tailLines": str(expected.lines)})
        try:
            async with contextlib.aclosing(api.long_log(owner.namespace, pod.name, 60, query)) as chunks:
                observation = await read_frame(chunks, expected)
        except ApiError as error:
            if error.code not in (400, 404):
                raise
            observation = expected.lost("its pod or its log was removed before it was read")
        if observation.stdout is not None:
            break
    pod.observed = observation


async def follow_reports(
    api: Api, owner: Identity, cached: CachedJob, pod: PodInfo, wake: Callable[[], None], clock: Callable[[], float]
) -> None:
    """Follows the log of a running pack, and adds its reports to the cache."""
    began_at = clock()
    if pod.is_current_from is None and cached.is_worker:
        pod.is_current_from = began_at + _EMPTY_LOG_SECONDS
        wake()

    def on_lines() -> None:
        pod.last_line_at = asyncio.get_running_loop().time()
        if pod.log_error or (pod.is_current_from or 0) > clock() + _CATCH_UP_SECONDS:
            pod.is_current_from, pod.log_error = clock() + _CATCH_UP_SECONDS, ""
            wake()

    try:
        await _read_reports(api, owner, cached, pod, wake, on_lines)
    except ApiError as error:
        if cached.is_worker and clock() < began_at + _RECONNECT_SECONDS:
            pod.is_current_from, pod.log_error = None, str(error)
    finally:
        pod.last_line_at = None
    if not pod.is_closed:
        await asyncio.sleep(1)


async def read_rest(api: Api, owner: Identity, cached: CachedJob, pod: PodInfo, wake: Callable[[], None]) -> None:
    """Reads the reports that are still missing after a pack's pod has ended."""

    def explain() -> None:
        cached.wait_reason = WaitReason("its pack has ended, and its results are being read from a long log")
        wake()

    loop = asyncio.get_running_loop()
    notice = loop.call_later(_SLOW_SECONDS, explain)
    try:
        # Let follow_reports finish first. After a log rotation, only its connection still has the old file open.
        while pod.last_line_at is not None and loop.time() < pod.last_line_at + _STALLED_SECONDS:
            await asyncio.sleep(0.05)
        await _read_newest_file(api, owner, cached, pod, wake)
        await read_result(api, owner, pod)
    finally:
        notice.cancel()
    if (
        isinstance(pod.observed, Observation)
        and pod.observed.stdout
        and cached.recorded_at is None
        and not cached.is_worker
    ):
        # The pack's own result repeats all its reports, which fills any gap that log rotation has left.
        repeated = map(PackLog(cached.name).read, pod.observed.stdout.split(b"\n")[:-1])
        cached.add_reports(pod, [report for _, report in repeated if report is not None])
    pod.all_reports_read = True


async def _read_newest_file(
    api: Api, owner: Identity, cached: CachedJob, pod: PodInfo, wake: Callable[[], None]
) -> None:
    ended_normally = isinstance(pod.observed, InLog) or bool(pod.observed.reports or pod.observed.replies)
    # The container's exit can be reported just before its last lines reach the log.
    for attempt in range(_TRIES if ended_normally else 1):
        if pod.is_closed:
            return
        await asyncio.sleep(attempt * 0.5)
        try:
            await _read_reports(api, owner, cached, pod, wake)
        except ApiError as error:
            # A lost pod's node may never answer again, so an error from that node is not retried.
            if error.code not in (400, 404) and pod.stage is not Stage.LOST:
                raise


async def _read_reports(
    api: Api,
    owner: Identity,
    cached: CachedJob,
    pod: PodInfo,
    wake: Callable[[], None],
    on_lines: Callable[[], None] | None = None,
) -> None:
    """With `on_lines`, this follows the log."""
    follow = on_lines is not None
    log = WorkerLog(cached.name) if cached.is_worker else PackLog(cached.name)
    loop, wake_at = asyncio.get_running_loop(), 0.0
    silence, query = _RECONNECT_SECONDS if follow else 60, {"container": MAIN, "follow": str(follow).lower()}
    async with contextlib.aclosing(api.long_log(owner.namespace, pod.name, silence, query)) as chunks:
        async for lines in lines_of(chunks, only_whole=True):  # A report that is cut short could still parse.
            if cached.recorded_at is not None:
                return
            if on_lines is not None:
                on_lines()
            if _add_results(cached, pod, log, lines) and wake_at <= loop.time():
                loop.call_at(wake_at := loop.time() + _GATHER_SECONDS, wake)
            if log.is_closed:
                pod.is_closed = True
                return
            if follow and len(lines) < _FEW_LINES:
                await asyncio.sleep(_PAUSE_SECONDS)


def _add_results(cached: CachedJob, pod: PodInfo, log: PackLog | WorkerLog, lines: list[bytes]) -> bool:
    """Adds the results in these lines to the cache, and returns whether there were any."""
    if isinstance(log, PackLog):
        cached.add_reports(pod, reports := [report for _, report in map(log.read, lines) if report is not None])
        return bool(reports)
    cached.add_pieces(pod, pieces := list(filter(None, map(log.read, lines))))
    pod.last_lines, pod.is_ending = log.last_lines(), log.is_closed
    return bool(pieces)
