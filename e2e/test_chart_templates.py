"""What the chart renders and refuses. These need helm, which is why they are not in tests/."""

import re

import pytest
import yaml

from e2e.harness.programs import KUBELOOP, ROOT, execute, said
from e2e.harness.release import CHART, objects_in, render

NO_CRDS = {"enabled": False}


def rendered(**values):
    return {found["kind"]: found for found in objects_in(render(crds=NO_CRDS, **values).stdout)}


def test_the_chart_passes_lint_and_has_the_version_of_the_package():
    execute("helm", "lint", "--strict", CHART)
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    assert f'version = "{version}"' in (ROOT / "pyproject.toml").read_text()


def test_the_plain_manifest_has_not_drifted():
    fresh = objects_in(execute(ROOT / "deploy/render.sh").stdout)
    is_current = objects_in((ROOT / "deploy/kubeloop.yaml").read_text()) == fresh
    assert is_current, "deploy/kubeloop.yaml is out of date: run `make generate`"


def test_the_crds_are_those_in_crds():
    in_chart = [found for found in objects_in(render().stdout) if found["kind"] == "CustomResourceDefinition"]
    plain = [objects_in(file.read_text())[0] for file in sorted((ROOT / "crds").glob("*.yaml"))]
    assert [crd["spec"] for crd in in_chart] == [crd["spec"] for crd in plain]
    assert all(crd["metadata"]["annotations"] == {"helm.sh/resource-policy": "keep"} for crd in in_chart)


def test_every_flag_of_the_operator_has_a_value():
    deployment = rendered(watchNamespaces=["a"], operator={"unresponsiveNodeTimeout": "1h", "defaultTtl": "7d"})[
        "Deployment"
    ]
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    flags = set(re.findall(r"--[a-z][-a-z]+", execute(KUBELOOP, "operator", "--help").stdout))
    passed = {argument.partition("=")[0] for argument in container["args"][1:]}
    assert passed == flags - {"--help", "--kubeconfig", "--context"}  # A pod logs in as its service account.


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("replicas=3", "replicas"),
        ("image.tags=x", "tags"),
        ("operator.logLevel=loud", "logLevel"),
        ("operator.startTimeout=300", "startTimeout"),
        ("operator.maxJobs=null", "maxJobs"),
        ("lease.seconds=1", "seconds"),
        ("watchNamespaces=team-a", "watchNamespaces"),
        ("watchNamespaces={}", "watchNamespaces"),  # To Helm, this is a list of one empty name.
        ("serviceAccount.create=false", "serviceAccount.name is required"),
        ("metrics.serviceMonitor.enabled=true,metrics.service.enabled=false", "needs metrics.service.enabled"),
    ],
)
def test_a_bad_value_is_refused(setting, complaint):
    done = render("--set", setting, check=False)
    assert done.returncode != 0
    assert complaint in said(done)


def test_values_reach_their_objects():
    placement = {
        "imagePullSecrets": [{"name": "registry"}],
        "tolerations": [{"key": "system", "operator": "Exists"}],
        "affinity": {"nodeAffinity": {}},
        "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
        "priorityClassName": "high",
    }
    objects = rendered(
        image={"repository": "registry.example.com/kubeloop", "tag": 20270101},
        operator={"maxJobsCeiling": 2_000_000},
        metrics={"serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}}},
        commonLabels={"team": "platform"},
        podLabels={"tier": "control"},
        extraArgs=["--context=other"],
        extraEnv=[{"name": "TZ", "value": "UTC"}],
        **placement,
    )
    pod = objects["Deployment"]["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    assert objects["Deployment"]["spec"]["replicas"] == 2
    assert placement.items() <= pod["spec"].items()
    assert container["image"] == "registry.example.com/kubeloop:20270101"
    assert {"--max-jobs-ceiling=2000000", "--context=other"} <= set(container["args"])
    assert container["env"] == [{"name": "TZ", "value": "UTC"}]
    assert pod["metadata"]["labels"]["tier"] == "control"
    assert all(found["metadata"]["labels"]["team"] == "platform" for found in objects.values())
    monitor = objects["ServiceMonitor"]
    assert monitor["metadata"]["labels"]["release"] == "prometheus"
    assert monitor["spec"]["selector"]["matchLabels"].items() <= objects["Service"]["metadata"]["labels"].items()
    assert objects["PodDisruptionBudget"]["spec"]["selector"] == objects["Deployment"]["spec"]["selector"]
