"""A run takes snapshots of its templates and ConfigMaps, and waits for any that have not been applied yet."""

import pytest

from e2e.harness.run import condition
from e2e.harness.specs import config_map, loop, step, template

CALLS = loop("t", {"configMap": {"name": "guest-list", "key": "names.json"}}, call={"template": "greeter"})
GUESTS = config_map("guest-list", {"names.json": '["ada", "bo"]'})


def greeter(word):
    return template(
        "greeter", step("greet", f"echo {word}", output="text"), outputs={"said": "<% steps.greet.output %>"}
    )


@pytest.mark.parametrize("change", ["edit", "delete"])
def test_a_change_during_the_run_changes_nothing(ns, log, change):
    log.hold("first")
    ns.apply(greeter("hello"), GUESTS)
    run = ns.submit(step("first"), CALLS)
    ns.await_started("first")
    if change == "edit":
        ns.apply(greeter("goodbye"), config_map("guest-list", {"names.json": '["cy"]'}))
    else:
        ns.kubectl("delete", "workflowtemplate/greeter", "configmap/guest-list")
    # A new operator can know the old contents only from what the run stored.
    ns.operator.stop()
    ns.operator.start()
    log.release("first")

    run.ends("Succeeded")
    results = [(result["item"], result["output"]) for result in run.results("t")]
    assert results == [("ada", {"said": "hello"}), ("bo", {"said": "hello"})]
    assert log.started() == ["first", "greet", "greet"]


def test_what_is_missing_at_the_start_is_named_and_waited_for(ns):
    no_template = ns.submit(step("child", call={"template": "greeter"}), name="no-template")
    no_list = ns.submit(CALLS, name="no-list")

    assert not condition(no_template.await_message("greeter"), "Stalled")
    ns.apply(greeter("hello"))
    no_template.ends("Succeeded")

    assert not condition(no_list.await_message("guest-list"), "Stalled")
    ns.apply(GUESTS)
    no_list.ends("Succeeded")
    assert no_list.outputs("t") == [{"said": "hello"}] * 2
