"""An asyncio loop with a virtual clock, which can freeze or kill all the tasks of one simulated process."""

import asyncio
import contextvars
import heapq
import itertools
from collections import deque

START = 1_800_000_000.0
_TICK = 20e-6  # Each callback takes a little virtual time, so that code which polls the clock makes progress.
_STEPS_A_SECOND = 10_000  # This many callbacks within one virtual second count as a busy loop.


class Violation(AssertionError):
    """An invariant has been broken. The first word of the message says which kind."""


class Process:
    """A group of tasks that freeze and die together, like those of an operating system's process."""

    def __init__(self, loop):
        self.loop, self.tasks = loop, {}
        self.alive, self.parked = True, None  # While the process is frozen, `parked` lists its delayed callbacks.
        self.steps_left = -1  # If this is positive, the process is killed after that many more callbacks.
        self.context = contextvars.Context()
        self.context.run(_PROCESS.set, self)

    def spawn(self, coroutine):
        return self.context.run(self.loop.create_task, coroutine)

    def freeze(self, seconds):
        if self.parked is None:
            self.parked = []
            self.loop.later(seconds, self._thaw)

    def kill(self):
        """Cancels the process's tasks. They unwind, but no request that they still make reaches the cluster."""
        self.alive = False
        self._thaw()
        for task in list(self.tasks):
            task.cancel()

    def _thaw(self):
        self.loop.ready.extend(self.parked or ())
        self.parked = None


_PROCESS = contextvars.ContextVar("process", default=None)


class _Handle:
    __slots__ = ("args", "callback", "context")

    def __init__(self, callback, args, context):
        self.callback, self.args, self.context = callback, args, context

    def cancel(self):
        self.callback = None


class VirtualLoop(asyncio.AbstractEventLoop):
    def __init__(self):
        self.now, self.ready = START, deque()
        self._timers, self._order = [], itertools.count()
        self._tasks, self._error = {}, None

    def later(self, seconds, callback, *args):
        """Schedules a callback outside any Process. It is never frozen, and an exception in it ends the simulation."""
        heapq.heappush(self._timers, (self.now + seconds, next(self._order), _Handle(callback, args, None)))

    def abort(self, error):
        """Ends the simulation with this error. It is for callers whose exceptions the operator would catch."""
        self._error = self._error or error

    def run(self, coroutine):
        asyncio._set_running_loop(self)
        try:
            main = self.create_task(coroutine)
            self._run_until(main)
            return main.result()
        finally:
            self._unwind()
            asyncio._set_running_loop(None)

    def _run_until(self, main):
        ready, timers = self.ready, self._timers
        steps, counted_from = 0, self.now
        while not main.done():
            if not ready or (timers and timers[0][0] <= self.now):
                when, _, handle = heapq.heappop(timers)
                self.now = max(self.now, when)
                ready.append(handle)
            self._step(ready.popleft())
            self.now += _TICK
            steps += 1
            if steps == _STEPS_A_SECOND:
                if self.now < counted_from + 1:
                    raise Violation("spin: something keeps the processor busy and never waits")
                steps, counted_from = 0, self.now
            if self._error is not None:
                raise self._error

    def _step(self, handle):
        if handle.callback is None:
            return
        if handle.context is None:
            handle.callback(*handle.args)
            return
        process = handle.context.get(_PROCESS)
        if process is not None and process.parked is not None:
            process.parked.append(handle)
            return
        handle.context.run(handle.callback, *handle.args)
        if process is not None:
            process.steps_left -= 1
            if process.steps_left == 0:
                process.kill()

    def _unwind(self):
        while self._tasks:
            for task, process in list(self._tasks.items()):
                (process.kill if process and process.alive else task.cancel)()
            while self.ready:
                if (handle := self.ready.popleft()).context is not None:
                    self._step(handle)
        self._timers.clear()

    def _forget(self, task):
        if process := self._tasks.pop(task):
            del process.tasks[task]
        if not task.cancelled() and isinstance(task.exception(), Violation):
            self.abort(task.exception())

    # The methods that asyncio's tasks, futures and timeouts need from a loop.

    def time(self):
        return self.now

    def call_soon(self, callback, *args, context=None):
        handle = _Handle(callback, args, contextvars.copy_context() if context is None else context)
        self.ready.append(handle)
        return handle

    def call_at(self, when, callback, *args, context=None):
        handle = _Handle(callback, args, contextvars.copy_context() if context is None else context)
        heapq.heappush(self._timers, (when, next(self._order), handle))
        return handle

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self.now + delay, callback, *args, context=context)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, **options):
        task = asyncio.Task(coro, loop=self, **options)
        if process := self._tasks.setdefault(task, _PROCESS.get()):
            process.tasks[task] = None
        task.add_done_callback(self._forget)
        return task

    def get_debug(self):
        return False

    def is_running(self):
        return True

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        """Ignores the report. Only the garbage collector calls this, at moments that the seed does not determine."""
