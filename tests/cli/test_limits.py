"""Input that is built to be expensive is refused, within tight limits on memory and CPU time."""

import gzip
import resource
import subprocess
from pathlib import Path

import pytest

from tests.cli.conftest import KUBELOOP, step, write_workflow

GIB = 1 << 30


def alias_bomb():
    write_workflow(step("t"), params="BOMB")
    levels = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12))]
    text = Path("flow.yaml").read_text().replace('"BOMB"', f"{{{', '.join(levels)}}}")
    Path("flow.yaml").write_text(f"# YAML\n{text}")
    return []


def gzip_bomb():
    write_workflow(step("t", forEach={"items": "<% params.items %>"}))
    Path("items.txt.gz").write_bytes(gzip.compress(b"a" * (1 << 24), 1) * 256)
    return ["--param-file", "items=items.txt.gz"]


def huge_matrix():
    write_workflow(step("t", forEach={"matrix": {name: list(range(100)) for name in "abcdefgh"}}))
    return []


def costly_expression():
    doubled = "".join(f"[s{n} + s{n}].map(s{n + 1}, " for n in range(9))
    write_workflow(
        step("t", when=f"size([params.text].map(s0, {doubled}params.list.map(n, s9 + string(n)){')' * 10}) > 0")
    )
    return ["-p", f"text={'x' * 100_000}", "-p", f"list={list(range(100))}"]


def limit_resources():
    resource.setrlimit(resource.RLIMIT_AS, (2 * GIB, 2 * GIB))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize(
    ("prepare", "code", "message"),
    [
        (alias_bomb, 2, "aliases"),
        (gzip_bomb, 2, "64 MiB"),
        (huge_matrix, 2, "items are more than the limit of 1,000,000,000"),
        (costly_expression, 1, "do this work in a step"),
    ],
)
@pytest.mark.system  # macOS does not enforce RLIMIT_AS.
def test_costly_input_is_refused_within_resource_limits(prepare, code, message):
    command = [KUBELOOP, "run", "--local", "flow.yaml", *prepare()]
    done = subprocess.run(command, preexec_fn=limit_resources, capture_output=True, text=True)
    assert (done.returncode, message in done.stdout + done.stderr) == (code, True), done
