"""Tests calls of templates: their parameters, snapshots, outputs and depth."""

import pytest

from tests.engine.driver import Driver, failing
from tests.engine.specs import call, each, job


def template(prefix: str = "", **fields) -> dict:
    return {
        "parameters": {"name": {"type": "string"}, "size": {"type": "integer", "default": 1, "minimum": 1}},
        "steps": [job("work", prefix + "<% params.name %><% params.size %>")],
        "outputs": {"made": "<% steps.work.output %>"},
    } | fields


def test_each_item_can_call_another_template_and_results_keep_input_order():
    loop = call("c", "<% item %>", {"name": "<% string(index) %>"}, **each(["t", "u"]), parallel=True)
    driver = Driver(loop, templates={"t": template("t"), "u": template("u")}).end("c[1].work").end("c[0].work")
    assert driver.read("c") == [{"made": "t01"}, {"made": "u11"}]


def test_a_workflow_runs_a_template_with_its_params_as_data():
    driver = Driver(template="t", params={"name": "<% 1 %>"}, templates={"t": template()}).finish()
    assert (driver.phases, driver.status["outputs"]) == ({"work": "Succeeded"}, {"made": "<% 1 %>1"})


def test_the_real_error_reaches_the_top_and_each_finally_runs():
    inner = template(**{"finally": [job("f", "<% workflow.phase %>")]})
    templates = {"inner": inner, "outer": {"steps": [call("in", "inner", {"name": "x"})]}}
    driver = Driver(call("c", "outer", **each(1)), templates=templates).finish(failing("c[0].in.work", code=9))
    assert (driver.message, driver.env("c[0].in.finally.f")["V"]) == ("c[0].in.work: exit code 9", "Failed")


@pytest.mark.parametrize(("name", "phase", "ran"), [("t", "Pending", []), ("<% 't' %>", "Failed", ["first"])])
def test_bad_parameters_are_reported_together(name, phase, ran):
    driver = Driver(job("first"), call("c", name, {"size": 0, "nane": "x"}), templates={"t": template()})
    driver.end(*driver.running)
    assert (driver.phase, driver.ran, driver.has_condition("Stalled")) == (phase, ran, True)
    assert driver.message.endswith(
        "nane is not a parameter (did you mean name?); name is required; size must be at least 1"
    )


def test_an_invalid_template_stalls_the_run_until_it_is_corrected():
    driver = Driver(call("c", "t"), templates={"t": {"steps": [{"name": "x"}]}})
    assert driver.message.startswith("template t is invalid: spec.steps[0]: has no action")
    driver.templates["t"] = {"steps": [call("x", "u")]}
    driver.templates["u"] = template()
    assert driver.sleep(2).message.startswith("template t: spec.steps[0].call.params: bad parameters for template u")
    driver.templates["t"] = {"steps": [job("x", **each([1]), parallelItems=True)]}
    assert driver.sleep(2).running == ["c.x[0]"]
    assert driver.status["warnings"][0].startswith("template t: ")


def test_a_missing_template_is_named_and_waited_for_and_the_run_starts_then():
    driver = Driver(job("first"), call("c", "t", {"name": "x"}), timeout="1m").sleep(120)
    assert (driver.phase, driver.message, driver.ran) == ("Pending", "waiting: WorkflowTemplate t does not exist", [])
    driver.templates["t"] = template()
    assert (driver.sleep(2).running, driver.status["startedAt"]) == (["first"], "2027-01-15T08:02:02Z")


def test_a_template_chosen_by_an_expression_is_waited_for_at_its_call():
    driver = Driver(call("c", "<% 't' %>", {"name": "x"}))
    assert driver.message == "c: waiting: WorkflowTemplate t does not exist"
    assert driver.annotate("cancel").phase == "Cancelled"
    driver.annotate("retry").templates["t"] = template()
    assert driver.sleep(2).running == ["c.work"]


@pytest.mark.parametrize("name", ["t", "<% 't' %>"])
@pytest.mark.parametrize("later", [{}, {"t": template("edited")}], ids=["deleted", "edited"])
def test_the_snapshot_of_a_template_does_not_change(name, later):
    driver = Driver(call("c", name, {"name": "x"}, **each(2)), templates={"t": template()})
    driver.templates = later
    assert driver.crash().finish().read("c") == [{"made": "x1"}] * 2


def test_a_name_that_no_template_could_have_fails_the_call():
    assert "'No Such' is not the name of a Kubernetes object" in Driver(call("c", "<% 'No Such' %>")).message


@pytest.mark.parametrize(("depth", "phase"), [(10, "Succeeded"), (11, "Failed/LimitExceeded")])
def test_calls_nest_ten_deep(depth, phase):
    again = call("c", "t", {"n": "<% params.n - 1 %>"}, when="params.n > 1")
    driver = Driver(call("c", "t", {"n": depth}), templates={"t": {"parameters": {"n": {}}, "steps": [again]}})
    assert (driver.phases["c"], driver.message.count("t -> ")) == (phase, 10 if depth > 10 else 0)


def test_a_call_and_its_template_may_each_have_a_finally_step_of_one_name():
    templates = {"t": {"steps": [job("a")], "finally": [job("f")]}}
    driver = Driver(call("c", "t", finally_=[job("f")]), templates=templates).finish()
    assert len({launch.variables["KUBELOOP_KEY"] for launch in driver.launches}) == 3
