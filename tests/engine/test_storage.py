"""What the engine asks of object storage, and what it makes of the Jobs that list it."""

import gzip
import json

import pytest

from kubeloop.engine.facts import Observation, Stage
from kubeloop.errors import InvalidSpec
from kubeloop.expressions import sandbox
from kubeloop.formats.output_files import join_files
from kubeloop.programs.transfers import download_calls
from kubeloop.spec.validation import check_workflow
from tests.engine.driver import Driver, exited, printed

STORAGE = {"url": "s3://runs", "envFrom": [{"secretRef": {"name": "s3"}}]}
RUN = {"script": "true"}


def listed(*paths, more=False):
    lines = [json.dumps({"Path": path, "Size": 1, "ModTime": "2027-01-01T00:00:00.123456789Z"}) for path in paths]
    return printed(join_files([gzip.compress("".join(f"{line}\n" for line in lines + ["more"] * more).encode())]))


def objects(url="s3://b/raw/*", **run):
    return {"name": "t", "forEach": {"objects": url}, "parallel": True, "run": RUN | run}


def test_a_listing_is_frozen_through_restarts_and_resumes():
    driver = Driver(objects(), onFailure="finish")
    assert driver.message == "t: reading s3://b/raw/*"
    driver.observe("t", listed("b", "a", more=True)).crash()
    assert json.loads(driver.launch("t").transfers.listing.after)["Path"] == "a"
    driver.observe("t", Observation(Stage.LOST, "its pod was deleted")).observe("t", listed("a", "c")).crash()
    driver.end("t[0]", "t[1]").end("t[2]", code=1).annotate("retry").finish()
    assert [launch.path for launch in driver.launches] == ["t", "t", "t", "t[0]", "t[1]", "t[2]", "t[2]"]
    item = {"url": "s3://b/raw/c", "path": "c", "name": "c", "size": 1, "modified": "2027-01-01T00:00:00Z"}
    assert driver.read("t", "results")[2]["item"] == item


def test_a_cancel_waits_for_the_listing_to_stop():
    driver = Driver(objects())
    driver.stops_at_once = False
    assert (driver.annotate("cancel").phase, driver.actions.stops) == ("Running", [driver.launches[0].job])
    assert driver.observe("t", Observation(Stage.LOST, "stopped")).phase == "Cancelled"


def test_a_listing_takes_only_the_steps_credentials():
    volumes = [{"name": "key", "secret": {"secretName": "k"}}, {"name": "disk", "emptyDir": {}}]
    step = objects(
        env=[{"name": "KEY", "value": "/key"}, {"name": "OWN", "value": "<% item.name %>"}],
        volumeMounts=[{"name": "key", "mountPath": "/key"}, {"name": "disk", "mountPath": "/disk"}],
        resources={"limits": {"nvidia.com/gpu": 1}},
        pod={"serviceAccountName": "reader", "hostname": "<% item.name %>", "volumes": volumes},
    )
    launch = Driver(step, storage=STORAGE).launches[0]
    assert launch.pod == {"serviceAccountName": "reader", "volumes": volumes[:1]}
    assert (launch.container["env"], launch.container["envFrom"]) == (step["run"]["env"][:1], STORAGE["envFrom"])
    assert launch.container["volumeMounts"] == step["run"]["volumeMounts"][:1]
    assert "nvidia.com/gpu" not in launch.container["resources"]["limits"]


def test_a_step_without_transfers_gets_no_credentials():
    launch = Driver({"name": "t", "run": RUN}, storage=STORAGE).launches[0]
    assert (launch.transfers, launch.container) == (None, {"image": "busybox"})


def test_only_the_successful_attempt_shows_through():
    make = {"name": "make", "run": RUN | {"artifacts": ["a"]}, "retry": {"limit": 1, "delay": "0s"}}
    use = {"name": "use", "run": RUN | {"download": {"in/": "<% steps.make.artifacts %>"}}}
    driver = Driver(make, use, storage=STORAGE).end("make", code=1).sleep(1)
    driver.observe("make", Observation(Stage.LOST, "its pod was deleted")).observe("make", exited())
    *attempts, user = driver.launches
    folders = [each.transfers.artifact_stem + each.variables["KUBELOOP_ATTEMPT"] + "/" for each in attempts]
    assert (len(set(folders)), [each.url for each in user.transfers.downloads]) == (3, folders[-1:])
    assert folders[0].startswith("s3://runs/default/flow/1-")


def test_the_artifacts_of_nested_steps_are_gathered_without_the_failed_items():
    make = {"name": "make", "run": RUN | {"artifacts": ["a"]}}
    each = {"name": "each", "forEach": {"range": {"stop": 7}}, "tolerate": 1, "steps": [make]}
    use = {"name": "use", "run": RUN | {"download": {"in/": "<% steps.each.artifacts %>"}}}
    driver = Driver(each, use, storage=STORAGE).finish(lambda launch: exited(int(launch.index == 3)))
    (download,) = (launch := driver.launches[-1]).transfers.downloads
    assert download.url.endswith("/each.make/")
    assert launch.files[download.members_file].decode().split()[1::2] == [f"in/{n}/make" for n in (0, 1, 2, 4, 5, 6)]


@pytest.mark.parametrize(
    ("url", "call"),
    [
        ("gs://b/k/f", "download_file gs://b/k/f :gcs:b k/f in/f"),
        ("az://c/k/", "download_folder az://c/k/ :azureblob:c/k/ in"),
        ("https://u:p@example.com/f?s=1", "download_web https://example.com/f 'https://u:p@example.com/f?s=1' in/f"),
    ],
)
def test_each_scheme(url, call):
    launch = Driver({"name": "t", "run": RUN | {"download": {"in/": url}}}).launches[0]
    assert download_calls(launch.transfers).split("\n")[-1] == call


@pytest.mark.parametrize(
    ("value", "error"),
    [
        ("photos/a", "photos/a is a plain path, which only --local takes"),
        ("s3://b/a/..", "ends in no name for a file"),
        ({"..": "s3://b/a"}, "must be a path inside the step's data folder"),
        ("s3://b,endpoint=x/a", "must name one bucket"),
        (None, "the URL for download[in/] is null"),
        (7, "must be a URL"),
        ([f"s3://b/{n}" for n in range(101)], "it has 101 downloads"),
    ],
)
def test_a_bad_url_from_an_expression(value, error):
    driver = Driver({"name": "t", "run": RUN | {"download": {"in/": "<% params.all[0] %>"}}}, params={"all": [value]})
    assert (error in driver.message, driver.launches) == (True, []), driver.message


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"run": RUN | {"download": {"../a": "s3://b/a"}}}, "inside the step's data folder"),
        ({"run": RUN | {"download": {"<% item %>": "s3://b/a"}}}, "takes no expression"),
        ({"run": RUN | {"download": {"s3://b/a": "a"}}}, "the URL goes on the right"),
        ({"run": RUN | {"upload": {"*.png": "s3://b/"}}}, "takes no wildcard"),
        ({"run": RUN | {"download": {"a": "s3:/b/a"}}}, "must start with s3://"),
        ({"run": RUN | {"upload": {"a": "https://example.com/<% item %>"}}}, "can only be downloaded"),
        ({"run": RUN | {"artifacts": ["a"]}}, "set the Workflow's storage.url"),
        ({"run": RUN | {"worker": True, "upload": {"a": "s3://b/a"}}}, "cannot be used with `worker`"),
        ({"run": RUN | {"worker": True, "download": {"a": "<% item %>"}}}, "differs from item to item"),
        ({"run": {"upload": {"a": "s3://b/a"}, "lifecycle": {}}}, "needs `script` or `command`"),
        ({"forEach": {"objects": "s3://*/a"}}, "must name one bucket"),
        ({"forEach": {"objects": "s3://b/[a"}}, "is not a pattern"),
        ({"forEach": {"objects": "s3://b/", "skipUpToDate": "s3://b/out/"}}, "the URL of each item's result"),
        ({"forEach": {"items": [1], "skipUpToDate": "s3://b/<% item %>"}}, "only valid with `objects`"),
        ({"forEach": {"file": {"url": "s3://b/list"}}}, "names no format"),
    ],
)
def test_a_bad_spec(fields, error):
    with pytest.raises(InvalidSpec) as raised:
        check_workflow({"steps": [{"name": "t", "forEach": {"items": [1]}, "run": RUN} | fields]}, sandbox)
    assert error in str(raised.value)


def test_one_url_for_all_items_gets_a_warning():
    step = objects(upload={"a": "s3://b/a", "b": "s3://b/", "c/": "s3://b/"})
    assert [str(warning).split(": ")[:2] for warning in check_workflow({"steps": [step]}, sandbox).warnings] == [
        [f"spec.steps[0].run.upload.{path}", "every item uploads to this one URL"] for path in "ab"
    ]


def test_skip_up_to_date_must_name_the_last_upload():
    uploads = {"a.jpg": "s3://b/thumbs/<% item.path %>", "z.json": "s3://b/meta/<% item.path %>"}

    def check(path):
        source = {"objects": "s3://b/in/", "skipUpToDate": uploads[path]}
        return check_workflow({"steps": [objects(upload=uploads) | {"forEach": source}]}, sandbox)

    assert check("z.json").warnings == []
    with pytest.raises(InvalidSpec, match=r"would hide a failed upload of z\.json"):
        check("a.jpg")
