"""Interruptions, and the Answers that release them."""

import pytest

from tests.engine.driver import START, Driver, failing
from tests.engine.specs import ask, call, each, job, nest, step

SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}}


def statuses(run: Driver) -> list[str]:
    return [wait["status"] for wait in run.status["interruptions"]]


def edit(name: str, **fields) -> dict:
    return step(name, **ask("state-edit", editable=["p"]), **fields)


@pytest.mark.parametrize(
    ("wait", "data", "shown", "after", "output"),
    [
        (ask("approval"), None, None, "approved", "old"),
        (ask("input-review"), {"V": "$(new)"}, {"V": "old"}, "reviewed", "$(new)"),
        (ask("input-review"), None, {"V": "old"}, "reviewed", "old"),
        (ask("state-edit", editable=["p"]), {"p": "new"}, {"p": "old"}, "state-edited", "new"),
        (ask("tool-input", data="<% [1] %>"), 0, [1], "tool-input-received", "old"),
        (ask("local-execution"), {"done": 1}, {"V": "old"}, "resumed", {"done": 1}),
        (ask("local-execution"), None, {"V": "old"}, "resumed", None),
    ],
)
def test_each_kind(wait, data, shown, after, output):
    kind = wait["wait"]["for"]
    run = Driver(job("a", "<% params.p %>", **wait), params={"p": "old"})
    assert (run.phase, run.phases, statuses(run), run.ran) == ("Waiting", {"a": "Waiting"}, [f"awaiting-{kind}"], [])
    assert run.status["interruptions"][0].get("data") == shown
    assert run.answer("a", data=data) == ("Accepted", f"a: {after}")
    assert (run.finish().read("a"), statuses(run)) == (output, [after])
    assert run.ran == ([] if kind == "local-execution" else ["a"])


def test_a_wait_pauses_only_itself_and_its_dependants():
    run = Driver(step("a", **ask(prompt="Ship <% 1 %>?")), job("b", "<% steps.a.output %>"), job("other", needs=[]))
    assert (run.phase, run.running, run.status["interruptions"][0]["prompt"]) == ("Waiting", ["other"], "Ship 1?")
    run.answer("a", data=[1])
    assert (run.phase, run.env("b")["V"]) == ("Running", "[1]")


def test_an_answer_releases_only_its_own_item():
    run = Driver(job("a", "<% answer %>", **each(3), parallel=True, **ask()))
    run.answer("a[1]", data="<% x %>", by="ann", comment="fine")
    assert (run.phase, run.waiting, run.running) == ("Waiting", ["a[0]", "a[2]"], ["a[1]"])
    assert run.env("a[1]")["V"] == '{"by":"ann","comment":"fine","data":"<% x %>"}'
    assert {"step": "a[1]", "by": "ann", "comment": "fine"}.items() <= run.status["interruptions"][2].items()


@pytest.mark.parametrize(
    ("wait", "data", "words"),
    [
        (ask("tool-input"), None, "this wait needs data"),
        (ask("tool-input", schema=SCHEMA), {"n": "1"}, "data.n: '1' is not of type 'integer'"),
        (ask("local-execution", schema=SCHEMA), None, "does not fit the schema"),
        (ask("input-review"), {"W": 1}, "not editable: W. Editable: V"),
        (ask("input-review", editable=[]), {"V": 1}, "not editable: V"),
        (ask("state-edit", editable=["p"]), {"q": 1}, "not editable: q"),
        (ask("state-edit", editable=["p"]), [1], "must be a map"),
    ],
)
def test_data_that_does_not_fit_is_refused_and_the_wait_stays_open(wait, data, words):
    run = Driver(job("a", "x", **wait), params={"p": 1, "q": 2})
    phase, message = run.answer("a", data=data)
    assert (phase, words in message, run.waiting) == ("Refused", True, ["a"])


def test_an_edit_in_a_template_must_fit_its_parameters():
    template = {
        "parameters": {"p": {"type": "integer", "maximum": 9}},
        "steps": [edit("e"), job("a", "<% params.p %>")],
    }
    run = Driver(template="t", params={"p": 1}, templates={"t": template})
    assert run.answer("e", data={"p": "3"}) == ("Refused", "p must be of type integer, not a string. e still waits")
    assert run.answer("e", data={"p": 10}) == ("Refused", "p must be at most 9. e still waits")
    assert (run.answer("e", data={"p": 3})[0], run.env("a")["V"]) == ("Accepted", "3")


def test_a_rejection_is_final_and_is_not_retried():
    run = Driver(nest("g", job("a", **ask(timeout="1m", default=1), retry={"limit": 1}), retry={"limit": 1}))
    wait_id = run.status["interruptions"][0]["id"]
    run.answer(id=wait_id, reject=True, by="ann", comment="no")
    assert run.answer(id=wait_id) == ("Refused", "g.a is already rejected, and the first decision is final")
    assert (run.sleep(120).phases, run.message, run.ran) == ({"g": "Failed/Rejected"}, "g.a: rejected by ann: no", [])


def test_a_retry_annotation_asks_a_rejected_wait_again_under_a_new_id():
    run = Driver(job("a", **ask()))
    old = run.status["interruptions"][0]["id"]
    run.answer(id=old, reject=True)
    assert run.annotate("retry").answer(id=old)[0] == "Refused"
    assert statuses(run) == ["awaiting-approval", "rejected"]


def test_an_id_belongs_to_one_run_of_one_object():
    run, other = Driver(job("a", **ask())), Driver(job("a", **ask()), uid="other")
    old = run.status["interruptions"][0]["id"]
    for elsewhere in (run.annotate("restart"), other):
        assert elsewhere.answer(id=old)[1].startswith("no open wait has the id")


def test_an_answer_holds_for_all_attempts_and_resumes():
    run = Driver(nest("g", job("a", "<% answer.data %>", **ask(), **each(1), retry={"limit": 1}), retry={"limit": 1}))
    run.answer("g.a[0]", data="yes")
    assert len(run.finish(failing("g.a[0]")).ran) == 4
    assert run.annotate("retry").finish().read("g.a") == ["yes"]


@pytest.mark.parametrize(
    ("fields", "phase", "output"),
    [
        ({}, "Failed/Rejected", None),
        ({"default": {"n": "<% 1 %>"}}, "Succeeded", {"n": 1}),
        ({"default": False, "schema": None}, "Succeeded", False),
        ({"default": {"n": "<% 'x' %>"}}, "Failed/InvalidInput", None),
    ],
)
def test_a_timeout_comes_on_time_across_a_restart(fields, phase, output):
    run = Driver(step("a", **ask(**{"timeout": "1m", "schema": SCHEMA} | fields))).sleep(59).crash()
    assert run.phase == "Waiting"
    assert (run.sleep(1).phases["a"], run.read("a")) == (phase, output)


@pytest.mark.parametrize(("made_at", "verdict", "phase"), [(59, "Accepted", "Succeeded"), (61, "Refused", "Failed")])
def test_an_answer_made_while_nobody_looked_counts_if_it_was_in_time(made_at, verdict, phase):
    run = Driver(step("a", **ask(timeout="1m")))
    run.now += 600
    assert (run.answer("a", created_at=START + made_at)[0], run.phase) == (verdict, phase)


def test_a_sleep_is_no_interruption():
    run = Driver(job("a", wait={"duration": "5m"})).sleep(299).crash()
    assert (run.phase, run.message, run.ran) == ("Running", "a: sleeping until 2027-01-15T08:05:00Z", [])
    assert (run.sleep(1).running, "interruptions" in run.status) == (["a"], False)


def test_answers_by_key_can_come_early_and_are_used_once_each_oldest_first():
    run = Driver(job("first"), step("a", **each(3), **ask(key="go")))
    assert run.answer(key="go", data=1) == ("Pending", "kept until a wait with the key go opens")
    run.answer(key="go", data=2)
    assert run.end("first").crash().waiting == ["a[2]"]
    run.answer(key="go", data=3)
    assert run.read("a") == [1, 2, 3]


@pytest.mark.parametrize(("key", "words"), [("go", "the key 'go' is already open at a[0]"), ("k" * 254, "longer than")])
def test_a_key_that_cannot_be_opened_fails_the_step(key, words):
    run = Driver(step("a", **each(2), parallel=True, **ask(key=key)))
    assert (run.phase, words in run.message, run.state.run.open_keys) == ("Failed", True, {})


def test_a_cancel_closes_open_waits():
    run = Driver(job("a", **ask())).annotate("cancel")
    assert (run.phases, statuses(run)) == ({"a": "Cancelled/Cancelled"}, ["rejected"])
    assert run.annotate("retry").waiting == ["a"]


def test_a_wait_in_finally_or_after_batch_shows_on_its_step():
    run = Driver(job("a", **each(1), afterBatch=[step("w", **ask())], finally_=[step("w", **ask())])).end("a[0]")
    assert (run.waiting, run.phases) == (["a.afterBatch.w"], {"a": "Waiting"})
    run.annotate("cancel")
    assert (run.phase, run.waiting, run.phases) == ("Waiting", ["a.finally.w"], {"a": "Waiting"})


def test_input_review_replaces_the_params_of_a_call():
    template = {"parameters": {"p": {}, "q": {}}, "steps": [job("a", "<% params %>")]}
    run = Driver(call("c", "t", {"p": 1, "q": "<% answer.by %>"}, **ask("input-review")), templates={"t": template})
    assert run.status["interruptions"][0]["data"] == {"p": 1}
    run.answer("c", data={"p": "<% 2 %>"}, by="ann")
    assert run.env("c.a")["V"] == '{"p":"<% 2 %>","q":"ann"}'


def test_a_state_edit_reaches_only_dependants_within_its_item():
    read = "<% params.p %>"
    body = nest("g", edit("e")), job("after", read), job("beside", read, needs=[])
    run = Driver(nest("a", *body, **each(2), parallel=True), job("later", read), params={"p": "old"})
    run.answer("a[0].g.e", data={"p": "new"})
    run.answer("a[1].g.e")
    assert [(item["after"], item["beside"]) for item in run.finish().read("a")] == [("new", "old"), ("old", "old")]
    assert run.read("later") == "old"


def test_a_state_edit_stays_within_its_call():
    template = {"parameters": {"p": {"default": "inner"}}, "steps": [edit("e")]}
    run = Driver(call("c", "t"), job("after", "<% params.p %>"), templates={"t": template}, params={"p": "old"})
    run.answer("c.e", data={"p": "new"})
    assert run.env("after")["V"] == "old"


@pytest.mark.parametrize(("needs", "phase", "output"), [(["x"], "Succeeded", "y"), ([], "Failed/InvalidInput", None)])
def test_edits_in_sequence_override_and_parallel_ones_conflict(needs, phase, output):
    run = Driver(edit("x"), edit("y", needs=needs), job("z", "<% params.p %>", needs=["x", "y"]), params={"p": 0})
    for name in "xy":
        run.answer(name, data={"p": name})
    assert (run.finish().phases["z"], run.read("z")) == (phase, output)
    assert ("edited by both x and y" in run.message) == (output is None)
