"""The Job manifest that is built for a Launch."""

import copy
import re

import pytest

from kubeloop.api.kinds import Workspace
from kubeloop.api.labels import label_value
from kubeloop.cluster.jobs.builder import build_claim, build_job
from kubeloop.cluster.jobs.pod_builder import Claim
from kubeloop.cluster.ownership import UID_LABEL, controller_of
from kubeloop.cluster.pages import PART_BYTES, config_map_name, lay_out
from kubeloop.engine.actions import Launch
from kubeloop.engine.desired import Identity
from kubeloop.expressions.kubelet_expansion import expand

OWNER = Identity("flow", "team", "0b5f6c3e-8f0a-4c57-9d3b-2f1e7a9c4d10")
LABEL = re.compile(r"[A-Za-z0-9]([-_.A-Za-z0-9]{0,61}[A-Za-z0-9])?")
LARGE = {"big": b"x" * (PART_BYTES + 1)}
PLAIN = {
    "job": "flow-ship-2-abc",
    "run": 1,
    "address": "1.0/deploy/[2]/ship",
    "path": "deploy[2].ship",
    "step": "ship",
    "index": 2,
    "container": {"image": "work:1"},
    "pod": {},
    "variables": {},
    "files": {},
    "item_file": None,
    "script": None,
    "keeps_output": False,
    "inject_shell": False,
    "workspace": None,
}


def job(claim=None, **fields):
    launch = Launch(**PLAIN | fields)
    before = copy.deepcopy(launch)
    built = build_job(OWNER, launch, lay_out(launch.files), claim, "helper:1")
    assert launch == before, "a Launch shares its maps with the plan"
    return built


def spec(**fields):
    return job(**fields)["spec"]["template"]["spec"]


def main(**fields):
    return spec(**fields)["containers"][0]


def env(container):
    return {variable["name"]: variable["value"] for variable in container["env"]}


def test_a_job_runs_one_pod_once_and_belongs_to_its_workflow():
    built = job()
    assert built["spec"].keys() == {"backoffLimit", "template"}
    assert (built["spec"]["backoffLimit"], spec()["restartPolicy"]) == (0, "Never")
    assert (built["metadata"]["name"], controller_of(built)) == ("flow-ship-2-abc", OWNER.uid)


def test_a_users_labels_reach_job_and_pod_and_cannot_replace_ours():
    built = job(pod={"labels": {"team": "a", UID_LABEL: "x", "kubeloop.dev/step": "x"}, "annotations": {"note": "n"}})
    ours = {"kubeloop.dev/workflow": "flow", "kubeloop.dev/step": "ship", "kubeloop.dev/index": "2"}
    for metadata in (built["metadata"], built["spec"]["template"]["metadata"]):
        assert metadata["labels"].items() >= (ours | {"team": "a", UID_LABEL: OWNER.uid}).items()
        assert metadata["annotations"]["note"] == "n"
    assert not built["spec"]["template"]["spec"].keys() & {"labels", "annotations"}
    assert "kubeloop.dev/index" not in job(index=None)["metadata"]["labels"]


@pytest.mark.parametrize("text", ["a" * 64, "a" * 53 + "-" * 20 + "b", "ends-", "_starts", "-", "a." * 100 + "a"])
def test_any_name_becomes_a_label_value_of_its_own(text):
    assert LABEL.fullmatch(label_value(text))
    assert label_value(text) != label_value(text + "-")


@pytest.mark.parametrize(
    ("pod", "mounted"),
    [
        ({}, False),
        ({"automountServiceAccountToken": True}, True),
        ({"serviceAccountName": "robot"}, None),
        ({"serviceAccount": "robot"}, None),
    ],
)
def test_a_token_is_mounted_only_when_asked_for(pod, mounted):
    assert spec(pod=pod).get("automountServiceAccountToken") == mounted


@pytest.mark.parametrize(
    ("fields", "shell", "tail"),
    [
        ({"script": "echo $$ $(HOME)"}, "/bin/sh", ["", "/bin/sh", "-e", "-c", "echo $$ $(HOME)", "script"]),
        (
            {"script": "#!/usr/bin/env python3\n'$$'"},
            "/bin/sh",
            ["#!/usr/bin/env python3\n'$$'", "/usr/bin/env", "python3"],
        ),
        (
            {"script": "#!/bin/sh\n:", "inject_shell": True},
            "/kubeloop/bin/sh",
            ["#!/bin/sh\n:", "/kubeloop/bin/sh", ""],
        ),
        ({"container": {"command": ["ls", "$(HOME)"]}, "keeps_output": True}, "/bin/sh", ["", "ls", "/root"]),
    ],
    ids=["script", "interpreter", "injected shell", "command with output"],
)
def test_what_the_runner_is_given(fields, shell, tail):
    command = [expand(word, {"HOME": "/root"}) for word in main(**fields)["command"]]
    assert (command[0], command[4:]) == (shell, tail)
    assert ("\n_kl_keeps=stdout\n" in command[2]) == fields.get("keeps_output", False)


@pytest.mark.parametrize("container", [{}, {"args": ["-v"]}, {"command": ["ls"], "args": ["-l"]}])
def test_a_program_that_needs_no_runner_has_none(container):
    built = main(container=container, files={"a": b"1"})
    assert {field: built[field] for field in ("command", "args") if field in built} == container


def test_our_variables_are_escaped_and_come_first():
    own = {"name": "OWN", "value": "$(LOOP_ITEM)"}
    built = main(variables={"LOOP_ITEM": "$(OWN) $$"}, container={"env": [own]})
    assert built["env"] == [{"name": "LOOP_ITEM", "value": "$$(OWN) $$$$"}, own]


OWN_VOLUME = {"volumeMounts": [{"name": "own", "mountPath": "/data", "subPath": "a"}]}


@pytest.mark.parametrize(
    ("fields", "path", "mounts", "of_collector"),
    [
        ({}, "/out/a", ["/out"], ["/out"]),
        ({"container": {"workingDir": "/out"}}, "a", ["/out"], ["/out"]),
        ({"container": {"command": ["scan"]} | OWN_VOLUME}, "/data/a", ["/data"], ["/data"]),
        ({"container": {"volumeMounts": [{"name": "own", "mountPath": "/out/"}]}}, "/out/a", ["/out/"], ["/out/"]),
        ({"container": {"command": ["scan"]} | OWN_VOLUME}, "/database/a", ["/data"], None),
        ({"script": ":"}, "/out/a", ["/out"], None),
        ({"script": ":"}, "/out/../a", [], None),
    ],
)
def test_output_files_are_read_by_a_sidecar_if_nothing_else_needs_a_shell(fields, path, mounts, of_collector):
    built = spec(output_paths=(path,), **fields)
    found = [[mount["mountPath"] for mount in each.get("volumeMounts", ())] for each in built.get("initContainers", ())]
    assert found == ([] if of_collector is None else [[*of_collector, "/kubeloop/scratch"]])
    assert [mount["mountPath"] for mount in built["containers"][0].get("volumeMounts", ())] == mounts
    assert (built["containers"][0].get("command", [""])[0] == "/bin/sh") == (of_collector is None)


def test_the_sidecar_names_the_resources_that_its_step_names_in_small_amounts():
    resources = {"requests": {"cpu": 8}, "limits": {"memory": "9Gi", "nvidia.com/gpu": 1}}
    (sidecar,) = spec(output_paths=("/out/a",), container={"resources": resources})["initContainers"]
    assert sidecar["resources"] == {"requests": {"cpu": "100m"}, "limits": {"memory": "64Mi"}}


@pytest.mark.parametrize(
    ("fields", "helpers"),
    [
        ({"files": {"a": b"1"}}, []),
        ({"files": LARGE, "script": ":"}, []),
        ({"files": LARGE}, ["kubeloop-files"]),
        ({"inject_shell": True, "pod": {"initContainers": [{"name": "own"}]}}, ["own", "kubeloop-shell"]),
    ],
    ids=["small files", "parts, joined by the wrapper", "parts, with no wrapper", "injectShell"],
)
def test_init_containers_are_added_only_when_needed(fields, helpers):
    built = spec(**fields)
    assert [container["name"] for container in built.get("initContainers", ())] == helpers
    containers = (*built["containers"], *built.get("initContainers", ()))
    mounted = {mount["name"] for container in containers for mount in container.get("volumeMounts", ())}
    assert mounted == {volume["name"] for volume in built["volumes"]}


@pytest.mark.parametrize(
    ("of_pod", "of_container", "of_helper"),
    [
        ({}, {}, {}),
        ({"runAsNonRoot": True}, {"privileged": False}, {"privileged": False, "runAsUser": 65534}),
        ({"runAsUser": 7}, {"runAsNonRoot": True}, {"runAsNonRoot": True}),
    ],
)
def test_a_helper_passes_the_policies_that_its_step_passes(of_pod, of_container, of_helper):
    container = {"securityContext": of_container, "resources": {"limits": {"cpu": 1}, "claims": [{"name": "gpu"}]}}
    (helper,) = spec(inject_shell=True, container=container, pod={"securityContext": of_pod})["initContainers"]
    assert (helper["securityContext"], helper["resources"]) == (of_helper, {"limits": {"cpu": 1}})


@pytest.mark.parametrize(
    "files",
    [
        {"a": b"1", "empty": b""},
        {f"file{number}": bytes([number]) * 30_000 for number in range(60)},
        {"exact": b"x" * PART_BYTES},
        {"big": bytes(range(251)) * 16_000, ".loop-item": b"{}", "empty": b""},
    ],
    ids=["small", "many", "one full part", "in parts"],
)
def test_files_can_be_put_together_from_config_maps_that_fit(files):
    layout, joined = lay_out(files), {}
    pages = {config_map_name(OWNER, page): content for page, content in layout.pages.items()}
    volume = next(volume for volume in spec(files=files)["volumes"] if "projected" in volume)
    sources = [source["configMap"] for source in volume["projected"]["sources"]]
    pieces = {item["path"]: pages[source["name"]][item["key"]] for source in sources for item in source["items"]}
    for path in sorted(pieces):
        name = path.partition("/")[0].removeprefix("f-") if layout.in_parts else path
        joined[name] = joined.get(name, b"") + pieces[path]
    assert joined == files
    assert max(sum(map(len, content.values())) for content in pages.values()) <= PART_BYTES


def test_a_large_item_is_named_by_a_variable():
    assert env(main(files={".item": b"1"}, item_file=".item"))["LOOP_ITEM_FILE"] == "/kubeloop/files/.item"


@pytest.mark.parametrize(
    ("fields", "folder"),
    [({"script": ":"}, "/workspace"), ({"script": ":", "container": {"workingDir": "/src"}}, "/src"), ({}, None)],
)
def test_a_script_starts_in_the_workspace(fields, folder):
    built = main(claim=Claim("data", one_node=False), **fields)
    assert (built.get("workingDir"), env(built)["KUBELOOP_WORKSPACE"]) == (folder, "/workspace")


def test_keeping_to_one_node_adds_to_the_users_affinity():
    required, own = "requiredDuringSchedulingIgnoredDuringExecution", {"topologyKey": "zone"}
    pod = {"affinity": {"nodeAffinity": {}, "podAffinity": {required: [own]}}}
    affinity = spec(claim=Claim("data", one_node=True), pod=pod)["affinity"]
    theirs, ours = affinity["podAffinity"][required]
    assert (theirs, affinity["nodeAffinity"]) == (own, {})
    assert ours["labelSelector"] == {"matchLabels": {UID_LABEL: OWNER.uid}}


def test_a_claim_for_the_longest_name():
    owner = Identity("a" * 239 + "." + "b" * 13, "team", OWNER.uid)
    claim = build_claim(owner, Workspace.model_validate({"size": "1Gi", "storageClassName": ""}))
    assert claim["metadata"]["name"] == "a" * 239 + "-workspace"
    assert claim["spec"] == {
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": "1Gi"}},
        "storageClassName": "",
    }
