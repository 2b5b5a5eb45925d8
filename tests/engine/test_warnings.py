"""Tests the warnings and errors for values that are valid, but cannot be what the author meant."""

import pytest

from tests.engine.driver import Driver, echo, exited, failing, printed
from tests.engine.specs import call, each, job


def test_a_comparison_that_cannot_match_keeps_a_new_run_from_starting():
    driver = Driver(job("delete", when="params.dryRun != true"), params={"dryRun": "true"})
    assert (driver.ran, driver.phase, driver.has_condition("Stalled")) == ([], "Pending", True)
    assert "spec.steps[0].when: `params.dryRun != true` compares a string with a boolean" in driver.message
    assert driver.edit(params={"dryRun": True}).phases == {"delete": "Skipped/When"}


def test_a_comparison_in_a_template_also_keeps_a_new_run_from_starting():
    template = {"parameters": {"n": {"type": "string"}}, "steps": [job("a", when="params.n == 1")]}
    driver = Driver(call("c", "t", {"n": "1"}), templates={"t": template})
    assert (driver.ran, driver.message.startswith("template t: spec.steps[0].when: ")) == ([], True)


def test_a_comparison_whose_types_are_known_only_at_run_time_warns_once():
    source = {"items": "<% steps.a.output %>", "where": "item.on == true || item.on == null"}
    driver = Driver(job("a"), job("t", forEach=source), job("b", when="1 in steps.a.output"))
    driver.finish(lambda launch: exited(0, [{"on": "true"}, {"on": "x"}, {"on": None}]))
    assert driver.items("t")["total"] == 1
    assert [warning.partition(", which")[0] for warning in driver.status["warnings"]] == [
        "t: `item.on == true` compares a string with a boolean",
        "b: `1 in steps.a.output` compares a number with a map",
    ]


@pytest.mark.parametrize(
    ("fields", "why"),
    [({"when": "false"}, "was skipped by its `when`"), ({"continueOnError": True}, "failed (a: exit code 1)")],
)
def test_a_missing_output_names_its_step(fields, why):
    remove = job("rm", run={"args": ["/data/<% steps.a.output %>"]}, **each(2))
    driver = Driver(job("a", **fields), remove, job("t", **each("<% steps.a.output %>"))).finish(failing("a"))
    assert driver.status["warnings"] == [f"rm: `steps.a.output` gives the text null, since step a {why}"]
    assert driver.message == f"t: items must be a list, and is null, since step a {why}"


def test_a_missing_output_of_an_item_names_the_item():
    steps = job("a", **each(2), tolerate=1), job("b", "<% steps.a.output[index] %>", **each(2))
    [warning] = Driver(*steps).finish(failing("a[1]")).status["warnings"]
    assert warning.endswith("since item 1 of a failed (a[1]: exit code 1)")


@pytest.mark.parametrize("written", ["'/data/%s'.format([steps.a.output])", "steps.a.?output.orValue('x')"])
def test_a_missing_output_that_passes_through_a_function_names_its_step(written):
    [warning] = Driver(job("a", when="false"), job("b", f"<% {written} %>/")).finish().status["warnings"]
    assert warning.endswith("gives the text null, since step a was skipped by its `when`")


def test_a_missing_output_of_an_inner_step_names_that_step():
    outer = {"name": "outer", "steps": [job("a", when="false"), job("b")]}
    driver = Driver(outer, job("rm", "/<% steps.outer.output.a %>/<% steps.outer.output.b %>")).finish()
    [warning] = driver.status["warnings"]
    assert "since step outer has no value for a" in warning


@pytest.mark.parametrize(("where", "warnings"), [("true", 1), ("item != null", 0)])
def test_a_missing_output_that_becomes_an_item_names_its_step(where, warnings):
    steps = job("a", **each(2), tolerate=1), job("b", forEach={"items": "<% steps.a.output %>", "where": where})
    said = Driver(*steps).finish(failing("a[1]")).status.get("warnings", [])
    expected = "b: its list has null items, since 1 of the items of a failed: `where: item != null` leaves them out"
    assert said == [expected] * warnings


def test_a_missing_output_that_becomes_a_parameter_names_its_step():
    def finished_with(parameter):
        steps = job("a", when="false"), call("c", "t", {"p": "<% steps.a.output %>"})
        return Driver(*steps, templates={"t": {"parameters": {"p": parameter}, "steps": [job("b")]}}).finish()

    why = "p is null, since step a was skipped by its `when`"
    assert finished_with({"default": "all"}).status["warnings"] == [f"c: the parameter p takes its default: {why}"]
    assert finished_with({}).message.endswith(f"p is required; {why}")


def test_a_null_that_a_step_printed_is_a_value():
    driver = Driver(job("a"), job("b", "x<% steps.a.output %>"))
    assert (
        "warnings" not in driver.finish(lambda launch: printed(b"null") if launch.path == "a" else echo(launch)).status
    )
