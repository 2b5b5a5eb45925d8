"""Tests waits, and the Answers that release them."""

import pytest

from tests.engine.driver import START, Driver, failing
from tests.engine.specs import ask, call, each, job, nest, step

SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}}


def statuses(driver: Driver) -> list[str]:
    return [wait["status"] for wait in driver.status["interruptions"]]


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
    driver = Driver(job("a", "<% params.p %>", **wait), params={"p": "old"})
    assert (driver.phase, driver.phases, statuses(driver), driver.ran) == (
        "Waiting",
        {"a": "Waiting"},
        [f"awaiting-{kind}"],
        [],
    )
    assert driver.status["interruptions"][0].get("data") == shown
    assert driver.answer("a", data=data) == ("Accepted", f"a: {after}")
    assert (driver.finish().read("a"), statuses(driver)) == (output, [after])
    assert driver.ran == ([] if kind == "local-execution" else ["a"])


def test_a_wait_pauses_only_itself_and_its_dependants():
    driver = Driver(step("a", **ask(prompt="Ship <% 1 %>?")), job("b", "<% steps.a.output %>"), job("other", needs=[]))
    assert (driver.phase, driver.running, driver.status["interruptions"][0]["prompt"]) == (
        "Waiting",
        ["other"],
        "Ship 1?",
    )
    driver.answer("a", data=[1])
    assert (driver.phase, driver.env("b")["V"]) == ("Running", "[1]")


def test_an_answer_releases_only_its_own_item():
    driver = Driver(job("a", "<% answer %>", **each(3), parallel=True, **ask()))
    driver.answer("a[1]", data="<% x %>", by="ann", comment="fine")
    assert (driver.phase, driver.waiting, driver.running) == ("Waiting", ["a[0]", "a[2]"], ["a[1]"])
    assert driver.env("a[1]")["V"] == '{"by":"ann","comment":"fine","data":"<% x %>"}'
    assert {"step": "a[1]", "by": "ann", "comment": "fine"}.items() <= driver.status["interruptions"][2].items()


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
    driver = Driver(job("a", "x", **wait), params={"p": 1, "q": 2})
    phase, message = driver.answer("a", data=data)
    assert (phase, words in message, driver.waiting) == ("Refused", True, ["a"])


def test_an_edit_in_a_template_must_fit_its_parameters():
    template = {
        "parameters": {"p": {"type": "integer", "maximum": 9}},
        "steps": [edit("e"), job("a", "<% params.p %>")],
    }
    driver = Driver(template="t", params={"p": 1}, templates={"t": template})
    assert driver.answer("e", data={"p": "3"}) == ("Refused", "p must be of type integer, not a string. e still waits")
    assert driver.answer("e", data={"p": 10}) == ("Refused", "p must be at most 9. e still waits")
    assert (driver.answer("e", data={"p": 3})[0], driver.env("a")["V"]) == ("Accepted", "3")


def test_a_rejection_is_final_and_is_not_retried():
    driver = Driver(nest("g", job("a", **ask(timeout="1m", default=1), retry={"limit": 1}), retry={"limit": 1}))
    wait_id = driver.status["interruptions"][0]["id"]
    driver.answer(id=wait_id, reject=True, by="ann", comment="no")
    assert driver.answer(id=wait_id) == ("Refused", "g.a is already rejected, and the first decision is final")
    assert (driver.sleep(120).phases, driver.message, driver.ran) == (
        {"g": "Failed/Rejected"},
        "g.a: rejected by ann: no",
        [],
    )


def test_a_retry_annotation_asks_a_rejected_wait_again_under_a_new_id():
    driver = Driver(job("a", **ask()))
    old = driver.status["interruptions"][0]["id"]
    driver.answer(id=old, reject=True)
    assert driver.annotate("retry").answer(id=old)[0] == "Refused"
    assert statuses(driver) == ["awaiting-approval", "rejected"]


def test_an_id_belongs_to_one_run_of_one_object():
    driver, other = Driver(job("a", **ask())), Driver(job("a", **ask()), uid="other")
    old = driver.status["interruptions"][0]["id"]
    for elsewhere in (driver.annotate("restart"), other):
        assert elsewhere.answer(id=old)[1].startswith("no open wait has the id")


def test_an_answer_holds_for_all_attempts_and_resumes():
    driver = Driver(
        nest("g", job("a", "<% answer.data %>", **ask(), **each(1), retry={"limit": 1}), retry={"limit": 1})
    )
    driver.answer("g.a[0]", data="yes")
    assert len(driver.finish(failing("g.a[0]")).ran) == 4
    assert driver.annotate("retry").finish().read("g.a") == ["yes"]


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
    driver = Driver(step("a", **ask(**{"timeout": "1m", "schema": SCHEMA} | fields))).sleep(59).crash()
    assert driver.phase == "Waiting"
    assert (driver.sleep(1).phases["a"], driver.read("a")) == (phase, output)


@pytest.mark.parametrize(("made_at", "verdict", "phase"), [(59, "Accepted", "Succeeded"), (61, "Refused", "Failed")])
def test_an_answer_made_while_the_operator_was_down_counts_if_it_was_in_time(made_at, verdict, phase):
    driver = Driver(step("a", **ask(timeout="1m")))
    driver.now += 600
    assert (driver.answer("a", created_at=START + made_at)[0], driver.phase) == (verdict, phase)


def test_a_sleep_is_no_interruption():
    driver = Driver(job("a", wait={"duration": "5m"})).sleep(299).crash()
    assert (driver.phase, driver.message, driver.ran) == ("Running", "a: sleeping until 2027-01-15T08:05:00Z", [])
    assert (driver.sleep(1).running, "interruptions" in driver.status) == (["a"], False)


def test_answers_by_key_can_come_early_and_are_used_once_each_oldest_first():
    driver = Driver(job("first"), step("a", **each(3), **ask(key="go")))
    assert driver.answer(key="go", data=1) == ("Pending", "kept until a wait with the key go opens")
    driver.answer(key="go", data=2)
    assert driver.end("first").crash().waiting == ["a[2]"]
    driver.answer(key="go", data=3)
    assert driver.read("a") == [1, 2, 3]


@pytest.mark.parametrize(("key", "words"), [("go", "the key 'go' is already open at a[0]"), ("k" * 254, "longer than")])
def test_a_key_that_cannot_be_opened_fails_the_step(key, words):
    driver = Driver(step("a", **each(2), parallel=True, **ask(key=key)))
    assert (driver.phase, words in driver.message, driver.state.run.open_keys) == ("Failed", True, {})


def test_a_cancel_closes_open_waits():
    driver = Driver(job("a", **ask())).annotate("cancel")
    assert (driver.phases, statuses(driver)) == ({"a": "Cancelled/Cancelled"}, ["rejected"])
    assert driver.annotate("retry").waiting == ["a"]


def test_a_wait_in_finally_or_after_batch_shows_on_its_step():
    driver = Driver(job("a", **each(1), afterBatch=[step("w", **ask())], finally_=[step("w", **ask())])).end("a[0]")
    assert (driver.waiting, driver.phases) == (["a.afterBatch.w"], {"a": "Waiting"})
    driver.annotate("cancel")
    assert (driver.phase, driver.waiting, driver.phases) == ("Waiting", ["a.finally.w"], {"a": "Waiting"})


def test_input_review_replaces_the_params_of_a_call():
    template = {"parameters": {"p": {}, "q": {}}, "steps": [job("a", "<% params %>")]}
    driver = Driver(call("c", "t", {"p": 1, "q": "<% answer.by %>"}, **ask("input-review")), templates={"t": template})
    assert driver.status["interruptions"][0]["data"] == {"p": 1}
    driver.answer("c", data={"p": "<% 2 %>"}, by="ann")
    assert driver.env("c.a")["V"] == '{"p":"<% 2 %>","q":"ann"}'


def test_a_state_edit_reaches_only_dependants_within_its_item():
    read = "<% params.p %>"
    body = nest("g", edit("e")), job("after", read), job("beside", read, needs=[])
    driver = Driver(nest("a", *body, **each(2), parallel=True), job("later", read), params={"p": "old"})
    driver.answer("a[0].g.e", data={"p": "new"})
    driver.answer("a[1].g.e")
    assert [(item["after"], item["beside"]) for item in driver.finish().read("a")] == [("new", "old"), ("old", "old")]
    assert driver.read("later") == "old"


def test_a_state_edit_stays_within_its_call():
    template = {"parameters": {"p": {"default": "inner"}}, "steps": [edit("e")]}
    driver = Driver(call("c", "t"), job("after", "<% params.p %>"), templates={"t": template}, params={"p": "old"})
    driver.answer("c.e", data={"p": "new"})
    assert driver.env("after")["V"] == "old"


@pytest.mark.parametrize(("needs", "phase", "output"), [(["x"], "Succeeded", "y"), ([], "Failed/InvalidInput", None)])
def test_edits_in_sequence_override_and_parallel_ones_conflict(needs, phase, output):
    driver = Driver(edit("x"), edit("y", needs=needs), job("z", "<% params.p %>", needs=["x", "y"]), params={"p": 0})
    for name in "xy":
        driver.answer(name, data={"p": name})
    assert (driver.finish().phases["z"], driver.read("z")) == (phase, output)
    assert ("edited by both x and y" in driver.message) == (output is None)
