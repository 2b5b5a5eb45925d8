"""The Python API on a cluster. Its workers run in the operator's own image, which has Python."""

import os
import sys

import pytest

import kubeloop
from e2e.harness.image import REPOSITORY, image_tag
from e2e.harness.programs import ROOT, execute
from tests.sdk.scenario import EXAMPLES, control_a_run


def test_a_run_is_controlled(ns):
    control_a_run(kubeloop.Client(namespace=ns.name))


@pytest.mark.parametrize("example", EXAMPLES)
def test_example(ns, example):
    image = ["--image", f"{REPOSITORY}:{image_tag()}"] if example == "primes" else []
    ran = execute(sys.executable, ROOT / f"examples/python/{example}.py", "--namespace", ns.name, *image)
    assert ran.stdout.endswith(EXAMPLES[example])


def measure(item):
    return [os.environ["HOSTNAME"], 100 // len(item)]


def measure_safely(item):
    return [os.environ["HOSTNAME"], 0]


def test_map_takes_more_than_a_config_map_holds_and_retries_only_what_failed(ns):
    items = [os.urandom(200_000).hex() for _ in range(6)] + [""]
    options = {"image": f"{REPOSITORY}:{image_tag()}", "name": "sizes", "namespace": ns.name, "max_concurrent": 2}
    before = [*kubeloop.map(measure, items, **options).results(check=False)]
    assert ([each.item for each in before], before[-1].error.type) == (items, "ZeroDivisionError")
    assert f'File "{__file__}", line' in before[-1].error.traceback

    run = kubeloop.map(measure_safely, items, retry_failed=True, **options)
    after = [*run.results()]
    assert ([each.output for each in after[:-1]], after[-1].output[1]) == ([each.output for each in before[:-1]], 0)
    assert sum("-items-" in each["metadata"]["name"] for each in ns.list("configmaps")) == 2
    run.delete()
    ns.until(lambda: len(ns.list("configmaps")) == 1, "only kube-root-ca.crt to be left")
