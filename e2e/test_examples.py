"""Each published example gives the right outputs when applied with kubectl."""

import pytest
import yaml

from e2e.harness.programs import ROOT
from e2e.harness.run import Run
from e2e.harness.s3 import S3Server
from e2e.harness.storage import offer_volume

EXPECTED = yaml.safe_load((ROOT / "e2e/examples.yaml").read_text())


@pytest.mark.parametrize("example", EXPECTED)
def test_example(ns, example):
    expected = EXPECTED[example]
    file = ROOT / f"examples/{example}.yaml"
    if "workspace:" in file.read_text():
        offer_volume(ns)
    if "bucket" in expected:
        S3Server(ns.name, ns.log.folder).fill("notes", expected["bucket"])
    ns.kubectl("apply", "-f", file)
    if expected.get("scheduled"):
        ns.kubeloop("run", f"cronloop/{example}", "--name", example, "--detach")
    run = Run(ns, expected.get("name", example))
    if "answer" in expected:
        run.await_waits(1)
        run.command(*expected["answer"])

    status = run.ends("Succeeded")
    for name, value in expected.get("outputs", {}).items():
        assert status["outputs"][name] == value
    for name, text in expected.get("mentions", {}).items():
        assert text in str(status["outputs"][name])
    for loop, outputs in expected.get("items", {}).items():
        assert run.outputs(loop) == outputs
