"""The chart's rights are enough for the operator and for people, and give no more than they should."""

import json
import os
from pathlib import Path

import pytest
import yaml

from e2e.harness.programs import said
from e2e.harness.release import release  # noqa: F401
from e2e.harness.run import Run
from e2e.harness.specs import ask, config_map, cron_workflow, loop, manifest, step, template, workflow
from e2e.harness.storage import offer_volume

# ruff: noqa: F811  (`release` is a fixture)
pytestmark = [pytest.mark.no_operator, pytest.mark.slow]


class Account:
    """A service account with one role in the test's namespace, and a kubeconfig of its own."""

    def __init__(self, ns, name, role):
        self.ns, self.user = ns, f"system:serviceaccount:{ns.name}:{name}"
        ns.kubectl("create", "serviceaccount", name)
        ns.kubectl("create", "rolebinding", name, f"--clusterrole={role}", f"--serviceaccount={ns.name}:{name}")
        config = yaml.safe_load(Path(os.environ["KUBECONFIG"]).read_text())
        config["users"][0]["user"] = {"token": ns.kubectl("create", "token", name).stdout.strip()}
        self.kubeconfig = ns.folder / f"{name}.conf"
        self.kubeconfig.write_text(json.dumps(config))

    def kubectl(self, *arguments, body=None):
        return self.ns.kubectl("--kubeconfig", self.kubeconfig, *arguments, stdin=json.dumps(body), check=False)


def may(ns, user, verb, resource):
    resource, _, part = resource.partition("/")
    return (
        ns.kubectl("auth", "can-i", verb, resource, f"--subresource={part}", "--as", user, check=False).returncode == 0
    )


def test_the_operator_has_the_rights_for_all_that_it_does_and_no_more(ns, log, release):
    release.install(lease={"seconds": 8})  # Jobs and pages are deleted after two lease durations.
    offer_volume(ns)
    ns.apply(config_map("list", {"items.json": "[1]"}), template("large", step("large", "seq 20000", output="text")))
    log.hold("stopped")
    run = ns.submit(
        loop("t", {"configMap": {"name": "list", "key": "items.json"}}, run={"files": {"item": "<% item %>"}}),
        step("called", call={"template": "large"}),
        step("stopped", timeout="3s", continueOnError=True),
        workspace={"size": "1Gi"},
        keepJobs={"succeeded": 0},
    )

    run.ends("Succeeded")
    assert run.results("called")["phase"] == "Succeeded"
    assert run.results("stopped")["phase"] == "Failed"
    operator = f"system:serviceaccount:{ns.name}:{release.name}"
    for verb, resource in [("get", "secrets"), ("list", "secrets"), ("patch", "cronworkflows"), ("create", "answers")]:
        assert not may(ns, operator, verb, resource)
    ns.until(lambda: len(ns.list("jobs")) == 1, "the Jobs that succeeded to be deleted")
    pause = workflow({"name": "pause", "wait": {"duration": "1h"}}, lock={"name": "db"})
    ns.apply(cron_workflow("@every 1s", pause, concurrencyPolicy="Replace", keep={"failed": 0}))
    replaced = ns.until(lambda: ns.call("GET", "cronworkflows/timed")["status"].get("lastResult"), "a replacement")
    ns.until(lambda: replaced["workflow"] not in [each["metadata"]["name"] for each in ns.list("workflows")], "`keep`")
    assert "Succeeded" in [event["reason"] for event in ns.list("events", fieldSelector="involvedObject.kind=Workflow")]
    release.assert_never_refused()


def test_who_may_answer_view_and_edit(ns, log, release):
    release.install()
    approver = Account(ns, "approver", f"{release.name}-answer")
    # Data this large is kept in a page, which the approver may not read.
    run = ns.submit(step("ship", wait=ask("approval", data={"diff": os.urandom(20_000).hex()})))
    wait_id = run.await_waits(1)["ship"]["id"]

    def answer(by, *options):
        body = manifest("Answer", "mine", {"workflow": run.name, "id": wait_id} | ({} if by is None else {"by": by}))
        return approver.kubectl("create", "-f", "-", *options, body=body)

    ns.until(lambda: answer("someone-else", "--dry-run=server").returncode, "the policy to take effect")
    assert f"spec.by must be empty or your own name, {approver.user}" in said(answer("someone-else"))
    for by in (None, "", approver.user):
        assert answer(by, "--dry-run=server").returncode == 0

    for done in (
        approver.kubectl("create", "-f", "-", body=workflow(step("mine"), name="mine")),
        approver.kubectl("patch", "workflow", run.name, "--type=merge", "-p", '{"spec": {"suspend": true}}'),
        approver.kubectl("annotate", "workflow", run.name, "kubeloop.dev/restart=1"),
        approver.kubectl("delete", "workflow", run.name),
        approver.kubectl("get", "configmaps"),
        run.command("restart", "--kubeconfig", approver.kubeconfig, check=False),
    ):
        assert done.returncode != 0
        assert "forbidden" in said(done).lower()
    assert log.started() == []

    run.command("approve", "--kubeconfig", approver.kubeconfig)
    (closed,) = run.ends("Succeeded")["interruptions"]
    assert (closed["status"], closed["by"]) == ("approved", approver.user)

    viewer, editor, admin = (Account(ns, role, role) for role in ("view", "edit", "admin"))
    ns.until(lambda: may(ns, admin.user, "create", "workflows"), "the roles to be aggregated")
    assert [may(ns, who.user, "create", "workflows") for who in (viewer, editor)] == [False, True]
    assert [may(ns, who.user, "create", "cronworkflows") for who in (viewer, editor)] == [False, True]
    assert not may(ns, viewer.user, "create", "answers")
    assert not any(may(ns, admin.user, "patch", f"{kind}/status") for kind in ("workflows", "cronworkflows", "answers"))
    for verb in ("status", "results", "logs"):
        run.command(verb, "--kubeconfig", viewer.kubeconfig)
    run.command("restart", "--kubeconfig", editor.kubeconfig)
    run.until(lambda status: status["run"] == 2, "the editor's restart")
    release.assert_never_refused()


def test_the_operator_leaves_spec_and_metadata_as_they_were_applied(ns, log, release):
    release.install()
    log.hold("client", "server")
    ways = {"client": (), "server": ("--server-side",)}
    flows = {way: ns.with_evidence(workflow(loop("t", [{"n": 1}], tag=way), name=way)) for way in ways}
    applied = {}
    for way, options in ways.items():
        done = ns.kubectl("apply", *options, "-f", "-", "-o", "json", stdin=json.dumps(flows[way]))
        applied[way] = json.loads(done.stdout)

    def assert_untouched():
        for way, options in ways.items():
            diff = ns.kubectl("diff", *options, "-f", "-", stdin=json.dumps(flows[way]), check=False)
            assert (diff.returncode, said(diff)) == (0, "")
            found = Run(ns, way).get()
            ours = [entry for entry in found["metadata"].pop("managedFields") if entry["manager"] == "kubeloop"]
            assert [entry.get("subresource") for entry in ours] == ["status"]
            assert found["metadata"] | {"resourceVersion": ""} == applied[way]["metadata"] | {"resourceVersion": ""}
            assert found["spec"] == flows[way]["spec"]

    # kubectl reads the object twice, and a status write in between would show as a difference.
    ns.await_started(*ways)
    for way in ways:
        Run(ns, way).until(lambda status: status["steps"]["t"]["phase"] == "Running", "its item to run")
    ns.assert_only_started(*ways)
    assert_untouched()
    log.release_all()
    for way in ways:
        Run(ns, way).await_condition("Ready")
    assert_untouched()
