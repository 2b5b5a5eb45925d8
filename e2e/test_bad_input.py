"""A mistake is refused or reported with its location, and no run hangs without saying why."""

import pytest

from e2e.harness.programs import said
from e2e.harness.run import Run, condition
from e2e.harness.specs import loop, step, workflow

REFUSED_BY_THE_API = {
    "maxConcurrent must be >= 0": loop("t", 2, parallel=True, maxConcurrent=-1),
    "parallelItems is only valid on forEach loops": step("t", parallelItems=True),
}


def nested(inner):
    """Nests the step deeper than the CRD's schema checks, so that only the operator can refuse it."""
    return step("outer", steps=[step("middle", steps=[step("inner", steps=[inner])])])


# A name, a bad step, and what the message must mention.
INVALID = [
    ("syntax", step("t", when="1 +"), ["when"]),
    ("unknown-step", step("t", env={"X": "<% steps.absent.output %>"}), ["env", "absent"]),
    ("interpolated-script", nested(step("t", "echo <% index %>")), ["script", "env"]),
    ("lone-limit", nested(loop("t", 2, maxConcurrent=2)), ["maxConcurrent", "parallelItems"]),
    ("misspelt", nested(step("t", continueOnEror=True)), ["continueOnEror"]),
    ("cycle", step("t", steps=[step("egg", needs=["hen"]), step("hen", needs=["egg"])]), ["needs", "egg", "hen"]),
    ("unknown-need", step("t", needs=["absent"]), ["needs", "absent"]),
]


@pytest.mark.oldest
@pytest.mark.no_operator
@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("refusal", REFUSED_BY_THE_API)
def test_the_api_server_and_validate_give_the_same_refusal(ns, refusal, level):
    bad = REFUSED_BY_THE_API[refusal]
    manifest = workflow(bad if level == 1 else step("outer", steps=[bad]))

    applied = ns.apply(manifest, check=False)
    assert applied.returncode != 0
    assert refusal in applied.stderr
    validated = ns.validate(manifest)
    assert validated.returncode == 2
    assert refusal in said(validated)


def test_other_bad_specs_stall_before_any_job(ns):
    manifests = [ns.with_evidence(workflow(step("good"), bad, name=name)) for name, bad, _ in INVALID]
    ns.apply(*manifests)
    validated = ns.validate(*manifests)

    assert validated.returncode == 2
    for name, _, mentions in INVALID:
        status = Run(ns, name).await_condition("Stalled")
        assert (status["phase"], condition(status, "Stalled")["reason"]) == ("Pending", "InvalidSpec"), name
        assert not condition(status, "Reconciling")
        for text in ("steps[1]", *mentions):
            assert text in status["message"], name
            assert text in said(validated), name
    assert ns.list("jobs") == []


def test_an_expression_that_fails_at_run_time_is_quoted(ns, log):
    expression = "steps.first.output.absent"
    run = ns.submit(step("first", "echo '{}'", output="json"), step("second", env={"X": f"<% {expression} %>"}))

    status = run.ends("Failed")
    assert status["steps"]["second"]["phase"] == "Failed"
    assert expression in status["message"]
    assert log.started() == ["first"]


def test_status_says_why_a_pod_cannot_start(ns):
    obstacles = {
        "localhost/absent:1": {"image": "localhost/absent:1", "imagePullPolicy": "Never"},
        "absent-secret": {"envFrom": [{"secretRef": {"name": "absent-secret"}}]},
        "Insufficient cpu": {"resources": {"requests": {"cpu": 1000}}},
    }
    runs = {text: ns.submit(step("t", run=run), name=f"flow{n}") for n, (text, run) in enumerate(obstacles.items())}

    for text, run in runs.items():
        assert not condition(run.await_message(text), "Ready")


def test_status_names_a_quota_and_the_run_goes_on_without_it(ns, log):
    ns.call("POST", "resourcequotas", {"metadata": {"name": "none"}, "spec": {"hard": {"pods": "0"}}})
    ns.until(lambda: ns.call("GET", "resourcequotas/none")["status"].get("hard"), "the quota to take effect")
    run = ns.submit(step("t"))
    run.await_message("quota")
    ns.call("DELETE", "resourcequotas/none")

    run.ends("Succeeded")
    assert log.started() == ["t"]
