"""Property tests on random Workflows, failures and orders of finishing. KUBELOOP_SEEDS=5000 runs a longer search."""

import os
import re
from collections import Counter, defaultdict
from random import Random

import pytest

from kubeloop.engine.actions import Launch
from kubeloop.engine.facts import Observation, Stage
from tests.engine.driver import Driver, exited
from tests.engine.generator import NOT_INTERPRETED, Generator
from tests.engine.interpreter import Interpreter, needs_of

SEEDS = range(int(os.environ.get("KUBELOOP_SEEDS", "60")))


def address_of(launch: Launch) -> str:
    """The address in the interpreter's form, which is the same for a template's `finally` and for a step's."""
    return re.sub(r"![^/]*finally", "!finally", launch.address)


class Trial:
    """One generated Workflow, with a Driver to run it and a seeded choice of the programs that fail."""

    def __init__(self, seed: int, *, without: tuple[str, ...] = NOT_INTERPRETED) -> None:
        self.seed, self.random = seed, Random(seed)
        self.generator = Generator(self.random, without=without)
        self.spec = self.generator.definition(depth=2) | {"maxJobs": self.random.choice((1, 2, 4, 100))}
        self.failure_rate = self.random.choice((0, 0.1, 0.1, 0.3))
        self.succeeded: list[Launch] = []
        self.driver = Driver(templates=self.generator.templates, **self.spec)
        assert self.driver.spec.problem == ""

    def fails(self, address: str) -> bool:
        return Random(f"{self.seed} {address}").random() < self.failure_rate

    def play(self, *, crashes: bool = False, moves: int = 5000) -> bool:
        """Ends programs in a random order, some at the same moment. Returns whether the run ended within `moves`."""
        driver, random = self.driver, self.random
        driver.writes_lazily = crashes
        for _ in range(moves):
            if driver.has_condition("Finished"):
                return True
            self.check_limits()
            assert driver.running or driver.actions.wake_at, "the run is stuck"
            if driver.waiting and random.random() < 0.7:
                driver.answer(random.choice(driver.waiting), reject=random.random() < self.failure_rate)
                continue
            if not driver.running or random.random() < 0.1:
                driver.sleep(1)
                continue
            for path in random.sample(driver.running, min(len(driver.running), random.choice((1, 1, 1, 2, 3)))):
                launch = driver.launch(path)
                driver.jobs[launch.job] = exited(int(self.fails(address_of(launch))), address_of(launch))
                self.succeeded += [] if self.fails(address_of(launch)) else [launch]
            driver.crash() if crashes and random.random() < 0.3 else driver.settle()
        return False

    def check_limits(self) -> None:
        running = [address_of(self.driver.launch(path)).split("/") for path in self.driver.running]
        assert len(running) <= self.spec["maxJobs"]
        busy = defaultdict(set)  # The items or steps in flight, by the address of their parent.
        for parts in running:
            for at in range(1, len(parts)):
                busy[tuple(parts[:at])].add(parts[at])
        for parent, children in busy.items():
            if items := sorted(int(child[1:-1]) for child in children if child[0] == "["):
                _check_window(self.generator.steps[parent[-1]], items)
        for graph, steps in self.generator.lists:
            needs = needs_of(steps)
            for names in (children & needs.keys() for children in busy.values()):
                assert len(names) <= graph.get("maxParallelSteps", len(steps))
                assert not any(need in names for name in names for need in needs[name])
                assert not graph.get("levels") or len({_level(name, needs) for name in names}) <= 1


def _check_window(loop: dict, items: list[int]) -> None:
    assert len(items) <= loop.get("maxConcurrent", len(items))
    if len(items) > 1 and not loop.get("parallel"):
        assert loop.get("parallelItems")
        assert all(item["parallel"] for item in loop["forEach"]["items"][items[0] : items[-1] + 1])


def _level(name: str, needs: dict[str, list[str]]) -> int:
    return 1 + max((_level(need, needs) for need in needs[name]), default=-1)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_engine_agrees_with_a_plain_interpreter(seed):
    trial = Trial(seed)
    assert trial.play(crashes=seed % 2 == 1)
    driver, expected = trial.driver, Interpreter(trial.generator.templates, trial.fails).definition(trial.spec, "1.0")
    started = Counter(address_of(launch) for launch in driver.launches)
    assert driver.phase == expected.phase
    assert max(started.values(), default=1) == 1
    assert {address for address, sure in expected.programs.items() if sure} <= started.keys()
    assert started.keys() <= expected.programs.keys()
    if not expected.failed:
        assert driver.outputs == expected.output


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_fixes_bring_a_failed_run_to_its_end_and_repeat_no_success(seed):
    trial = Trial(seed, without=("retry", "finally", "afterBatch", "timeout", "totalTimeout", "wait"))
    for fix, rate in enumerate((0.3, 0.3, 0.2, 0.1, 0)):
        trial.failure_rate = rate
        assert trial.play(crashes=seed % 4 == 2)
        if trial.driver.phase == "Failed":
            trial.driver.edit(image=f"fix-{fix}")
    assert (trial.driver.phase, trial.driver.status["run"]) == ("Succeeded", 1)
    assert max(Counter(launch.path for launch in trial.succeeded).values(), default=1) == 1


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_no_key_succeeds_twice_through_cancels_and_retries(seed):
    trial = Trial(seed, without=())
    for rate in (0.3, 0.3, 0.3, 0):
        trial.failure_rate = rate
        if not trial.play(moves=trial.random.randint(0, 12), crashes=seed % 4 == 2):
            for path in trial.driver.running[:1]:
                trial.driver.observe(path, Observation(Stage.LOST, "it was evicted"))
            trial.driver.edit(suspend=True).annotate("cancel").edit(suspend=False)
        assert trial.play()
        trial.driver.annotate("retry")
    assert trial.play()
    assert (trial.driver.state.run.live_items, trial.driver.running, trial.driver.waiting) == (0, [], [])
    keys = Counter(launch.variables["KUBELOOP_KEY"] for launch in trial.succeeded)
    assert max(keys.values(), default=1) == 1
