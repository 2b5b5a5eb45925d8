"""Drives `decide` with a virtual clock and scripted Jobs, and checks every status that it leads to."""

import itertools
import json
from collections.abc import Callable
from dataclasses import replace

import msgspec

from kubeloop.engine.actions import Launch
from kubeloop.engine.decide import decide
from kubeloop.engine.desired import Desired, Identity, Spec
from kubeloop.engine.facts import Answer, Facts, FetchRequired, Missing, Observation, Settings, Stage
from kubeloop.engine.state.results import step_state
from kubeloop.engine.state.values import ValueStore
from kubeloop.engine.state.view import jobs_in, view_of, walk
from kubeloop.engine.status.build import build_status, headline
from kubeloop.expressions import sandbox
from kubeloop.expressions.kubelet_expansion import expand
from kubeloop.expressions.lazy import whole
from kubeloop.reconcile.state_codec import decode_state, encode_state
from tests.engine.consistency import check_status

START = 1_800_000_000.0  # 2027-01-15T08:00:00Z
RESTART_EVERY = 3  # writes


def exited(code: int = 0, output: object = None, **fields) -> Observation:
    return Observation(Stage.ENDED, exit_code=code, stdout=json.dumps(output).encode(), **fields)


def printed(stdout: bytes | None) -> Observation:
    return Observation(Stage.ENDED, exit_code=0, stdout=stdout)


def echo(launch: Launch) -> Observation:
    """Succeeds, and prints the variable V if there is one, or else its own path."""
    return exited(0, env_of(launch).get("V", launch.path))


def failing(*paths: str, code: int = 1) -> Callable[[Launch], Observation]:
    return lambda launch: exited(code) if launch.path in paths else echo(launch)


def env_of(launch: Launch) -> dict[str, str]:
    """The variables as the program would see them."""
    written = {entry["name"]: expand(entry.get("value", ""), {}) for entry in launch.container.get("env", ())}
    return launch.variables | written


def run_sync(coroutine):
    """The result of a coroutine that never really waits."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it waited")


class Driver:
    """One Workflow. Each method changes the world, and then lets the engine go on until it has nothing to do."""

    def __init__(self, *steps, templates=None, config_maps=None, settings=None, tokens=None, uid="uid", **spec):
        self.raw = {"image": "busybox", "steps": list(steps) or None} | spec
        self.spec, self.tokens = Spec(self.raw, 1, sandbox), tokens or {}
        self.identity, self.settings = Identity("flow", "default", uid), settings or Settings()
        self.templates, self.config_maps = templates or {}, config_maps or {}
        self.now = START
        self.new_job = Observation(Stage.RUNNING)
        self.stops_at_once = True
        self.writes_lazily = False  # only before it acts and when the phase changes, as the reconciler must
        self.launches: list[Launch] = []
        self.stopped: list[str] = []
        self.jobs: dict[str, Observation] = {}
        self.answers: list[Answer] = []
        self.verdicts: dict[str, tuple[str, str]] = {}
        self.pages: dict[str, bytes] = {}
        self.status: dict = {}
        self._launch_of: dict[str, Launch] = {}
        self._writes = 0
        self._serial = itertools.count()
        self.crash()

    # What happens to it.

    def crash(self):
        """All that is not stored is forgotten."""
        self.state = run_sync(decode_state(self.status.get("state", ""), self._read_page))
        self.values = ValueStore()
        return self.settle()

    def observe(self, path: str, observation: Observation):
        self.jobs[self.job_at(path)] = observation
        return self.settle()

    def lose_create(self, path: str):
        """The newest create of this Job has not reached the API server. The engine does not run."""
        job = self.job_at(path)
        del self.jobs[job], self._launch_of[job]
        state = run_sync(decode_state(self.status["state"], self._read_page))
        next(each for each in jobs_in(state.run.root) if each.job == job).seen = False
        self.status["state"], _ = encode_state(state, "")
        return self

    def end(self, *paths: str, code: int = 0):
        """These programs end at the same moment."""
        for job in map(self.job_at, paths):
            self.jobs[job] = exited(code) if code else echo(self._launch_of[job])
        return self.settle()

    def sleep(self, seconds: float):
        """Wakes the engine only when it has asked for that."""
        until = self.now + seconds
        while self.actions.wake_at is not None and self.actions.wake_at <= until:
            self.now = self.actions.wake_at
            self.settle()
        self.now = until
        return self

    def finish(self, program: Callable[[Launch], Observation] = echo):
        """Ends the oldest program or sleeps, until only a person could move the run."""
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
        self.tokens = self.tokens | {verb: f"token-{next(self._serial)}" for verb in verbs} | tokens
        return self.settle()

    def answer(self, path: str = "", **fields) -> tuple[str, str]:
        """Returns the Answer's phase and message."""
        if path:
            fields["id"] = next(question.id for question in self.actions.questions if question.step == path)
        order = next(self._serial)
        self.answers.append(Answer(f"answer-{order}", "answer", fields.pop("created_at", self.now), order, **fields))
        return self.settle().verdicts[f"answer-{order}"]

    # What can be seen of it.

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
        """Of each step in status, with its reason."""
        steps = self.status["steps"].items()
        return {name: "/".join(filter(None, (step["phase"], step.get("reason")))) for name, step in steps}

    @property
    def outputs(self) -> dict:
        """Those too large for status too."""
        return self._with_fetches(lambda objects: self.values.load(self.state.run.root.output))

    def has_condition(self, condition: str) -> bool:
        return next(found["status"] for found in self.status["conditions"] if found["type"] == condition) == "True"

    def items(self, path: str) -> dict:
        return self.status["steps"][path]["items"]

    def launch(self, path: str) -> Launch:
        """The latest."""
        return next(launch for launch in reversed(self.launches) if launch.path == path)

    def job_at(self, path: str) -> str:
        return self.launch(path).job

    def env(self, path: str) -> dict[str, str]:
        return env_of(self.launch(path))

    def keys(self, path: str) -> list[str]:
        return [launch.variables["KUBELOOP_KEY"] for launch in self.launches if launch.path == path]

    def read(self, path: str, field: str = "output"):
        """A field of an ended step, as `steps.NAME` has it."""
        outcome = dict(walk(view_of(self.state.run.root)))[path].outcome
        return self._with_fetches(lambda objects: whole(step_state(path, outcome, self.values)[field]))

    # The reconciler's part.

    def settle(self):
        for _ in range(2000):
            if not self.reconcile():
                return self
        raise AssertionError("the engine never rests")

    def reconcile(self) -> bool:
        """Whether another is due at once."""
        decision = self._with_fetches(self._decide)
        self.state, self.actions = decision.state, decision.actions
        actions = decision.actions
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
        # A Job that has run and is missing is left for the test to account for.
        unaccounted = [job for job in actions.unaccounted if job in self.jobs or job not in self._launch_of]
        self.jobs |= dict.fromkeys(unaccounted, Observation(Stage.LOST, "it was never created"))
        for answer, verdict in decision.verdicts.items():
            shown = self.verdicts[answer.uid] = (verdict.phase, verdict.message)
            self.answers.remove(answer)
            self.answers += [replace(answer, shown=shown)] if verdict.phase == "Pending" else []
        due = actions.wake_at is not None and actions.wake_at <= self.now
        return bool(actions.launches or (actions.stops and self.stops_at_once) or unaccounted or due)

    def _decide(self, objects):
        facts = Facts(dict(self.jobs), list(self.answers), objects)
        desired = Desired(self.identity, self.spec, self.tokens)
        before = msgspec.json.encode(self.state)
        try:
            return decide(desired, self.state, facts, self.values, self.settings, sandbox, self.now)
        finally:
            assert msgspec.json.encode(self.state) == before, "decide changed the state that it was given"

    def _with_fetches(self, work):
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
