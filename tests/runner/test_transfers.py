"""Runs the table of transfers with a real rclone and a folder, as Jobs and in packs, under each shell."""

from dataclasses import replace

import pytest

from kubeloop.engine.facts import Settings
from kubeloop.local.transfers import with_data_folder
from tests.engine.driver import Driver
from tests.runner.storage_table import OBJECTS, bad_runs, check_good_steps, files_in, good_steps, write_files

PACKED = {"forEach": {"items": [0]}, "parallel": True, "itemsPerJob": 9}


@pytest.fixture
def root(tmp_path):
    write_files(tmp_path / "bucket", OBJECTS)
    return tmp_path / "bucket"


def finished(container, *steps, **spec):
    def program(launch):
        (folder := container.folder / launch.job / "data").mkdir(parents=True)
        own = replace(container, folder=folder.parent, working_folder=folder if launch.transfers else None)
        write_files(folder.parent / "files", {name: content.decode() for name, content in launch.files.items()})
        own.run(with_data_folder(launch, folder), KUBELOOP_FILES=folder.parent / "files")
        return own.pack_observation(launch.job) if launch.pack else own.observation

    return Driver(*steps, settings=Settings(needs_images=False), **spec).finish(program)


def test_files_arrive_whole(container, root):
    driver = finished(container, *good_steps(root, itemsPerJob=3), storage={"url": f"{root}/runs"})
    assert driver.phase == "Succeeded", driver.message

    def results(name):
        return {"output": driver.read(name)} if name == "gather" else driver.read(name, "results")

    check_good_steps(root, results, files_in(root))


@pytest.mark.parametrize("packing", [{}, PACKED], ids=["Job", "pack"])
def test_a_failure_names_its_url_and_its_cause(container, root, packing):
    runs = bad_runs(root)
    steps = [{"name": name, "needs": [], "run": run, **packing} for name, (run, _) in runs.items()]
    driver = finished(container, *steps, onFailure="finish")
    errors = {name: driver.read(name, "error").partition(": ")[2] for name in runs}
    assert errors == {name: error for name, (_, error) in runs.items()}
    assert files_in(root) == OBJECTS


def test_an_items_timeout_ends_its_upload(container, root, tmp_path):
    write_files(tmp_path, {"bin/rclone": "#!/bin/sh\nexec sleep 600\n"})
    (tmp_path / "bin/rclone").chmod(0o755)
    step = {"name": "t", "run": {"script": "touch a", "upload": {"a": f"{root}/a"}}, "timeout": "1s", **PACKED}
    driver = finished(replace(container, path=f"{tmp_path}/bin:{container.path}"), step)
    assert driver.read("t", "reason") == "Timeout"
