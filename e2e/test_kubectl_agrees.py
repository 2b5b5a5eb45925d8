"""The real kubectl reads each manifest case as the unit tests say that kubeloop does."""

import json

import pytest

from e2e.harness.programs import execute
from kubeloop.formats.manifests import read_manifests
from tests.formats.manifest_cases import BOTH_REFUSE, SAME


def read_by_kubectl(*files):
    options = [word for file in files for word in ("-f", file)]
    return execute("kubectl", "annotate", "--local", "-o", "json", *options, "read=yes", check=False)


def specs_in(text):
    decoder, specs = json.JSONDecoder(), []
    while text := text.lstrip():
        found, end = decoder.raw_decode(text)
        specs, text = [*specs, *(each.get("spec") for each in found.get("items", [found]))], text[end:]
    return specs


def test_both_read_the_same(tmp_path):
    files = [tmp_path / f"{number}.yaml" for number in range(len(SAME))]
    for file, case in zip(files, SAME.values(), strict=True):
        file.write_bytes(case.data)
    ours = [found.body["spec"] for file in files for found in read_manifests(file.read_bytes(), file.name)]
    assert specs_in(read_by_kubectl(*files).stdout) == ours


@pytest.mark.slow
def test_kubectl_refuses_the_same(tmp_path):
    def is_accepted(case):
        (tmp_path / "case.yaml").write_bytes(case.data)
        return read_by_kubectl(tmp_path / "case.yaml").returncode == 0

    assert [name for name, case in BOTH_REFUSE.items() if is_accepted(case)] == []
