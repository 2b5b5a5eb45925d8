"""`lock`, with several Workflows over one table of locks. Each Workflow goes by its UID."""

import pytest

from kubeloop.engine.facts import Observation, Stage
from kubeloop.limits import MAX_ITEMS_AWAITING_LOCKS
from kubeloop.reconcile.lock_table import LockTable
from tests.engine.driver import Driver
from tests.engine.specs import ask, call, each, job, nest


def lock(name="db", slots=1):
    return {"lock": {"name": name, "slots": slots}}


class Namespace:
    def __init__(self):
        self.table, self.runs = LockTable(), []

    def start(self, name, *steps, **spec):
        """Starts a Workflow, a second after the one before."""
        run = Driver(*steps, uid=name, lock_table=self.table, suspend=True, **spec)
        self.runs.append(run)
        self.sleep(1)
        run.edit(suspend=False)
        return self.settle()[-1]

    def sleep(self, seconds):
        now = max(run.now for run in self.runs) + seconds
        for run in self.runs:
            run.sleep(now - run.now)

    def settle(self):
        for _ in range(3):
            for run in self.runs:
                run.settle()
        return self.runs

    @property
    def running(self):
        return [f"{run.identity.uid}/{path}" for run in self.settle() for path in run.running]


@pytest.fixture
def ns():
    return Namespace()


def test_holders_are_limited_and_waiters_go_in_order(ns):
    a, b, c, d = (ns.start(name, job("t", **lock(slots=2))) for name in ("z", "y", "x", "w"))
    assert ns.running == ["z/t", "y/t"]
    assert c.message == d.message == "t: waiting for the lock db, held by y (t), z (t)"
    assert [(each["step"], each["phase"]) for run in (a, c) for each in run.status["locks"]] == [
        ("t", "Held"),
        ("t", "Waiting"),
    ]
    b.end("t")
    assert ns.running == ["z/t", "x/t"]
    assert "locks" not in b.status


def test_a_request_counts_by_its_own_slots_and_is_not_overtaken(ns):
    first = ns.start("first", job("t", **lock(slots=3)))
    alone, later = ns.start("alone", job("t", **lock())), ns.start("later", job("t", **lock(slots=3)))
    assert ns.running == ["first/t"]
    assert later.message == "t: waiting for the lock db, held by first (t), behind alone (t)"
    first.end("t")
    assert ns.running == ["alone/t", "later/t"]
    assert alone.message == ""


def test_a_long_loop_does_not_starve_a_later_workflow(ns):
    loop = ns.start("loop", job("t", **each(10_000), parallel=True, **lock()))
    other = ns.start("other", job("t", **lock()))
    assert loop.items("t")["running"] == 1 + MAX_ITEMS_AWAITING_LOCKS
    for path in ("t[0]", "t[1]"):
        assert ns.running == [f"loop/{path}"]
        ns.sleep(1)
        loop.end(path)
    assert ns.running == ["other/t"]
    other.end("t")
    assert ns.running == ["loop/t[2]"]
    assert "locks" in loop.status["clipped"]


def test_a_loop_fills_all_slots_and_items_with_other_names_do_not_wait(ns):
    ns.start("wide", job("t", **each(70), parallel=True, **lock(slots=60)))
    assert len(ns.running) == 60
    hosts = ns.start("hosts", job("t", **each(["a", "a", "b", 7]), parallel=True, **lock("<% item %>")))
    assert hosts.running == ["t[0]", "t[2]", "t[3]"]


@pytest.mark.parametrize("end", ["success", "failure", "timeout", "cancel"])
def test_it_is_released_by_any_end_but_only_once_the_pod_has_stopped(ns, end):
    holder = ns.start("holder", job("t", timeout="1m", **lock()))
    ns.start("waiter", job("t", **lock()))
    holder.stops_at_once = False
    if end in ("timeout", "cancel"):
        ns.sleep(61) if end == "timeout" else holder.annotate("cancel")
        assert holder.actions.stops
        assert ns.running == ["holder/t"]
        holder.observe("t", Observation(Stage.LOST, "it was stopped"))
    else:
        holder.end("t", code=int(end == "failure"))
    assert ns.running == ["waiter/t"]


def test_it_is_held_through_retries_and_not_through_an_approval(ns):
    asking = ns.start("asking", job("t", **ask(), **lock()))
    flaky = ns.start("flaky", job("t", retry={"limit": 1, "delay": "1m"}, **lock()))
    asking.answer("t")
    flaky.end("t", code=1)
    assert ns.running == []
    ns.sleep(60)
    assert ns.running == ["flaky/t"]


def test_no_timeout_runs_while_it_waits_but_total_timeout_does(ns):
    holder = ns.start("holder", job("t", **lock()))
    own = ns.start("own", job("t", timeout="10s", **lock()))
    outer = ns.start("outer", nest("n", job("first"), job("t", **lock()), timeout="10s")).end("n.first")
    whole = ns.start("whole", job("t"), timeout="10s", **lock())
    total = ns.start("total", job("t", totalTimeout="10s", **lock()))
    ns.sleep(3600)
    assert [run.phase for run in (own, outer, whole, total)] == ["Running", "Running", "Pending", "Failed"]
    assert total.status["message"] == "t: timed out after 10s: waiting for the lock db, held by holder (t)"
    while ns.running:
        next(run for run in ns.runs if run.running).finish()
    assert [run.phase for run in (holder, own, outer, whole)] == ["Succeeded"] * 4


def test_a_workflows_lock_covers_its_finally_which_does_not_run_if_the_lock_never_came(ns):
    holder, waiter = (ns.start(name, job("t"), **{"finally": [job("tidy")]}, **lock()) for name in ("holder", "waiter"))
    holder.end("t")
    assert ns.running == ["holder/finally.tidy"]
    assert waiter.message == "waiting for the lock db, held by holder"
    waiter.annotate("cancel")
    assert (waiter.phase, waiter.phases, waiter.ran) == ("Cancelled", {"t": "Skipped/UpstreamFailed"}, [])
    holder.finish()
    assert waiter.annotate("retry").finish().ran == ["t", "finally.tidy"]


def test_a_resume_asks_again_and_keeps_what_succeeded_even_after_a_cancelled_wait(ns):
    run = ns.start("run", job("a"), job("b"), **lock()).end("a").end("b", code=1)
    holder = ns.start("holder", job("t", **lock()))
    assert run.annotate("retry").running == []
    run.annotate("cancel").annotate("retry")
    holder.finish()
    assert run.settle().finish().ran == ["a", "b", "b"]


def test_a_suspended_waiter_lets_others_pass_and_keeps_its_place(ns):
    holder, paused, second, _ = (ns.start(name, job("t", **lock())) for name in ("holder", "paused", "second", "third"))
    paused.edit(suspend=True)
    holder.end("t")
    assert ns.running == ["second/t"]
    paused.edit(suspend=False)
    second.end("t")
    assert ns.running == ["paused/t"]


def crossing(outer, inner, slots=1):
    return nest("n", job("first"), job("t", **lock(inner, slots)), **lock(outer, slots))


def test_a_deadlock_fails_the_latest_asker_and_names_the_cycle(ns):
    a, b, c = (ns.start(name, crossing(*locks)) for name, locks in (("a", "xy"), ("b", "yz"), ("c", "zx")))
    ns.start("bystander", job("t", **lock("x")))
    for run in (c, a, b):
        assert [each.phase for each in ns.settle()] == ["Running"] * 4
        ns.sleep(1)
        run.end("n.first")
    assert ns.running == ["a/n.t"]
    assert b.phases == {"n": "Failed/Deadlock"}
    assert b.message.startswith(
        "n.t: deadlock: b (n.t) holds y and waits for z; c (n.t) holds z and waits for x; "
        "a (n.t) holds x and waits for y."
    )


def test_a_cycle_is_no_deadlock_while_another_holder_can_finish(ns):
    others = [ns.start(f"other-{name}", job("t", **lock(name, 2))) for name in "xy"]
    a, b = ns.start("a", crossing("x", "y", 2)), ns.start("b", crossing("y", "x", 2))
    a.end("n.first"), b.end("n.first")
    assert ns.running == ["other-x/t", "other-y/t"]
    others[0].end("t")
    assert ns.running == ["other-y/t", "b/n.t"]


def test_a_deadlock_is_found_behind_an_earlier_item_of_the_same_loop(ns):
    a = ns.start("a", crossing("y", "x"))
    body = [job("first"), job("t", **lock("y"))]
    loop = ns.start("loop", nest("n", *body, **each(["w", "x"]), parallel=True, **lock("<% item %>")))
    loop.end("n[0].first", "n[1].first")
    ns.sleep(1)
    a.end("n.first")
    assert ns.running == ["loop/n[0].t"]
    assert a.phase == "Failed"


def test_a_lock_that_an_enclosing_step_holds_is_refused_at_run_time_too():
    templates = {"part": {"steps": [job("t", **lock())]}}
    run = Driver(call("c", "part", retry={"limit": 0}, **lock(slots=5)), templates=templates)
    assert run.phases == {"c": "Failed/Deadlock"}
    assert "already holds the lock db" in run.message


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (lock("<% params.none %>"), "lock.name must be text, and `<% params.none %>` gives null"),
        (lock("<% '' %>"), "'' cannot name a lock"),
        (lock(slots="<% 0 %>"), "lock.slots must be >= 1"),
    ],
)
def test_a_bad_value_fails_the_step(fields, words):
    assert words in Driver(job("t", **fields), params={"none": None}).message


@pytest.mark.parametrize(
    ("steps", "spec", "words"),
    [
        ([nest("n", job("t", **lock()), **lock())], {}, "steps[0].steps[0].lock.name: the Workflow or an enclosing"),
        ([job("t", **lock())], lock(), "spec.steps[0].lock.name: the Workflow or an enclosing"),
        ([job("t", lock="db")], {}, "write it like lock: {name: database}"),
        ([job("t", lock={"name": "db", "namespace": "b"})], {}, "a lock is always in its Workflow's namespace"),
        ([job("t", lock={"name": "db", "limit": 2})], {}, "unknown field: use slots"),
        ([job("t", **lock(slots=0))], {}, "lock.slots: must be greater than or equal to 1"),
        ([job("t", **lock("a\nb"))], {}, "cannot name a lock"),
        ([job("t")], lock("<% item %>"), "spec.lock.name: in `item`"),
        ([{"name": "t", **ask(), **lock()}], {}, "lock covers the action, and this step has none"),
        ([job("t", **each(2), parallel=True, itemsPerJob=2, **lock())], {}, "cannot be used with `lock`"),
    ],
)
def test_validation(steps, spec, words):
    assert words in Driver(*steps, **spec).spec.problem


def test_a_steps_finally_may_take_the_steps_own_lock():
    assert Driver(job("t", finally_=[job("tidy", **lock())], **lock())).finish().phase == "Succeeded"


@pytest.mark.parametrize(
    ("fields", "code", "phase"),
    [({"onFailure": "drain"}, 1, "Failed"), ({"breakWhen": "true"}, 0, "Succeeded")],
    ids=["drain", "break"],
)
def test_a_loop_that_starts_no_more_items_skips_those_that_wait_for_their_lock(fields, code, phase):
    run = Driver(job("t", **each(100), parallel=True, **lock(slots=2), **fields)).end("t[1]", code=code)
    assert [each["step"] for each in run.status["locks"]] == ["t[0]"]
    assert (run.finish().phase, run.ran, run.items("t")["skipped"]) == (phase, ["t[0]", "t[1]"], 98)
    assert {result["phase"] for result in run.read("t", "results")[2:]} == {"Skipped"}


def test_a_retry_runs_the_items_that_a_failure_skipped_and_not_those_after_a_break():
    drained = Driver(job("t", **each(3), parallel=True, onFailure="drain", **lock())).end("t[0]", code=1)
    assert drained.annotate("retry").finish().ran == ["t[0]", "t[0]", "t[1]", "t[2]"]
    found = Driver(job("t", **each(4), parallel=True, tolerate=1, breakWhen="index == 1", **lock()))
    assert found.end("t[0]", code=1).finish().annotate("retry").finish().ran == ["t[0]", "t[1]", "t[0]"]


def test_drain_skips_a_step_that_waits_for_its_lock_and_lets_a_started_one_take_it():
    started = nest("n", job("first"), job("t", **lock()), needs=[])
    run = Driver(job("a", **lock()), job("b", needs=[], **lock()), started, onFailure="drain")
    assert run.end("a", code=1).finish().ran == ["n.first", "a", "n.t"]
    assert run.phases["b"] == "Skipped/UpstreamFailed"


def test_a_workflow_that_waits_for_its_lock_takes_an_edit_at_once(ns):
    holder, waiter = ns.start("holder", job("t"), **lock()), ns.start("waiter", job("old"), **lock())
    waiter.edit(job("new"))
    holder.finish()
    assert (waiter.settle().finish().ran, waiter.status["run"]) == (["new"], 1)


def test_a_grant_stands_when_the_holders_pod_was_also_filed_and_has_ended(ns):
    holder = ns.start("holder", nest("n", job("a"), job("b"), **lock()))
    ns.start("waiter", job("t", **lock()))
    ns.table.update("pods", ns.table.requesters["holder"])
    ns.table.remove("pods")
    holder.settle().end("n.a")
    assert ns.running == ["holder/n.b"]
