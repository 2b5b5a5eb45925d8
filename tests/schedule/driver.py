"""Runs a CronWorkflow through `decide_schedule()`, with a virtual clock and scripted Workflows."""

from dataclasses import replace

from kubeloop.api.constants import Phase
from kubeloop.api.cron import CronWorkflowStatus
from kubeloop.expressions import sandbox
from kubeloop.schedule.children import Child, Trigger
from kubeloop.schedule.decide import CronIdentity, decide_schedule
from kubeloop.schedule.state import CronState, Result, decode_cron_state
from kubeloop.schedule.status import build_cron_status
from kubeloop.schedule.validation import check_cron_workflow
from tests.engine.driver import START
from tests.engine.specs import job

HOUR = 3600


def hour_of(time):
    return round((time - START) / HOUR)


class CronDriver:
    """Times are in hours from the CronWorkflow's creation, and by default it is due every hour."""

    def __init__(self, **spec):
        self.raw = {"schedule": "@hourly", "workflow": {"image": "busybox", "steps": [job("a")]}}
        self.identity, self.now = CronIdentity("uid", START, 0), START
        self.state, self.children, self.status = CronState(), {}, {}
        self.started, self.cancelled = [], []
        self.edit(**spec)

    def edit(self, **spec):
        self.raw |= spec
        self.identity = replace(self.identity, generation=self.identity.generation + 1)
        self.cron = check_cron_workflow(self.raw, START, sandbox)
        return self.settle()

    def run_until(self, hour):
        """Decides at each time that a decision asks for."""
        while self.decision.wake_at is not None and self.decision.wake_at <= START + hour * HOUR:
            self.now = self.decision.wake_at
            self.settle()
        self.now = START + hour * HOUR
        return self

    def away_until(self, hour):
        self.now = START + hour * HOUR
        return self.settle()

    def add(self, hour, trigger=Trigger.SCHEDULE, **fields):
        child = Child(f"at-{hour}", f"uid-{hour}-{self.now}", "1", int(START + hour * HOUR), trigger, **fields)
        self.children[hour] = child
        return self

    def end(self, hour, phase=Phase.SUCCEEDED):
        child = self.children[hour]
        self.children[hour] = replace(
            child, has_begun=True, result=Result(child.name, child.scheduled_at, phase, self.now)
        )
        return self.settle()

    def settle(self):
        while True:
            decision = decide_schedule(self.identity, self.cron, self.state, list(self.children.values()), self.now)
            before, self.decision, self.state = self.state, decision, decision.state
            self.started += [
                hour_of(each.scheduled_at) for uid, each in self.state.active.items() if uid not in before.active
            ]
            if decision.start is None:
                break
            self.add(hour_of(decision.start))
        self.status = build_cron_status(decision, self.identity.generation, None, [], self.status, self.now)
        CronWorkflowStatus.model_validate(self.status)
        assert decode_cron_state(self.status["state"]) == self.state
        self.cancelled = [hour_of(child.scheduled_at) for child in decision.cancel]
        for child in decision.delete:
            del self.children[hour_of(child.scheduled_at)]
        return self

    @property
    def missed(self):
        return [(hour_of(each.first), hour_of(each.last), each.count, each.reason) for each in self.state.missed]
