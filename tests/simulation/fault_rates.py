"""How often each fault is injected. A seed turns on only some faults, because a constant fault would hide others."""

from dataclasses import dataclass, fields


@dataclass
class FaultRates:
    # The chance for each request.
    crash: float = 0  # The operator crashes before a write arrives, during it, or just after the reply.
    freeze: float = 0  # The operator freezes after it has checked the Lease, and before it sends a write.
    lost_reply: float = 0
    refusal: float = 0  # The request gets a 409, 429 or 5xx.
    slow: float = 0
    # The chance for each watch event.
    lag: float = 0
    repeat: float = 0  # An arbitrary earlier event is delivered again.
    relist: float = 0  # The watch breaks, and the events until it has listed again are lost.
    # The chance for each piece of a log.
    broken_log: float = 0
    # The chance for each program.
    failure: float = 0
    lost_pod: float = 0
    twin_pod: float = 0  # The Job controller creates a second pod for the Job.
    rejected_pod: float = 0  # The kubelet rejects the pod.
    long_program: float = 0  # The program runs for longer than a change of leader takes.
    # How many times a second.
    disruption: float = 0  # A crash, a freeze, a change of leader, an API outage, or an unreachable Lease.
    edit: float = 0
    token: float = 0
    # The chance for each wait.
    odd_answer: float = 0  # An extra Answer arrives: a duplicate, an empty one, or a rejection.

    @classmethod
    def chosen_by(cls, random):
        share = random.choice((0.25, 0.5, 0.8))
        return cls(**{name: random.uniform(0, most) for name, most in _MAX_RATES.items() if random.random() < share})

    def clear(self):
        for field in fields(self):
            setattr(self, field.name, 0)


_MAX_RATES = {
    "crash": 0.15,
    "freeze": 0.06,
    "lost_reply": 0.25,
    "refusal": 0.25,
    "slow": 0.2,
    "lag": 0.2,
    "repeat": 0.3,
    "relist": 0.1,
    "broken_log": 0.2,
    "failure": 0.4,
    "lost_pod": 0.4,
    "twin_pod": 0.2,
    "rejected_pod": 0.3,
    "long_program": 0.4,
    "disruption": 0.2,
    "edit": 0.4,
    "token": 0.12,
    "odd_answer": 0.7,
}
