"""Tests `defaults`, `paramsFrom`, and the fields that take an expression in place of a list or a number."""

import pytest

from kubeloop.engine.facts import Observation, Stage
from tests.engine.driver import Driver, exited, failing
from tests.engine.specs import call, each, job, nest

DEFAULTS = {
    "retry": {"limit": 1},
    "timeout": "1m",
    "env": [{"name": "A", "value": "<% params.a %>"}, {"name": "V", "value": "default"}],
    "envFrom": [{"secretRef": {"name": "shared"}}],
    "resources": {"requests": {"cpu": 1, "memory": "1Gi"}},
}


def test_defaults_reach_each_program_and_yield_to_its_own():
    own = {"envFrom": [{"secretRef": {"name": "own"}}], "resources": {"requests": {"cpu": 2}}}
    steps = nest("g", job("a")), job("b", "own", run=own, retry={"limit": 0}, continueOnError=True), call("c", "t")
    driver = Driver(*steps, defaults=DEFAULTS, params={"a": "x"}, templates={"t": {"steps": [job("x")]}})
    driver.sleep(61).end("g.a").finish(failing("b", "c.x"))
    assert driver.ran == ["g.a", "g.a", "b", "c.x"]
    assert [(driver.env(path).get("A"), driver.env(path).get("V")) for path in driver.ran[1:]] == [
        ("x", "default"),
        ("x", "own"),
        (None, None),
    ]
    container = driver.launch("b").container
    assert [source["secretRef"]["name"] for source in container["envFrom"]] == ["shared", "own"]
    assert container["resources"] == {"requests": {"cpu": 2, "memory": "1Gi"}}


def test_a_default_of_a_parameter_is_evaluated_and_a_given_value_is_not():
    parameters = {"url": {"default": "<% params.host %>/<% workflow.name %>"}, "host": {"default": "<% 'h' + '1' %>"}}
    templates = {"t": {"parameters": parameters, "steps": [job("a", "<% params.url %>")]}}
    assert Driver(template="t", templates=templates).env("a")["V"] == "h1/flow"
    assert Driver(template="t", params={"host": "<% x %>"}, templates=templates).env("a")["V"] == "<% x %>/flow"
    parameters["host"]["default"] = "<% params.url %>"
    assert "read each other: host -> url -> host" in Driver(template="t", templates=templates).message
    parameters["host"] = {"type": "string", "default": "<% 1 %>"}
    assert "the default of host must be of type string" in Driver(template="t", templates=templates).message


def test_params_from_a_config_map_hold_for_the_run():
    sources = {
        name: {"configMap": {"name": "c", "key": key}}
        for name, key in {"n": "n", "rows": "r.csv", "env": "absent"}.items()
    }
    parameters = {"n": {"type": "integer"}, "rows": {}, "env": {}}
    templates = {"t": {"parameters": parameters, "steps": [job("a", "<% params %>")]}}
    driver = Driver(template="t", paramsFrom=sources, params={"env": "given"}, templates=templates)
    assert driver.message.startswith("waiting: ConfigMap c does not exist")
    driver.config_maps["c"] = {"n": b"3\n", "r.csv": b"a,b\nx,y"}
    assert driver.sleep(2).env("a")["V"] == '{"env":"given","n":3,"rows":[{"a":"x","b":"y"}]}'
    driver.config_maps["c"]["n"] = b"4"
    assert '"n":3' in driver.end("a", code=1).annotate("retry").env("a")["V"]
    assert '"n":4' in driver.end("a").annotate("restart").env("a")["V"]


def test_command_and_args_from_a_list():
    run = {"script": None, "command": "<% params.words %>", "args": "<% [1, '$(A)', {'k': true}] %>"}
    container = Driver(job("a", run=run), params={"words": ["ls", "a b"]}).launch("a").container
    assert (container["command"], container["args"]) == (["ls", "a b"], ["1", "$$(A)", '{"k":true}'])
    for words, why in (([], "gives an empty list"), ("ls", "must be a list, and is a string"), ([None], "[0] is null")):
        assert why in Driver(job("a", run=run), params={"words": words}).message


def test_numbers_from_expressions():
    steps = (
        job("a", retry={"limit": "<% params.n %>"}, continueOnError=True),
        job("w", while_="true", maxIterations="<% params.n %>"),
    )
    driver = Driver(*steps, params={"n": 2}).finish(failing("a"))
    assert (driver.ran, driver.phases["w"]) == (["a", "a", "a", "w[0]", "w[1]"], "Failed/MaxIterations")
    assert (
        "retry.limit must be >= 0, and `<% params.n %>` gives -1"
        in Driver(steps[0] | {"continueOnError": False}, params={"n": -1}).message
    )
    for size in (0, 10_001):
        assert "itemsPerJob must be" in Driver(job("t", **each(2), parallel=True, itemsPerJob=f"<% {size} %>")).message


def test_memory_grows_with_the_attempt():
    driver = Driver(job("a", run={"resources": {"limits": {"memory": "<% attempt * 2 %>Gi"}}}, retry={"limit": 2}))
    driver.finish(lambda launch: exited(137))
    assert [launch.container["resources"]["limits"]["memory"] for launch in driver.launches] == ["2Gi", "4Gi", "6Gi"]


@pytest.mark.parametrize(
    ("run", "why"),
    [
        (
            {"resources": {"limits": {"memory": "<% 32 %>MB"}}},
            "resources.limits.memory: '32MB' is not a quantity: write it like 32Mi",
        ),
        ({"env": [{"name": f"V{n}", "value": "<% params.big %>"} for n in range(21)]}, "Linux allows 2 MiB"),
    ],
)
def test_a_job_that_cannot_exist_is_not_retried(run, why):
    driver = Driver(job("a", run=run, retry={"limit": 3}), params={"big": "x" * 100_000})
    assert (driver.phase, driver.ran, why in driver.message) == ("Failed", [], True)


def test_a_job_that_kubernetes_refuses_is_not_retried():
    driver = Driver(job("a", retry={"limit": 3})).observe("a", Observation(Stage.INVALID, "no such field"))
    assert driver.phases == {"a": "Failed/CannotStart"}


def test_start_and_finish_times():
    took = "<% timestamp(steps.a.finishedAt) - timestamp(steps.a.startedAt) %>"
    steps = job("a", finally_=[job("tell", took)]), job("t", "<% workflow.startedAt %>", **each(2))
    driver = Driver(*steps).sleep(5).end("a").sleep(1).end("a.finally.tell").sleep(10).end("t[0]")
    assert (driver.env("a.finally.tell")["V"], driver.env("t[0]")["V"]) == ("5s", "2027-01-15T08:00:00Z")

    def seconds(entries):
        return [[entry.get(field, "")[-3:-1] for field in ("startedAt", "finishedAt")] for entry in entries]

    assert seconds(driver.status["steps"].values()) == [["00", "06"], ["06", ""]]
    assert seconds(driver.sleep(20).end("t[1]").read("t", "results")) == [["06", "16"], ["16", "36"]]
