"""Tests the Launch that a `run` gives, and the step's outcome for each thing that can happen to its Job."""

import pytest

from kubeloop.engine.facts import Observation, Settings, Stage
from tests.engine.driver import Driver, exited, printed
from tests.engine.specs import call, each, job


def test_variables():
    driver = Driver(job("a", **each([{"b": 1, "a": "é"}])), job("w", while_="index < 1"), job("plain")).finish()
    common = {"KUBELOOP_WORKFLOW": "flow", "KUBELOOP_ATTEMPT": "1"}
    for path, own in {
        "a[0]": {"KUBELOOP_STEP": "a", "LOOP_INDEX": "0", "LOOP_ITEM": '{"a":"é","b":1}'},
        "w[0]": {"KUBELOOP_STEP": "w", "LOOP_INDEX": "0", "LOOP_ITEM": ""},
        "plain": {"KUBELOOP_STEP": "plain"},
    }.items():
        assert driver.env(path) == common | own | {"KUBELOOP_KEY": driver.keys(path)[0]}


@pytest.mark.parametrize("item", ["x" * (64 * 1024 + 1), "a\0b"], ids=["large", "NUL"])
def test_an_item_that_fits_no_variable_arrives_in_a_file(item):
    launch = Driver(job("a", **each([item]))).launch("a[0]")
    assert ("LOOP_ITEM" in launch.variables, launch.files[launch.item_file]) == (False, item.encode())


def test_container_fields_are_rendered_and_only_data_is_escaped():
    written = {
        "script": None,
        "image": "app:<% 1 %>",
        "command": ["echo", "$(HOME) $$ <% params.p %>"],
        "args": ["<% [1] %>"],
        "env": [{"name": "S", "valueFrom": {"secretKeyRef": {"name": "s<% 1 %>", "key": "k"}}}],
        "resources": {"limits": {"cpu": "<% 2 %>"}},
        "files": {"f.json": {"k": "<% params.p %>"}},
    }
    launch = Driver(job("a", run=written), params={"p": "$(X)"}).launch("a")
    assert launch.files == {"f.json": b'{"k":"$(X)"}'}
    assert launch.container == {
        "image": "app:1",
        "command": ["echo", "$(HOME) $$ $$(X)"],
        "args": ["[1]"],
        "env": [{"name": "S", "valueFrom": {"secretKeyRef": {"name": "s1", "key": "k"}}}],
        "resources": {"limits": {"cpu": 2}},
    }


def test_image_and_pod_are_layered_and_each_layer_reads_its_own_params():
    own = {"labels": {"step": "<% 1 %>"}, "hostname": None, "initContainers": [{"name": "i", "args": ["<% '$' %>"]}]}
    template = {
        "parameters": {"p": {}},
        "image": "inner:<% params.p %>",
        "pod": {"labels": {"template": "<% params.p %>", "step": "hidden"}},
        "steps": [job("a", run={"pod": own})],
    }
    pod = {"labels": {"workflow": "<% params.p %>"}, "initContainers": [{"name": "i", "image": "side"}]}
    launch = Driver(call("c", "t", {"p": "in"}), templates={"t": template}, pod=pod, params={"p": "out"}).launch("c.a")
    assert launch.container["image"] == "inner:in"
    assert launch.pod == {
        "labels": {"workflow": "out", "template": "in", "step": "1"},
        "initContainers": [{"name": "i", "image": "side", "args": ["$$"]}],
    }


@pytest.mark.parametrize(
    ("written", "value", "reason", "words"),
    [
        ({"args": ["<% params.p %>"]}, "a\0", "InvalidInput", "args[0] holds a NUL character"),
        ({"args": ["<% params.p %>"]}, "$" * (127 * 1024 + 1), "LimitExceeded", "takes 130,049 bytes"),
        ({"files": dict.fromkeys("abcde", "<% params.p %>")}, "x" * 900_000, "LimitExceeded", "limit is 4 MiB"),
        ({"pod": {"labels": "<% params.p %>"}}, [], "InvalidInput", "pod.labels must be a map"),
        ({"pod": {"volumes": "<% params.p %>"}}, [1], "InvalidInput", "pod.volumes must be a list of maps"),
    ],
    ids=["NUL", "argument", "files", "labels", "volumes"],
)
def test_what_no_pod_could_take_fails_the_step(written, value, reason, words):
    driver = Driver(job("a", run=written), params={"p": value})
    assert (driver.phases, driver.ran, words in driver.message) == ({"a": f"Failed/{reason}"}, [], True)


def test_an_image_is_required_only_where_images_are_used():
    assert "spec.steps[0].run: has no image" in Driver(job("a"), image=None).message
    assert Driver(job("a"), image=None, settings=Settings(needs_images=False)).running == ["a"]
    chosen_later = Driver(call("c", "<% 't' %>"), templates={"t": {"steps": [job("a")]}}, image=None)
    assert chosen_later.message.startswith("c.a: has no image")


def test_job_names_are_short_valid_and_distinct():
    names = [
        launch.job
        for uid in ("one", "two")
        for launch in Driver(job("_Long_" + "x" * 100, **each(2), parallel=True), uid=uid).launches
    ]
    assert len(set(names)) == 4
    assert all(len(name) <= 57 and name == name.lower() and "_" not in name for name in names)


@pytest.mark.parametrize(
    ("kind", "stdout", "expected"),
    [("text", b"a\n\n", "a\n"), ("lines", b"a\n\nb", ["a", "b"]), ("json", b'{"a": 1}', {"a": 1}), (None, None, None)],
)
def test_output(kind, stdout, expected):
    assert Driver(job("a", run={"output": kind})).observe("a", printed(stdout)).read("a") == expected


@pytest.mark.parametrize(
    ("observation", "reason", "message"),
    [
        (exited(2, last_lines="\x1b[31mno\x07"), "ExitCode", "a: exit code 2: no\\x07"),
        (exited(137, reason="OOMKilled", message="out of memory"), "OOMKilled", "a: out of memory"),
        (printed(b"{"), "InvalidOutput", "a: its stdout cannot be read as json"),
        (Observation(Stage.INVALID, "bad volume"), "CannotStart", "a: bad volume"),
        (Observation(Stage.PENDING, "no shell", start_timeout=0), "CannotStart", "a: no shell"),
    ],
)
def test_failures(observation, reason, message):
    driver = Driver(job("a")).observe("a", observation)
    assert (driver.phases, driver.message[: len(message)]) == ({"a": f"Failed/{reason}"}, message)


def test_a_blocked_pod_says_why_and_fails_after_an_unbroken_grace_period():
    blocked = Observation(Stage.PENDING, "no such image", start_timeout=60)
    driver = Driver(job("a")).observe("a", blocked).sleep(59)
    assert (driver.phase, driver.message) == ("Running", "a: no such image")
    assert driver.observe("a", Observation(Stage.PENDING)).observe("a", blocked).sleep(59).phase == "Running"
    assert driver.sleep(1).message == "a: no such image (gave up after 1m)"


def test_a_refused_job_keeps_its_slot_and_says_why():
    driver = Driver(job("a", **each(2), parallel=True), maxJobs=1, suspend=True)
    driver.new_job = Observation(Stage.REFUSED, "waiting for quota")
    assert (driver.edit(suspend=False).ran, driver.message.startswith("a[0]: waiting for quota")) == (["a[0]"], True)
    assert driver.annotate("cancel").phase == "Cancelled"


def test_a_job_that_vanishes_from_the_cache_is_looked_for_and_not_started_again():
    driver = Driver(job("a"))
    driver.jobs.clear()
    assert (driver.settle().actions.unaccounted, driver.ran) == ([driver.job_at("a")], ["a"])


def test_max_jobs_has_a_default_and_a_ceiling():
    settings, loop = Settings(default_max_jobs=2, max_jobs_ceiling=3), job("a", **each(9), parallel=True)
    driver = Driver(loop, settings=settings)
    assert len(driver.running) == 2
    assert len(driver.edit(maxJobs=10**30).running) == 3
    assert driver.status["warnings"] == ["maxJobs is held to this operator's ceiling of 3"]
