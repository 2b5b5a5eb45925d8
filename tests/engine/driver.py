"""Runs a Workflow through `decide()` with a virtual clock and scripted Jobs, and checks every status on the way."""

import itertools
import json
from collections.abc import Callable
from dataclasses import replace

import msgspec

from kubeloop.engine.actions import Launch
from kubeloop.engine.decide import decide
from kubeloop.engine.desired import Desired, Identity, Spec
from kubeloop.engine.facts import Answer, Facts, FetchRequired, Missing, Observation, Settings, Stage
from kubeloop.engine.state.lock_requests import lock_requests
from kubeloop.engine.state.results import step_variable
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.state.view import programs_in, view_of, walk
from kubeloop.engine.status.build import build_status, headline
from kubeloop.expressions import sandbox
from kubeloop.expressions.kubelet_expansion import expand
from kubeloop.expressions.lazy import materialize
from kubeloop.reconcile.lock_table import LockTable, Requester
from kubeloop.reconcile.state_codec import decode_state, encode_state
from tests.engine.consistency import check_status

START = 1_800_000_000.0  # 2027-01-15T08:00:00Z
RESTART_EVERY = 3  # After every this many writes, the driver reloads the state and empties its cache.


def exited(code: int = 0, output: object = None, **fields) -> Observation:
    return Observation(Stage.ENDED, exit_code=code, stdout=json.dumps(output).encode(), **fields)


def printed(stdout: bytes | None) -> Observation:
    """A program that succeeded with exactly this stdout. None means that its output was lost."""
    return Observation(Stage.ENDED, exit_code=0, stdout=stdout)


def echo(launch: Launch) -> Observation:
    """A program that succeeds. It prints the environment variable V if there is one, and otherwise its own path."""
    return exited(0, env_of(launch).get("V", launch.path))


def failing(*paths: str, code: int = 1) -> Callable[[Launch], Observation]:
    """A program that fails at these paths, and acts like `echo` at any other."""
    return lambda launch: exited(code) if launch.path in paths else echo(launch)


def env_of(launch: Launch) -> dict[str, str]:
    """The environment variables as the program would see them."""
    written = {entry["name"]: expand(entry.get("value", ""), {}) for entry in launch.container.get("env", ())}
    return launch.variables | written


def run_sync(coroutine):
    """Returns the result of a coroutine that never suspends, without an event loop."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it waited")


class Driver:
    """Plays the reconciler and the cluster for one Workflow.

    Most methods change something, reconcile until there is nothing left to do, and return the driver for chaining.
    """

    def __init__(
        self, *steps, templates=None, config_maps=None, settings=None, tokens=None, uid="uid", lock_table=None, **spec
    ):
        self.raw = {"image": "busybox", "steps": list(steps) or None} | spec
        self.spec, self.tokens = Spec(self.raw, 1, sandbox), tokens or {}
        self.identity, self.settings = Identity("flow", "default", uid), settings or Settings()
        self.templates, self.config_maps = templates or {}, config_maps or {}
        self.now = START
        self.metadata: dict = {}  # Further fields of Desired.
        self.lock_table, self.lock_replies = lock_table or LockTable(), {}
        self.new_job = Observation(Stage.RUNNING)  # How a Job is observed just after its create.
        self.stops_at_once = True  # If False, the test must end each Job that the engine stops.
        # If True, status is written only when it must be: before an action, or for a new phase.
        self.writes_lazily = False
        self.launches: list[Launch] = []
        self.stopped: list[str] = []
        self.lost_pods = []
        self.jobs: dict[str, Observation] = {}
        self.answers: list[Answer] = []
        self.verdicts: dict[str, tuple[str, str]] = {}
        self.pages: dict[str, bytes] = {}
        self.status: dict = {}
        self._launch_of: dict[str, Launch] = {}
        self._writes = 0
        self._serial = itertools.count()
        self.crash()

    # Things that happen to the Workflow.

    def crash(self):
        """Restarts the operator, which forgets everything that is not stored."""
        self.state = run_sync(decode_state(self.status.get("state", ""), self._read_page))
        self.values = ValueStore()
        return self.settle()

    def observe(self, path: str, observation: Observation):
        self.jobs[self.job_at(path)] = observation
        return self.settle()

    def lose_create(self, path: str):
        """Pretends that this Job's newest create has not reached the API server. This does not reconcile."""
        job = self.job_at(path)
        del self.jobs[job], self._launch_of[job]
        state = run_sync(decode_state(self.status["state"], self._read_page))
        next(each for each in programs_in(state.run.root) if each.job == job).seen = False
        self.status["state"], _ = encode_state(state, "")
        return self

    def end(self, *paths: str, code: int = 0):
        """Ends these programs at the same moment."""
        for job in map(self.job_at, paths):
            self.jobs[job] = exited(code) if code else echo(self._launch_of[job])
        return self.settle()

    def sleep(self, seconds: float):
        """Moves the clock forward, and reconciles only at the times that the engine has asked for."""
        until = self.now + seconds
        while self.actions.wake_at is not None and self.actions.wake_at <= until:
            self.now = self.actions.wake_at
            self.settle()
        self.now = until
        return self

    def finish(self, program: Callable[[Launch], Observation] = echo):
        """Ends programs, oldest first, and sleeps through delays, until the run has ended or needs a person."""
        for _ in range(20_000):
            if self.running:
                self.observe(self.running[0], program(self.launch(self.running[0])))
            elif self.actions.wake_at is not None:
                self.sleep(self.actions.wake_at - self.now)
            else:
                return self
        raise AssertionError("the run does not end")

    def edit(self, *steps, **fields):
        self.raw = self.raw | ({"steps": list(steps)} if steps else {}) | fields
        self.spec = Spec(self.raw, self.spec.generation + 1, sandbox)
        return self.settle()

    def annotate(self, *verbs: str, **tokens: str):
        """Sets each of `verbs` to a new token, and each of `tokens` to the given one."""
        self.tokens = self.tokens | {verb: f"token-{next(self._serial)}" for verb in verbs} | tokens
        return self.settle()

    def answer(self, path: str = "", **fields) -> tuple[str, str]:
        """Creates an Answer, for the wait at `path` if one is given. Returns the Answer's phase and message."""
        if path:
            fields["id"] = next(question.id for question in self.actions.questions if question.step == path)
        order = next(self._serial)
        self.answers.append(Answer(f"answer-{order}", "answer", fields.pop("created_at", self.now), order, **fields))
        return self.settle().verdicts[f"answer-{order}"]

    # Things that a test can read.

    @property
    def phase(self) -> str:
        return self.status["phase"]

    @property
    def message(self) -> str:
        return self.status.get("message", "")

    @property
    def headline(self):
        return headline(self.state, self.actions, self.spec)

    @property
    def running(self) -> list[str]:
        return [self._launch_of[job].path for job, observation in self.jobs.items() if observation.stage.holds_slot]

    @property
    def ran(self) -> list[str]:
        return [launch.path for launch in self.launches]

    @property
    def waiting(self) -> list[str]:
        return [question.step for question in self.actions.questions]

    @property
    def phases(self) -> dict[str, str]:
        """The phase of each step in status, with any reason after a slash, such as Failed/ExitCode."""
        steps = self.status["steps"].items()
        return {name: "/".join(filter(None, (step["phase"], step.get("reason")))) for name, step in steps}

    @property
    def outputs(self) -> dict:
        """The run's outputs, including those that are too large for status."""
        return self._with_fetches(lambda objects: self.values.load(self.state.run.root.output))

    def has_condition(self, condition: str) -> bool:
        """Whether this condition of the Workflow is True."""
        return next(found["status"] for found in self.status["conditions"] if found["type"] == condition) == "True"

    def items(self, path: str) -> dict:
        return self.status["steps"][path]["items"]

    def launch(self, path: str) -> Launch:
        """The latest Launch at this path."""
        return next(launch for launch in reversed(self.launches) if launch.path == path)

    def job_at(self, path: str) -> str:
        return self.launch(path).job

    def env(self, path: str) -> dict[str, str]:
        return env_of(self.launch(path))

    def keys(self, path: str) -> list[str]:
        """The idempotency key of each Launch at this path."""
        return [launch.variables["KUBELOOP_KEY"] for launch in self.launches if launch.path == path]

    def read(self, path: str, field: str = "output"):
        """A field of an ended step, as an expression would read it from `steps.NAME`."""
        outcome = dict(walk(view_of(self.state.run.root)))[path].outcome
        return self._with_fetches(lambda objects: materialize(step_variable(path, outcome, self.values)[field]))

    # The reconciler's part.

    def settle(self):
        """Reconciles until the engine has nothing more to do at this time."""
        for _ in range(2000):
            if not self.reconcile():
                return self
        raise AssertionError("the engine never rests")

    def reconcile(self) -> bool:
        """Reconciles once, and returns whether another reconcile is due at once."""
        decision = self._with_fetches(self._decide)
        self.state, self.actions = decision.state, decision.actions
        actions = decision.actions
        self.lost_pods += decision.lost_pods
        phase_changed = headline(self.state, actions, self.spec).phase != self.status.get("phase")
        if actions.launches or actions.stops or decision.verdicts or phase_changed or not self.writes_lazily:
            self._write()
        for launch in actions.launches:
            assert launch.job not in self._launch_of, f"the Job of {launch.path} is created twice"
            self._launch_of[launch.job], self.jobs[launch.job] = launch, self.new_job
            self.launches.append(launch)
        for job in actions.stops if self.stops_at_once else ():
            self.jobs[job] = Observation(Stage.LOST, "it was stopped")
            self.stopped.append(self._launch_of[job].path)
        # A Job that was created and is now missing stays unaccounted for, so that the test can decide its fate.
        unaccounted = [job for job in actions.unaccounted if job in self.jobs or job not in self._launch_of]
        self.jobs |= dict.fromkeys(unaccounted, Observation(Stage.LOST, "it was never created"))
        for answer, verdict in decision.verdicts.items():
            shown = self.verdicts[answer.uid] = (verdict.phase, verdict.message)
            self.answers.remove(answer)
            self.answers += [replace(answer, shown=shown)] if verdict.phase == "Pending" else []
        due = actions.wake_at is not None and actions.wake_at <= self.now
        has_news = self._exchange_locks()
        return bool(actions.launches or (actions.stops and self.stops_at_once) or unaccounted or due or has_news)

    def _exchange_locks(self) -> bool:
        """Files the run's requests in the table, which several drivers may share. Returns whether a reply changed."""
        requests, before = lock_requests(self.state), self.lock_replies
        self.lock_table.update(self.identity.uid, Requester(self.identity.uid, requests))
        replies = self.lock_table.grant()
        self.lock_replies = {request.id: replies[request.id] for request in requests if request.id in replies}
        return self.lock_replies != before

    def _decide(self, objects):
        facts = Facts(dict(self.jobs), list(self.answers), objects, locks=self.lock_replies)
        desired = Desired(self.identity, self.spec, self.tokens, **self.metadata)
        before = msgspec.json.encode(self.state)
        try:
            return decide(desired, self.state, facts, self.values, self.settings, sandbox, self.now)
        finally:
            assert msgspec.json.encode(self.state) == before, "decide changed the state that it was given"

    def _with_fetches(self, work):
        """Calls `work` again and again, each time with the pages and objects that its FetchRequired asked for."""
        objects = {}
        while True:
            try:
                return work(objects)
            except FetchRequired as required:
                for name in required.pages:
                    self.values.supply(name, self.pages[name])
                objects |= {key: self._fetch(*key) for key in required.objects}

    def _fetch(self, kind: str, name: str, key: str | None = None):
        found = self.templates.get(name) if key is None else self.config_maps.get(name, {}).get(key)
        return Missing(f"{kind} {name} does not exist") if found is None else found

    async def _read_page(self, name: str) -> bytes | None:
        return self.pages.get(name)

    def _write(self) -> None:
        unsaved = self.values.unsaved
        if unsaved:
            self.state.run.stored_bytes += sum(map(len, unsaved.values()))
        self.pages |= unsaved
        self.values.saved |= unsaved.keys()
        unsaved.clear()
        status = build_status(self.state, self.actions, self.spec, self.status, self.now)
        status["state"], pages = encode_state(self.state, self.status.get("state", ""))
        self.pages |= pages
        check_status(status, self.spec.generation)
        self.status = status
        for job in self.jobs.keys() - self.actions.live:
            observation = self.jobs.pop(job)
            is_still_running = observation.stage in (Stage.PENDING, Stage.RUNNING) and not observation.unresponsive
            assert not is_still_running, f"{self._launch_of[job].path} was left running"
        self._writes += 1
        if self._writes % RESTART_EVERY == 0:
            stored = run_sync(decode_state(status["state"], self._read_page))
            assert stored == self.state
            self.state, self.values = stored, ValueStore()
