"""`run.outputs` works, and results are returned even from a pod with injected containers."""

import base64
import random

import pytest

from e2e.harness.admission import mutate
from e2e.harness.shells import image_that_copies
from e2e.harness.specs import IMAGE, loop

RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 1000,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
OUTPUTS = {
    "report": {"path": "/out/deep/<% index %>.json", "format": "json"},
    "failed": {"path": "/out/failed.txt", "format": "lines", "optional": True},
}
LARGE = base64.b64encode(random.Random(1).randbytes(30_000)).decode()


def copying(ns, folder, items):
    """A loop in which the image's own entrypoint writes each item to an output file."""
    run = {
        "image": image_that_copies(folder, ns.name),
        "files": {"item": "<% item %>"},
        "args": ["$(KUBELOOP_FILES)/item", OUTPUTS["report"]["path"]],
        "securityContext": RESTRICTED,
        "outputs": OUTPUTS,
    }
    return {"name": "t", "forEach": {"items": items}, "parallel": True, "continueOnError": True, "run": run}


def inject(ns, count):
    script = "trap 'exit 0' TERM; sleep 900 & wait"
    one = 'Object.spec.containers{{name: "agent-{}", image: "{}", command: ["sh", "-c", "{}"]}}'
    added = [one.format(number, IMAGE, script) for number in range(count)]
    mutate(ns, "pods", "/spec/containers/-", added, lambda pod: len(pod["spec"]["containers"]) == count + 1)


@pytest.mark.oldest
def test_an_own_entrypoint_with_no_shell_as_non_root_on_a_read_only_root(ns, tmp_path):
    run = ns.submit(copying(ns, tmp_path, ['{"n": 1}', f'"{LARGE}"', "{oops"]))
    run.ends("Succeeded")
    small, large, broken = run.results("t")
    assert (small["output"], large["output"]["report"]) == ({"report": {"n": 1}, "failed": None}, LARGE)
    assert "its output report (/out/deep/2.json) cannot be read as json" in broken["error"]


def test_an_own_entrypoint_is_told_to_write_under_out(ns):
    action = {"args": ["x"], "outputs": {"report": {"path": "<% '/app/report.json' %>"}}}
    assert (
        "write it under /out, which kubeloop mounts"
        in ns.submit({"name": "t", "run": action}).ends("Failed")["message"]
    )


def test_in_a_pack_no_item_sees_the_file_of_the_one_before(ns):
    script = """
        test ! -e /out/failed.txt
        echo "item $LOOP_INDEX is a log line"
        [ $LOOP_INDEX = 1 ] || echo bad$LOOP_INDEX >/out/failed.txt
        [ $LOOP_INDEX = 3 ] || echo $LOOP_INDEX >/out/deep/$LOOP_INDEX.json
    """
    action = {"script": script, "outputs": OUTPUTS, "securityContext": RESTRICTED}
    each = {"forEach": {"range": {"stop": 4}}, "parallel": True, "continueOnError": True, "run": action}
    run = ns.submit({"name": "packed", "itemsPerJob": 4, **each}, {"name": "single", "needs": [], **each})
    run.ends("Succeeded")
    for name in ("packed", "single"):
        assert run.outputs(name)[:3] == [{"report": n, "failed": None if n == 1 else [f"bad{n}"]} for n in range(3)]
        assert "(/out/deep/3.json) cannot be read: the program did not write it" in run.results(name)[3]["error"]
        assert run.command("logs", name, "--item", "2").stdout == "item 2 is a log line\n"


@pytest.mark.slow
def test_results_survive_four_injected_containers(ns, log, tmp_path):
    inject(ns, 4)
    script = "head -c 2100 /dev/urandom | base64 -w 0 | tee /evidence/$TAG"
    run = ns.submit(loop("s", 1, script, output="text"), copying(ns, tmp_path, [f'"{LARGE[:2800]}"']) | {"needs": []})
    run.ends("Succeeded")
    assert (run.outputs("s"), log.started()) == ([(log.folder / "s0").read_text()], ["s0"])
    assert (run.outputs("t")[0]["report"], len(ns.list("jobs"))) == (LARGE[:2800], 2)


@pytest.mark.slow
def test_the_largest_outputs_are_read_after_the_operator_was_away(ns, log):
    log.hold("t0", "p0")
    script = "head -c 3145728 /dev/urandom | base64 -w 0 | tee /evidence/$TAG"
    packed = loop("p", 1, script, output="text", parallel=True, itemsPerJob=2, needs=[])
    run = ns.submit(loop("t", 1, script, output="text"), packed)
    ns.await_started("t0", "p0")
    ns.operator.kill()
    log.release_all()
    ns.await_exited(2)
    ns.operator.start()

    run.ends("Succeeded")
    are_whole = [run.outputs(name) == [(log.folder / f"{name}0").read_text()] for name in "tp"]
    assert (are_whole, sorted(log.started())) == ([True, True], ["p0", "t0"])
