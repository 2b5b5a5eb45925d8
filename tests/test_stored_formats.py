"""State that an earlier release stored in mid-run still resumes. tests/fixtures/write.py wrote the fixtures."""

import asyncio
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import get_args

import msgspec
import pytest

from kubeloop.api.constants import API_VERSION
from kubeloop.client.reader import RunReader
from kubeloop.engine.state.model import FORMAT, LiveState, Record, State, copy_of
from kubeloop.engine.times import read_time
from kubeloop.local.folder import Folder
from kubeloop.reconcile.lock_table import LockTable
from kubeloop.schedule.state import CronState, Stretch, decode_cron_state
from kubeloop.schedule.successes import has_succeeded
from tests.engine.driver import Driver
from tests.engine.nodes.test_workers import ended
from tests.engine.specs import job
from tests.engine.test_storage import listed
from tests.fixtures import flow, in_flight
from tests.simulation.world import World

FIXTURES = Path(__file__).parent / "fixtures"
FLOW = FIXTURES / "format-1" / "flow.yaml"
# A digest of each format's fields. An older release would drop or misread a new field, so any change needs a new format
# number.
DIGESTS = {2: "ddf4a9f6d81f"}
ANSWER = {
    "apiVersion": API_VERSION,
    "kind": "Answer",
    "metadata": {"name": "open"},
    "spec": {"workflow": "flow", "key": "gate", "data": "yes"},
}
OUTPUTS = {
    "each": flow.ROWS,
    "group": {"first": "first", "second": "second"},
    "flaky": "flaky2",
    "part": {"build": "build", "check": "check"},
    "gate": "gate",
}
NEWER_KINDS = {"format-1": ["lock"], "format-2": []}  # The kinds of node state that each format lacks.
NOT_BEGUN = {"each8", "each9", "each10", "each11", "sweep", "gate"}


def kinds_in(value):
    """The tags of all the node states in a decoded state."""
    if isinstance(value, dict):
        return {value.get("is")}.union(*map(kinds_in, value.values()))
    return set()


def assert_is_in_mid_run(reader, without=()):
    kinds = {kind.__struct_config__.tag for kind in get_args(LiveState)}
    assert kinds - kinds_in(msgspec.to_builtins(reader.state)) == set(without)
    loop = reader.step("each").loop
    assert loop.succeeded.count == 6
    assert loop.records.segments[0].page.startswith("@")
    assert loop.items.chunks[0].startswith("@")
    assert [question.key for question in reader.questions()] == ["gate"]


async def assert_has_all_results(reader):
    assert await reader.outputs() == OUTPUTS
    results = [(each["item"], each["output"]) async for each in reader.results(reader.step("each"))]
    assert results == [(row, row) for row in flow.ROWS]


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def fixture(request):
    return FIXTURES / f"format-{request.param}"


def digest_of_format():
    """A hash of the stored keys, types, defaults and tags. Class names are not stored, so they become numbers."""
    roots, structs = msgspec.json.schema_components([State, Record, CronState, LockTable], ref_template="{name}")
    names = []

    def without_names(part):
        if isinstance(part, list):
            return [without_names(each) for each in part]
        if not isinstance(part, dict):
            return part
        if "$ref" in part and part["$ref"] not in names:
            names.append(part["$ref"])
        numbered = {"$ref": names.index(part["$ref"])} if "$ref" in part else {}
        kept = sorted(key for key in part if key not in ("title", "description", "discriminator"))
        return {key: without_names(part[key]) for key in kept} | numbered

    without_names(list(roots))
    described = [without_names(structs[name]) for name in names]  # `names` grows during this loop.
    assert len(described) == len(structs)
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:12]


def test_the_format_has_not_changed_under_its_number():
    assert digest_of_format() == DIGESTS[FORMAT]


def test_a_finished_workflow_of_format_1_is_not_rewritten():
    """After a rollback, the release that wrote the state must still be able to read it."""
    run = Driver(job("a")).finish()
    run.state.uid = run.state.run.uid = ""
    before = copy_of(run.state)
    assert run.settle().state == before


@pytest.mark.parametrize("number", range(2, FORMAT + 1))
def test_a_stored_worker_listing_and_artifacts_go_on(number):
    driver, jobs = in_flight.load(FIXTURES / f"format-{number}" / "in-flight.json")
    driver.jobs = {jobs["squares[0-3]"]: ended(0, 1, 2, 3), jobs["objects"]: listed("b")}
    driver.crash().finish()
    assert (driver.phase, driver.ran) == ("Succeeded", ["objects[0]", "objects[1]"])
    assert driver.read("squares") == [0, 1, 2, 3]
    assert [result["item"]["path"] for result in driver.read("objects", "results")] == ["a", "b"]
    assert driver.launch("objects[0]").transfers.downloads[0].url.startswith("s3://runs/default/flow/")


def test_a_stored_workflow_resumes(fixture):
    world = World()
    ran = flow.play_in(world)
    flow.load(world, fixture / "cluster.json.gz")

    async def resume():
        assert world.status["state"].startswith(f"{fixture.name[-1]}:")
        assert_is_in_mid_run(await world.reader(), without=NEWER_KINDS[fixture.name])
        world.keep_operators()
        world.server.create("answers", ANSWER)
        await world.until(lambda: world.has_ended)
        assert (world.status["phase"], world.status["run"]) == ("Succeeded", 1)
        await assert_has_all_results(await world.reader())

    world.run(resume())
    assert sorted(ran) == sorted(NOT_BEGUN)


@pytest.mark.parametrize("number", range(2, FORMAT + 1))
def test_a_stored_schedule_goes_on(number):
    world = World()
    flow.play_in(world)
    flow.load(world, FIXTURES / f"format-{number}/cluster.json.gz")

    def state():
        return decode_cron_state(world.server.get("cronworkflows", "timed")["status"]["state"])

    async def resume():
        stored = state()
        assert stored.succeeded and stored.active and stored.queue
        world.keep_operators()
        await world.until(lambda: has_succeeded(state(), stored.queue[-1]))
        assert state().succeeded[0] == Stretch(stored.succeeded[0].first, stored.queue[-1])

    world.run(resume())


@pytest.fixture
def folder(tmp_path, fixture):
    shutil.copytree(fixture / "local", tmp_path / "state")
    workflow = tmp_path / "state/default/flow/workflow.json"
    workflow.write_text(workflow.read_text().replace(flow.WORKSPACE, str(tmp_path.resolve())))
    (tmp_path / "go").touch()
    (tmp_path / "answer.json").write_text(json.dumps(ANSWER))
    return Folder(tmp_path / "state" / "default" / "flow")


def kubeloop(tmp_path, *words):
    """Runs a command with its clock set to a minute after the fixture was written, as the fixture holds a deadline."""
    created = Folder(tmp_path / "state" / "default" / "flow").read()["metadata"]["creationTimestamp"]
    clock = f"import time; time.time = lambda now=time.time: now() - {time.time() - read_time(created) - 60}"
    return subprocess.run(
        [sys.executable, "-c", f"{clock}; from kubeloop.cli.main import main; main()", *words, "--local"],
        cwd=tmp_path,
        env=os.environ | {"KUBELOOP_STATE_DIR": str(tmp_path / "state")},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=30,
        check=False,
    )


def reader_of(folder):
    async def read_page(name):
        return folder.read_page(name)

    return asyncio.run(RunReader.of(folder.read(), read_page))


def test_stored_local_state_resumes(tmp_path, folder, fixture):
    assert_is_in_mid_run(reader_of(folder), without=["pack", *NEWER_KINDS[fixture.name]])
    done = kubeloop(tmp_path, "run", fixture / "flow.yaml", "answer.json")
    assert done.returncode == 0, done.stdout + done.stderr
    assert sorted((tmp_path / "ran").read_text().split()) == sorted(NOT_BEGUN | flow.IN_FLIGHT | {"each7"})
    assert folder.read()["status"]["run"] == 1
    asyncio.run(assert_has_all_results(reader_of(folder)))


@pytest.mark.parametrize(
    "words",
    [("run", FLOW), ("run", FLOW, "--restart"), ("cancel", "flow")],
    ids=["run", "restart", "cancel"],
)
def test_local_state_of_a_newer_format_is_left_untouched(tmp_path, folder, words):
    def contents():
        return {path: path.read_bytes() for path in folder.path.rglob("*") if path.is_file() and path.suffix != ".lock"}

    status = json.loads(folder.status.read_text())
    folder.status.write_text(json.dumps(status | {"state": f"{FORMAT + 1}:anything"}))
    with folder.journal.open("a") as journal:
        print(json.dumps({"job": "new", "run": 1, "address": "1.0/new", "path": "new", "novelty": 1}), file=journal)
    before = contents()
    done = kubeloop(tmp_path, *words)
    printed = " ".join((done.stdout + done.stderr).split())
    assert done.returncode != 0
    assert f"format {FORMAT + 1}" in printed
    assert "upgrade kubeloop" in printed
    assert "Traceback" not in printed
    assert contents() == before
    assert not (tmp_path / "ran").exists()
