"""`run.outputs` as Jobs, in a pack and with --local: the same files give the same results."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from kubeloop.api.run import OutputFile
from kubeloop.errors import InputError
from kubeloop.formats.output_files import join_files, read_files
from tests.engine.driver import Driver

KUBELOOP = Path(sys.executable).with_name("kubeloop")
OUTPUTS = {
    "report": {"path": "made/it's here.json", "format": "json"},
    "failed": {"path": "failed-<% index %>.txt", "format": "lines", "optional": True},
}
REPORT = '"made/it\'s here.json"'
CASES = [
    (f"echo noise; echo '[1]' >{REPORT}; printf 'a\\r\\n\\nb' >failed-0.txt", {"report": [1], "failed": ["a", "b"]}),
    ("echo nothing", "its output report (made/it's here.json) cannot be read: the program did not write it"),
    (f"test ! -e {REPORT}; printf '\\357\\273\\2772' >{REPORT}", {"report": 2, "failed": None}),
    (f"echo '{{\"a\":' >{REPORT}", "its output report (made/it's here.json) cannot be read as json: line "),
    (f": >{REPORT}", "cannot be read as json"),
    (f"echo 1 >{REPORT}; mkdir failed-5.txt", "its output failed (failed-5.txt) cannot be read: it is a folder"),
    (f"echo 1 >{REPORT}; exit 3", "exit code 3"),
    (f"seq 30000 >failed-7.txt; echo 1 >{REPORT}", {"report": 1, "failed": [*map(str, range(1, 30001))]}),
    (f"[ $KUBELOOP_ATTEMPT = 2 ] || {{ echo 1 >{REPORT}; exit 9; }}", "the program did not write it"),
    (f"head -c 4194304 /dev/zero >failed-9.txt; echo 1 >{REPORT}", "brings its files to 4,194,306 bytes"),
    (f"(sleep 0.5; echo 2 >{REPORT}) & echo 1 >{REPORT}", {"report": 2, "failed": None}),
    (f"echo 1 >{REPORT}; ln -s /no/such/file failed-11.txt", "it is a link to a file that kubeloop cannot reach"),
]
STEP = {
    "name": "t",
    "forEach": {"items": [script for script, _ in CASES]},
    "parallel": True,
    "continueOnError": True,
    "retry": {"limit": 1, "delay": "1ms", "exitCodes": [9]},
    "run": {"command": ["sh", "-ec", "<% item %>"], "outputs": OUTPUTS},
}


def check(results):
    for (script, expected), result in zip(CASES, results, strict=True):
        assert expected in result["error"] if isinstance(expected, str) else result["output"] == expected, script


def test_as_jobs(container):
    def run(launch):
        own = replace(container, folder=container.folder / launch.job)
        own.run(launch)
        return own.observation

    check(Driver(STEP).finish(run).read("t", "results"))


def test_a_process_that_could_still_write_them_is_killed_with_a_warning(container):
    driver = Driver({"name": "t", "run": {"script": "echo 1 >r; sleep 600 &", "outputs": {"r": {"path": "r"}}}})
    container.run(driver.launches[0])
    assert "may be cut short" in driver.observe("t", container.observation).status["warnings"][0]


def test_in_a_pack(container):
    def run(launch):
        container.run(launch)
        return container.pack_observation(launch.job)

    check(Driver(STEP | {"itemsPerJob": 99}).finish(run).read("t", "results"))
    assert (container.folder / "failed-0.txt").exists(), "only a path that comes again is removed"


@pytest.fixture
def run_locally(tmp_path):
    def kubeloop(*words):
        env = os.environ | {"KUBELOOP_STATE_DIR": str(tmp_path / "state")}
        return subprocess.run([KUBELOOP, *words, "--local"], cwd=tmp_path, env=env, capture_output=True).stdout

    def run_locally(step):
        manifest = {"apiVersion": "kubeloop.dev/v1alpha1", "kind": "Workflow", "metadata": {"name": "flow"}}
        (tmp_path / "flow.yaml").write_text(json.dumps(manifest | {"spec": {"steps": [step]}}))
        kubeloop("run", "flow.yaml")
        return json.loads(kubeloop("results", "flow", "t", "-o", "json"))

    return run_locally


def test_with_local_items_take_turns_at_a_path(run_locally):
    check(run_locally(STEP))


def test_with_local_each_item_has_an_out_folder_of_its_own(run_locally):
    script = 'echo $LOOP_INDEX >/out/a; sleep 0.2; cp /out/a "${1#-o}"; echo /output ./out /x/out "$ALSO" >"$ALSO"'
    run = {"script": script, "args": ["-o/out/deep/b"], "env": [{"name": "ALSO", "value": "/out/c"}]}
    outputs = {"a": {"path": "/out/a"}, "b": {"path": "/out/deep/b"}, "c": {"path": "/out/c"}}
    results = run_locally(
        {"name": "t", "forEach": {"items": [0, 1]}, "parallel": True, "run": run | {"outputs": outputs}}
    )
    for index, result in enumerate(results):
        *others, path = result["output"]["c"].split()
        assert (result["output"]["a"], result["output"]["b"]) == (str(index), str(index))
        assert (others, Path(path).parent.exists()) == (["/output", "./out", "/x/out"], False)


def test_with_local_a_file_that_was_there_before_is_neither_taken_nor_removed(run_locally, tmp_path):
    (tmp_path / "old.txt").write_text("mine")
    result = run_locally({"name": "t", "run": {"script": ":", "outputs": {"old": {"path": "old.txt"}}}})
    assert ("did not write it" in result["error"], (tmp_path / "old.txt").read_text()) == (True, "mine")


@pytest.mark.parametrize("joined", [b"3\nab1\nc", b"1\nab1\nc", b"2\nab2\nc", b"2\nab1\ncd", b"2\nab", b""])
def test_a_file_that_changed_while_it_was_read_is_an_error(joined):
    outputs, paths = {name: OutputFile(path=name) for name in "xy"}, {"x": "x", "y": "y"}
    assert read_files(join_files([b"ab", b"c"]), outputs, paths) == {"x": "ab", "y": "c"}
    with pytest.raises(InputError, match="changed while it was read"):
        read_files(joined, outputs, paths)
