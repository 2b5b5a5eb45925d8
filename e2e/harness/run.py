"""A Workflow in the cluster, as its user sees it."""

import json
import secrets

from e2e.harness.specs import manifest

ENDS = ("Succeeded", "Failed", "Cancelled")


def condition(status, kind):
    """The condition, if it is true."""
    return next((c for c in status.get("conditions", []) if c["type"] == kind and c["status"] == "True"), None)


def assert_consistent_end(status):
    assert not condition(status, "Reconciling")
    assert bool(condition(status, "Stalled")) == (status["phase"] != "Succeeded")
    if not condition(status, "Outdated"):
        assert bool(condition(status, "Ready")) == (status["phase"] == "Succeeded")
    for name, step in status.get("steps", {}).items():
        assert step["phase"] in (*ENDS, "Skipped"), f"{name} shows as {step['phase']}"
        assert not step.get("items", {}).get("running"), f"{name} shows running items"
    assert not open_waits(status)


def open_waits(status):
    return [entry for entry in status.get("interruptions", []) if entry["status"].startswith("awaiting-")]


class Run:
    def __init__(self, namespace, name):
        self.ns = namespace
        self.name = name

    def get(self):
        return self.ns.call("GET", f"workflows/{self.name}")

    def status(self):
        return self.get().get("status", {})

    def until(self, check, what):
        """Wait for a status of the newest spec that passes the check, and return it."""

        def passing():
            found = self.get()
            status = found.get("status", {})
            return status.get("observedGeneration") == found["metadata"]["generation"] and check(status) and status

        return self.ns.until(passing, f"{self.name}: {what}")

    def await_phase(self, phase):
        return self.until(lambda status: status.get("phase") == phase, f"the phase {phase}")

    def await_condition(self, kind):
        return self.until(lambda status: condition(status, kind), f"the condition {kind}")

    def await_message(self, text):
        return self.until(lambda status: text in status.get("message", ""), f"a message with {text!r}")

    def await_items(self, step, **expected):
        def matches(status):
            items = status.get("steps", {}).get(step, {}).get("items")
            return items and all(items.get(name, 0) == value for name, value in expected.items())

        return self.until(matches, f"{step} to show {expected}")

    def await_waits(self, count):
        """The open waits, by step, once there are this many."""
        status = self.until(lambda status: len(open_waits(status)) == count, f"{count} open waits")
        return {entry["step"]: entry for entry in open_waits(status)}

    def ends(self, phase, run=1):
        """Wait for that run to end in this phase, check that its status is consistent, and return the status."""

        def stopped(status):
            return status.get("phase") == "Pending" and condition(status, "Stalled")

        status = self.until(lambda s: stopped(s) or (s.get("run", 0) >= run and condition(s, "Finished")), "its end")
        assert (status["phase"], status.get("run")) == (phase, run), status.get("message")
        assert_consistent_end(status)
        assert self.ns.log.running() == []
        return status

    def results(self, *step):
        return json.loads(self.command("results", *step, "-o", "json").stdout)

    def outputs(self, loop):
        return [result["output"] for result in self.results(loop)]

    def command(self, verb, *arguments, **options):
        return self.ns.kubeloop(verb, self.name, *arguments, **options)

    def patch(self, **spec):
        self.ns.call("PATCH", f"workflows/{self.name}", {"spec": spec})

    def annotate(self, action, token):
        """Ask for a retry, restart or cancel, and wait until `status.handled` has the token."""
        self.ns.call(
            "PATCH", f"workflows/{self.name}", {"metadata": {"annotations": {f"kubeloop.dev/{action}": token}}}
        )
        self.until(lambda status: token in status.get("handled", {}).get(action, []), f"the token {token}")

    def send_answer(self, **spec):
        name = f"answer-{secrets.token_hex(6)}"
        self.ns.call("POST", "answers", manifest("Answer", name, {"workflow": self.name, **spec}))
        return name

    def verdict(self, answer, phases=("Accepted", "Refused")):
        """The status of that Answer, once it has one of these phases."""

        def decided():
            status = self.ns.call("GET", f"answers/{answer}").get("status", {})
            return status.get("phase") in phases and status

        return self.ns.until(decided, f"{answer} to be {' or '.join(phases)}")

    def answer(self, **spec):
        return self.verdict(self.send_answer(**spec))
