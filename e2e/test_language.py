"""The features of the spec that depend on the API server or on a real container."""

import json

import pytest

from e2e.harness.programs import write_manifests
from e2e.harness.run import Run
from e2e.harness.specs import config_map, loop, step, template, workflow


def test_a_template_from_the_cluster_with_lists_as_arguments(ns):
    script = 'echo "$# $1 $A $(cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes 2>/dev/null)"'
    run = {"script": f'[ "$KUBELOOP_ATTEMPT" = 2 ]; {script}', "args": "<% params.words %>", "output": "text"}
    defaults = {
        "retry": {"limit": "<% size(params.words) %>", "delay": "0s"},
        "env": [{"name": "A", "value": "<% params.tag %>"}],
        "resources": {"limits": {"memory": "<% attempt * 32 %>Mi"}},
    }
    parameters = {"tag": {"type": "string"}, "words": {"default": "<% ['a b', 'c'] %>"}}
    ns.apply(template("t", {"name": "a", "run": run}, defaults=defaults, parameters=parameters))
    ns.kubeloop("run", "--template", "t", "--name", "flow", "-p", "tag=3")
    state = Run(ns, "flow").results("a")
    assert (state["output"], state["startedAt"] < state["finishedAt"]) == (f"2 a b 3 {64 * 2**20}", True)


def test_an_edited_step_is_named_until_it_runs_again(ns, log):
    ns.apply(config_map("c", {"hosts.csv": "# all\nweb;1\n", "id.json": "89014103211118510721"}))
    hosts = {"configMap": {"name": "c", "key": "hosts.csv", "comment": "#", "columns": ["host"], "delimiter": ","}}
    spec = {"paramsFrom": {"id": {"configMap": {"name": "c", "key": "id.json"}}}}

    def steps(script):
        build = loop("build", hosts, f'echo "{script} $LOOP_ITEM $ID"', env={"ID": "<% params.id %>"}, output="text")
        return build, step("deploy", script)

    run = ns.submit(*steps("false"), **spec)
    run.ends("Failed")
    ns.submit(*steps("true"), **spec)
    run.await_phase("Succeeded")
    assert ("Outdated", "True", "SucceededBeforeEdit") in [
        (c["type"], c["status"], c["reason"]) for c in run.status()["conditions"]
    ]
    run.command("retry", "--step", "build")
    assert "warnings" not in run.ends("Succeeded")
    assert run.outputs("build") == ['true {"host":"web;1"} 89014103211118510721']
    assert log.started() == ["build0", "deploy", "deploy", "build0", "deploy"]


@pytest.mark.parametrize("size", [1_600_000, 2_500_000, 4_000_000])
@pytest.mark.no_operator
def test_a_workflow_too_large_to_store(ns, size):
    (ns.folder / "v.json").write_text(json.dumps("x" * size))
    file = write_manifests(ns.folder / "flow.yaml", workflow(step("a", env={"V": "<% size(params.v) %>"})))
    said = ns.kubeloop("run", file, "--param-file", f"v={ns.folder / 'v.json'}", check=False)
    assert (said.returncode, "larger than Kubernetes stores" in said.stderr) == (2, True), said.stderr


def test_a_job_too_large_to_store(ns):
    env = {f"V{number}": "<% params.v %>" for number in range(17)}
    status = ns.submit(step("a", env=env, retry={"limit": 3}), params={"v": "x" * 100_000}).ends("Failed")
    assert ("pass large values through `files`" in status["message"], "attempts" in status["steps"]["a"]) == (
        True,
        False,
    )


def test_an_unbound_workspace_names_its_claim_and_the_cause(ns):
    run = ns.submit(step("a"), workspace={"size": "1Mi", "storageClassName": "absent"})
    run.await_message('is not bound: storageclass.storage.k8s.io "absent" not found')
    assert ns.list("persistentvolumeclaims")[0]["metadata"]["name"] in run.status()["message"]
