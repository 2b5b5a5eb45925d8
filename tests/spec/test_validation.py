"""Tests of each validation error and warning, and of the field that it names."""

import pytest

from kubeloop.errors import InvalidSpec, show_path
from kubeloop.expressions import sandbox
from kubeloop.spec import external_refs
from kubeloop.spec.validation import check_template, check_workflow

RUN = {"script": "true"}
EACH = {"forEach": {"items": [1]}}


def step(name: str = "a", **fields) -> dict:
    return {"name": name, "run": RUN} | fields


def run(**fields) -> dict:
    return {"run": RUN | fields}


def env(*entries: dict) -> dict:
    return run(env=list(entries))


def reading(source: str) -> dict:
    return run(args=[f"<% {source} %>"])


def nested(*steps: dict) -> dict:
    return {"run": None, "steps": list(steps)}


def wait(kind: str | None = "approval", **fields) -> dict:
    return {"wait": {"for": kind} | fields}


def problems(check, spec) -> list[tuple[str, str]]:
    with pytest.raises(InvalidSpec) as raised:
        check(spec, sandbox)
    return [(show_path(problem.path), problem.message) for problem in raised.value.problems]


def assert_only(found: list[tuple[str, str]], path: str, words: str) -> None:
    assert [where for where, _ in found] == [path.removesuffix(".")], found
    assert words in found[0][1]


# Each case has the fields of a step that follows the step `first`, the field at fault, and part of the message.
STEPS = [
    ({"name": None}, "name", "is required"),
    ({"name": 1}, "name", "must be a string, not an integer: put it in quotes"),
    ({"name": "a__b"}, "name", "not a step name"),
    ({"name": "a.b"}, "name", "not a step name"),
    ({"name": "x" * 129}, "name", "at most 128"),
    ({"name": "first"}, "name", "another step here is named first"),
    ({"foreach": {}}, "foreach", "unknown field (did you mean forEach?)"),
    (run(scirpt="x"), "run.scirpt", "did you mean script?"),
    (env({"name": "A", "valeu": "x"}), "run.env[0].valeu", "did you mean value?"),
    ({"run": "echo"}, "run", "must be a map, not a string"),
    ({"run": None}, "", "has no action"),
    ({"call": {"template": "t"}}, "", "has run and call, but a step has one action"),
    (nested(), "steps", "must not be empty"),
    (nested(*[step()] * 251), "steps", "holds at most 250"),
    ({"needs": ["frist"]}, "needs[0]", "no sibling named frist (did you mean first?)"),
    ({"needs": ["a"]}, "needs", "a -> a"),
    (nested(step("x", needs=["y"]), step("y")), "steps[0].needs", "x -> y -> x"),
    ({"levels": True}, "levels", "only valid on a step with nested"),
    ({"onFailure": "drain"}, "onFailure", "only valid on a loop"),
    (EACH | {"onFailure": "stop"}, "onFailure", "must be 'cancel', 'drain' or 'finish'"),
    (wait() | {"run": None, "timeout": "1s"}, "timeout", "A wait has its own"),
    ({"timeout": "5"}, "timeout", "'5' is not a duration"),
    ({"totalTimeout": "<% item %>"} | EACH, "totalTimeout", "`item` exists only"),
    ({"retry": {"limit": -1}}, "retry.limit", "must be greater than or equal to 0"),
    ({"retry": {"limit": 1, "delay": "soon"}}, "retry.delay", "not a duration"),
    ({"run": None, "call": {"template": "No"}}, "call.template", "not the name of a Kubernetes object"),
    # Loops
    ({"parallelItems": True}, "parallelItems", "parallelItems is only valid on forEach loops"),
    (EACH | {"parallel": True, "maxConcurrent": -1}, "maxConcurrent", "maxConcurrent must be >= 0"),
    (EACH | {"maxConcurrent": 2}, "maxConcurrent", "add `parallel: true`"),
    (EACH | {"parallel": True, "maxConcurrent": "2"}, "maxConcurrent", "must be an integer, or one expression"),
    (EACH | {"parallel": True, "maxConcurrent": 1.5}, "maxConcurrent", "must be an integer or a string, not a number"),
    (EACH | {"parallel": True, "parallelItems": True}, "parallelItems", "not both"),
    (EACH | {"while": "true"}, "while", "not both"),
    (EACH | {"interval": "1s"}, "interval", "only valid on while loops"),
    ({"while": "true", "parallel": True}, "parallel", "only valid on forEach loops"),
    ({"breakWhen": "true"}, "breakWhen", "only valid on loops"),
    (EACH | {"continueOnError": True, "tolerate": 1}, "continueOnError", "cannot stand beside"),
    (EACH | {"continueOnError": True, "onFailure": "drain"}, "continueOnError", "cannot stand beside"),
    (EACH | {"tolerate": "101%"}, "tolerate", "must be a count"),
    (EACH | {"tolerate": -1}, "tolerate", "must be a count"),
    ({"while": "true", "tolerate": "5%"}, "tolerate", "no length"),
    ({"forEach": {}}, "forEach", "exactly one of"),
    ({"forEach": {"items": [], "range": {"stop": 1}}}, "forEach", "exactly one of"),
    ({"forEach": {"items": "a,b"}}, "forEach.items", "must be a list"),
    ({"forEach": {"range": {"stop": 1, "step": 0}}}, "forEach.range.step", "must not be 0"),
    ({"forEach": {"matrix": {}}}, "forEach.matrix", "must not be empty"),
    ({"forEach": {"matrix": {"os": 1}}}, "forEach.matrix.os", "must be a list"),
    ({"forEach": {"configMap": {"name": "m", "key": "k"}}}, "forEach.configMap.format", "names no format"),
    ({"forEach": {"items": [{"parallel": "true"}]}, "parallelItems": True}, "forEach.items[0].parallel", "quotes"),
    # Programs
    (run(command=["x"]), "run.command", "not both"),
    (run(script=None, output="text"), "run.output", "cannot be wrapped"),
    (run(script="echo <% item.name %>"), "run.script", "pass it through `env`"),
    (run(script="#!/bin/sh\r\ntrue"), "run.script", "Windows line endings"),
    (run(script="x" * 131072), "run.script", "longer than 127 KiB"),
    (env({"name": "LOOP_ITEM"}), "run.env[0].name", "kubeloop sets"),
    (env({"name": "A"}, {"name": "A"}), "run.env[1].name", "set twice"),
    (env({"name": "A=B"}), "run.env[0].name", "without ="),
    (env({"name": "A", "value": "", "valueFrom": {}}), "run.env[0]", "not both"),
    (run(files={"../x": 1}), "run.files.../x", "a file's name"),
    (run(resources={"limits": {"memory": "1GB"}}), "run.resources.limits.memory", "not a quantity"),
    (run(pod={"containers": []}), "run.pod.containers", "sidecars in initContainers"),
    (run(pod={"restartPolicy": "Never"}), "run.pod.restartPolicy", "use `retry`"),
    (run(pod={"volume": []}), "run.pod.volume", "did you mean volumes?"),
    (run(pod={"labels": {"kubeloop.dev/step": "x"}}), "run.pod.labels.kubeloop.dev/step", "kubeloop's own"),
    (run(pod={"labels": ["x"]}), "run.pod.labels", "must be a map"),
    # Waits
    (wait(None), "wait", "exactly one of"),
    (wait(None, duration="1s", prompt="?"), "wait.prompt", "only sleeps"),
    (wait(default=1), "wait.default", "add `timeout`"),
    (wait(schema={"type": "text"}), "wait.schema", "not a JSON Schema"),
    (wait(schema={"type": "string"}, default=1, timeout="1s"), "wait.default", "not of type 'string'"),
    (wait(editable=["p"]), "wait.editable", "only valid with"),
    (wait("input-review"), "wait.for", "needs inputs"),
    (wait("input-review", editable=["B"]) | env({"name": "A", "value": ""}), "wait.editable[0]", "no input B"),
    (wait("state-edit"), "wait.editable", "needs the names"),
    (wait("state-edit", editable=["q"]), "wait.editable[0]", "no parameter q"),
    # Expressions
    ({"when": "<% true %>"}, "when", "bare CEL"),
    ({"when": "1 +"}, "when", "not valid CEL"),
    ({"when": "nothing"}, "when", "undeclared reference"),
    ({"when": "1 + " * 5000 + "1"}, "when", "longer than 16384"),
    (EACH | {"when": "item == 1"}, "when", "`item` exists only"),
    ({"while": "item == 1"}, "while", "iteration.parent.item"),
    (run(args=["<% 1"]), "run.args[0]", "never closed"),
    (reading("'a' + 1"), "run.args[0]", "string(index)"),
    (reading("params.q"), "run.args[0]", "no parameter q"),
    (reading("index"), "run.args[0]", "`index` exists only"),
    (reading("answer.data") | wait(None, duration="1s"), "run.args[0]", "wait.for"),
    (reading("batch.index") | EACH, "run.args[0]", "only in afterBatch"),
    (reading("result.index") | EACH, "run.args[0]", "only in breakWhen"),
    (reading("iteration.count") | EACH, "run.args[0]", "iteration has no count"),
    (reading("workflow.phase"), "run.args[0]", "only in the top-level finally"),
    (reading("steps.frist.output"), "run.args[0]", "did you mean first?"),
    (reading("steps.first.output") | {"needs": []}, "run.args[0]", "add it to `needs`"),
    (reading("steps.first.results"), "run.args[0]", "step first has no results"),
    (nested(step("x-y"), step(**reading("steps.x-y.output"))), "steps[1].run.args[0]", 'write steps["x-y"]'),
]


@pytest.mark.parametrize(("fields", "path", "words"), STEPS, ids=[f"{path}: {words}" for _, path, words in STEPS])
def test_a_bad_step(fields, path, words):
    spec = {"params": {"p": 1}, "steps": [step("first"), step() | fields]}
    assert_only(problems(check_workflow, spec), f"spec.steps[1].{path}", words)


@pytest.mark.parametrize(
    ("fields", "path", "words"),
    [
        ({"steps": None}, "", "exactly one of `steps` and `template`"),
        ({"template": "t"}, "", "exactly one of `steps` and `template`"),
        ({"steps": None, "template": "<% 't' %>"}, "template", "use a `call` step"),
        ({"steps": None, "template": "t", "outputs": {}}, "outputs", "set it in the template"),
        ({"maxJobs": 0}, "maxJobs", "greater than or equal to 1"),
        ({"timeout": "9999d"}, "timeout", "longer than ten years"),
        ({"outputs": {"x": "<% steps.b.output %>"}}, "outputs.x", "no step b in sight"),
        ({"image": "<% steps.a.output %>"}, "image", "no step a in sight"),
        ({"workspace": {}}, "workspace", "give `claimName`"),
        ({"workspace": {"size": "big"}}, "workspace.size", "not a quantity"),
        ({"workspace": {"claimName": "<% 'c' %>"}}, "workspace", "no expressions"),
        ({"workspace": {"claimName": "c", "size": 1}}, "workspace.size", "leave it out"),
    ],
)
def test_a_bad_workflow(fields, path, words):
    assert_only(problems(check_workflow, {"steps": [step()]} | fields), f"spec.{path}", words)


@pytest.mark.parametrize(
    ("fields", "path", "words"),
    [
        ({"steps": None}, "steps", "is required"),
        ({"params": {}}, "params", "did you mean parameters?"),
        ({"parameters": {"p": {"defualt": 1}}}, "parameters.p.defualt", "did you mean default?"),
        ({"parameters": {"p": "x"}}, "parameters.p", "must be a map"),
        ({"parameters": {"p": {"pattern": "(", "default": "x"}}}, "parameters.p.pattern", "not a regular expression"),
        ({"parameters": {"p": {"type": "integer", "default": "1"}}}, "parameters.p.default", "must be of type integer"),
    ],
)
def test_a_bad_template(fields, path, words):
    assert_only(problems(check_template, {"steps": [step()]} | fields), f"spec.{path}", words)


def test_every_problem_is_reported():
    found = problems(check_workflow, {"steps": [step(timeout="x"), step("b", when="item")], "timeout": "y"})
    assert [path for path, _ in found] == ["spec.timeout", "spec.steps[0].timeout", "spec.steps[1].when"]


def test_steps_nest_twenty_deep():
    spec = step()
    for _ in range(21):
        spec = step(**nested(spec))
    [(_, message)] = problems(check_workflow, {"steps": spec["steps"]})
    assert "nest at most 20 deep" in message


@pytest.mark.parametrize(
    "fields",
    [
        reading("has(params.q) ? params.q : 'q' in params"),
        reading("[1].map(item, item + 1)"),
        reading("steps[params.p].phase"),
        nested(step("x"), step("x-y"), step(**reading("steps.x.exitCode-1"))),
        nested(step("x-y"), step("x-yz"), step(**reading("steps['x-yz'].phase"))),
        run(script="cat <<END\n<%= item %> <% if x %>\nEND"),
        run(script=None, resources={"claims": [{"name": "c"}], "limits": {"cpu": 0.5}}),
        run(pod={"labels": "<% params.p %>", "annotations": None}),
        {"forEach": {"items": "<% params.p %>", "where": "item.ok"}, "afterBatch": [step(**reading("batch.results"))]},
        {"finally": [step(**reading("steps.a.phase"))], "parallel": False, "when": None},
        {"while": "true", "tolerate": "100%"},
    ],
)
def test_a_good_step(fields):
    spec = {"params": {"p": 1}, "steps": [step() | fields], "workspace": {"size": "1Gi"}}
    assert check_workflow(spec, sandbox).warnings == []


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (EACH | {"parallelItems": True}, "no item has a `parallel` field"),
        (reading("steps.first.output"), "run.output"),
        ({"wait": {"for": "approval", "timeout": "1h", "default": False}}, "any default approves"),
        (run(script='echo >"$KUBELOOP_REPLIES"'), "set `worker: true`"),
    ],
)
def test_warnings(fields, words):
    [warning] = check_workflow({"steps": [step("first"), step() | fields]}, sandbox).warnings
    assert words in str(warning)


def test_an_image_may_come_from_any_layer():
    calls = [{"name": name, "call": {"template": name}} for name in ("bare", "own", "unknown")]
    templates = {"bare": {"steps": [step(), calls[0]]}, "own": {"image": "i", "steps": [step()]}}
    parsed = {name: check_template(raw, sandbox).spec for name, raw in templates.items()}
    spec = check_workflow({"steps": [*calls, step(**run(image="i"))]}, sandbox).spec
    assert [(name, show_path(problem.path)) for name, problem in external_refs.missing_images(spec, parsed.get)] == [
        ("bare", "spec.steps[0].run")
    ]


@pytest.mark.parametrize(
    ("action", "field", "words"),
    [
        (RUN | {"output": "text", "outputs": {"a": {"path": "a"}}}, "outputs", "not both"),
        (RUN | {"outputs": {"a": {"path": "/out/"}}}, "outputs.a.path", "not the path of a file"),
        (RUN | {"outputs": {"a": {"path": "<% nope %>"}}}, "outputs.a.path", "nope"),
        (RUN | {"outputs": {"a": {"path": "a", "format": "csv"}}}, "outputs.a.format", "json"),
        (RUN | {"outputs": {}}, "outputs", "empty"),
        ({"outputs": {"a": {"path": "/app/a"}}}, "outputs.a.path", "under /out, which kubeloop mounts"),
        ({"outputs": {"a": {"path": "/output/a"}}}, "outputs.a.path", "under /out, which kubeloop mounts"),
        ({"output": "text"}, "output", "use `outputs`"),
    ],
)
def test_output_files(action, field, words):
    ((path, message),) = problems(check_workflow, {"image": "busybox", "steps": [step(run=action)]})
    assert (path.partition(".run.")[2], words in message) == (field, True)
