"""A simulated cluster with operators on it. Tests use a World directly, and scenario.py injects faults into one.

A World runs on the virtual clock of clock.py. Its API server is store.py and server.py, and job_controller.py and
kubelet.py run its Jobs. Each operator (operators.py) reaches the server through network.py. The InvariantChecker of
invariants.py watches all of it.
"""

import asyncio
import logging
from collections import Counter
from random import Random

from kubeloop.api.constants import API_VERSION, ENDED, TOKENS, token_annotation
from kubeloop.client.reader import RunReader
from kubeloop.cluster.client import ClusterClient
from kubeloop.cluster.http.api import Api
from kubeloop.engine.facts import Settings
from tests.simulation.clock import START, Violation, VirtualLoop
from tests.simulation.fault_rates import FaultRates
from tests.simulation.invariants import InvariantChecker
from tests.simulation.job_controller import JobController
from tests.simulation.kubelet import Kubelet
from tests.simulation.operators import Operator
from tests.simulation.server import Server
from tests.simulation.store import NAME, NAMESPACE


class World:
    def __init__(self, seed=0):
        self.random, self.loop, self.fault_rates = Random(seed), VirtualLoop(), FaultRates()
        self.trace, self.counts, self.settings = [], Counter(), Settings()
        self.server = Server(self.loop)
        self.client = ClusterClient(Api(self.server), NAMESPACE)
        self.checker = InvariantChecker(self)
        self.jobs = JobController(self.server, self.random)
        self.kubelet = Kubelet(self.server, self.random, self.checker.play)
        self.operators, self.replaces_operators = [], True
        self.on_crash = lambda: None
        self.silent_watches = set()  # The plurals of the resources whose watches deliver no events.
        self.allows_logged_errors = False
        self.down_until = 0.0  # The API server cannot be reached until this time.

    def run(self, coroutine):
        log, listener = logging.getLogger("kubeloop"), _Listener(self)
        log.addHandler(listener)
        propagate, log.propagate = log.propagate, False
        try:
            return self.loop.run(coroutine)
        finally:
            log.removeHandler(listener)
            log.propagate = propagate

    def note(self, *words):
        """Adds a line to the trace, which is printed when one seed is replayed."""
        self.trace.append((self.loop.now, words))

    def trace_lines(self):
        return [f"{at - START:8.3f} {' '.join(map(str, words))}" for at, words in self.trace]

    def count(self, fault):
        self.counts[fault] += 1

    def keep_operators(self, wanted=1):
        """Starts an operator if too few are alive, as a Deployment does, or if all of them are frozen."""
        self.operators = [operator for operator in self.operators if operator.process.alive]
        is_short = len(self.operators) < wanted or all(each.process.parked is not None for each in self.operators)
        if self.replaces_operators and is_short:
            self.count("operator")
            self.operators.append(Operator(self, f"operator-{self.counts['operator']}"))

    def stop_operators(self):
        """Crashes every operator. None is replaced until `start_operator` is called."""
        self.replaces_operators = False
        for operator in self.operators:
            operator.crash()

    def start_operator(self):
        self.replaces_operators = True
        self.keep_operators()

    @property
    def leader(self):
        return self.server.get("leases", "kubeloop")["spec"]["holderIdentity"]

    @property
    def workflow(self):
        return self.server.get("workflows", NAME)

    @property
    def status(self):
        return self.workflow.get("status", {})

    @property
    def has_ended(self):
        """Whether the run has ended, and the operator has seen every edit and token."""
        metadata, status = self.workflow["metadata"], self.status
        tokens = {verb: metadata.get("annotations", {}).get(token_annotation(verb)) for verb in TOKENS}
        return (
            status.get("phase") in ENDED
            and status["observedGeneration"] == metadata["generation"]
            and all(token in status.get("handled", {}).get(verb, ()) for verb, token in tokens.items() if token)
        )

    def submit(self, spec, name=NAME, kind="Workflow", **metadata):
        manifest = {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name, **metadata}, "spec": spec}
        return self.server.create(f"{kind.lower()}s", manifest)

    def disrupt(self):
        """Injects a fault into the leading operator, or takes the API server down for a while."""
        random = self.random
        leader = next((each for each in self.operators if each.lease.is_held and each.process.alive), None)
        if random.random() < 0.1:
            self.count("outage")
            self.down_until = self.loop.now + random.uniform(1, 30)
        elif leader is not None and random.random() < 0.4:
            leader.crash_within(random.randint(1, 30))
        elif leader is not None:
            random.choice((leader.crash, leader.freeze, leader.cut_off_lease, leader.hand_over, leader.hand_over))()

    def inject_repeatedly(self, rate, inject, is_due=False):
        """Calls `inject` at random times, for as long as the field of FaultRates that `rate` names is not zero."""
        if times := getattr(self.fault_rates, rate):
            if is_due:
                inject()
            self.loop.later(self.random.expovariate(times), self.inject_repeatedly, rate, inject, True)

    def edit(self, patch):
        self.note("edit", *patch.get("metadata", {}).values(), *patch.get("spec", {}).keys())
        self.server.patch("workflows", NAME, patch)

    def set_token(self, verb):
        """Sets the annotation for this verb, such as "retry", to a new token."""
        self.edit({"metadata": {"annotations": {token_annotation(verb): f"token-{self.server.version}"}}})

    async def until(self, holds, seconds=600, every=0.1):
        deadline = self.loop.now + seconds
        while not holds():
            if self.loop.now > deadline:
                status = self.status if self.server.find("workflows", NAME) else {}
                raise Violation(f"stuck: {status.get('phase')} after {seconds}s, saying {status.get('message')!r}")
            await asyncio.sleep(every)

    async def reader(self):
        return await RunReader.of(self.workflow, lambda name: self.client.read_page(self.workflow, name))


class _Listener(logging.Handler):
    """Fails the simulation when the operator logs a traceback, because the operator itself survives its bugs."""

    def __init__(self, world):
        super().__init__()
        self._world = world

    def emit(self, record):
        self._world.note("log", record.getMessage())
        if record.exc_info and not self._world.allows_logged_errors:
            violation = Violation(f"bug: {record.exc_info[1]!r}")
            violation.__cause__ = record.exc_info[1]
            self._world.loop.abort(violation)
