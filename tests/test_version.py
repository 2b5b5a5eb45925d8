"""The version is written in pyproject.toml, and the copies that `make generate` makes have not drifted."""

import re
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_the_chart_has_the_version_of_the_package():
    chart = yaml.safe_load((ROOT / "charts/kubeloop/Chart.yaml").read_text())
    assert (chart["version"], chart["appVersion"]) == (VERSION, VERSION), "run `make generate`"


def test_the_one_file_install_has_the_version_of_the_package():
    manifest = (ROOT / "deploy/kubeloop.yaml").read_text()
    assert re.findall(r'image: "localhost/kubeloop:(.*)"', manifest) == [VERSION], "run `make generate`"
    assert set(re.findall(r"app.kubernetes.io/version: (.*)", manifest)) == {VERSION}, "run `make generate`"
