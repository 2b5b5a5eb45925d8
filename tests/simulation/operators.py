"""One simulated operator process: the real Lease and Dispatcher, wired together as in controller/process.py."""

import asyncio

from kubeloop.cluster.backend import ClusterBackend
from kubeloop.cluster.http.api import Api
from kubeloop.cluster.jobs.manager import JobOptions
from kubeloop.controller.dispatcher import Dispatcher
from kubeloop.controller.lease import Lease
from tests.simulation.clock import Process
from tests.simulation.network import Connection, Watch
from tests.simulation.store import NAMESPACE

LEASE_SECONDS = 10
OPTIONS = JobOptions(grace=2 * LEASE_SECONDS)


class _InlineBackend(ClusterBackend):
    """A ClusterBackend that uses no threads, so that a seed always replays in the same way."""

    async def run_blocking(self, work):
        result = work()
        if self.random.random() < 0.2:  # The cluster can change while a real thread works.
            await asyncio.sleep(self.random.random() / 20)
        return result


async def _run_inline(work):
    return work()


class _InlineDispatcher(Dispatcher):
    def backend_for(self, workflow, job_cache):
        backend = super().backend_for(workflow, job_cache)
        backend.__class__, backend.random = _InlineBackend, self.random
        return backend


class Operator:
    def __init__(self, world, name):
        self._world, self.name, self.process = world, name, Process(world.loop)
        self.lease_connection = Connection(world, self)
        self.lease = Lease(Api(self.lease_connection), NAMESPACE, "kubeloop", name, LEASE_SECONDS, world.loop.time)
        api = Api(Connection(world, self), self.lease.check)
        self.dispatcher = _InlineDispatcher(api, [NAMESPACE], world.settings, OPTIONS, world.loop.time)
        self.dispatcher.random, self.dispatcher.schedules.run_blocking = world.random, _run_inline
        self._is_replaced, self._leaving = False, world.loop.create_future()
        self.process.spawn(self._operate()).add_done_callback(self._ended)

    def crash(self):
        if self.process.alive:
            self._record_fault("crash")
            self.process.kill()
            self._replace()
            self._world.on_crash()

    def crash_within(self, awaits):
        self._record_fault("crash at an await")
        self.process.steps_left = awaits

    def freeze(self):
        """Freezes the process, usually until another operator has taken over. When it thaws, both are running."""
        self._record_fault("freeze")
        self.process.freeze(self._world.random.uniform(0.5, 4) * LEASE_SECONDS)
        self._replace()

    def cut_off_lease(self):
        """Makes the Lease unreachable for a while. Other requests still get through."""
        self._record_fault("cut-off Lease")
        self.lease_connection.down_until = self._world.loop.now + self._world.random.uniform(0.5, 3) * LEASE_SECONDS
        self._replace()

    def hand_over(self):
        """Stops as on SIGTERM. The Lease is released, so the next operator leads at once."""
        if not self._leaving.done():
            self._record_fault("handover")
            self._leaving.set_result(None)
            self._replace()

    def _record_fault(self, fault):
        self._world.count(fault)
        self._world.note(self.name, fault)

    def _replace(self):
        """Starts a second operator soon, which can take over from this one."""
        if not self._is_replaced:
            self._is_replaced = True
            self._world.loop.later(self._world.random.random(), self._world.keep_operators, 2)

    def _ended(self, task):
        self.process.kill()
        self._world.loop.later(self._world.random.random(), self._world.keep_operators, 1)
        if not task.cancelled() and task.exception():
            self._world.loop.abort(task.exception())

    async def _operate(self):
        await self.lease.acquire()
        self._world.note(self.name, "leads")
        self._is_replaced = False
        tasks = [asyncio.create_task(self.lease.keep()), asyncio.create_task(self._lead())]
        done, _ = await asyncio.wait([*tasks, self._leaving], return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.result() if task in done else task.cancel()
        await self.dispatcher.close()
        await self.lease.release()

    async def _lead(self):
        dispatcher = self.dispatcher
        await dispatcher.prepare()
        receivers = {
            "workflows": dispatcher.on_workflow,
            "answers": dispatcher.on_answer,
            "jobs": dispatcher.on_job,
            "pods": dispatcher.on_pod,
        }
        if dispatcher.watches_cron_workflows:
            receivers["cronworkflows"] = dispatcher.schedules.on_cron_workflow
        watches = [Watch(self._world, self.process, plural, receive) for plural, receive in receivers.items()]
        try:
            await dispatcher.resync_forever()
        finally:
            for watch in watches:
                watch.close()
