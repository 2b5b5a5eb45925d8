"""How often each fault strikes. A seed turns on only some, since a fault that is always there hides others."""

from dataclasses import dataclass, fields


@dataclass
class FaultRates:
    # The chance for each request.
    crash: float = 0  # just before it is sent, while it is under way, or just after its reply
    freeze: float = 0  # after the Lease was checked, and before the request left
    lost_reply: float = 0
    refusal: float = 0  # 409, 429 or 5xx, or no connection
    slow: float = 0
    # The chance for each watch event.
    lag: float = 0
    repeat: float = 0  # of an event from any time before
    relist: float = 0  # the watch breaks, and what happens until it has listed again is never told
    # The chance for each piece of a log.
    broken_log: float = 0
    # The chance for each program.
    failure: float = 0
    lost_pod: float = 0
    twin_pod: float = 0
    rejected_pod: float = 0  # by the kubelet
    long_program: float = 0  # it outlasts a takeover
    # How many times a second.
    disruption: float = 0  # a crash, a freeze, a handover, an outage or a cut-off Lease
    edit: float = 0
    token: float = 0
    # The chance for each wait.
    odd_answer: float = 0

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
