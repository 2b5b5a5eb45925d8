"""Values arrive byte for byte, through the kubelet's expansions and size limits."""

import json

from e2e.harness.specs import loop, step, tags

AWKWARD = (
    "'single' \"double\" back\\slash \\n\n\n\t$$ $$$ $(HOME) $$(HOME) ${HOME} `id` <% 1 + 1 %> %s é 日本 שלום 🙂\n"
)
LARGE_INTEGERS = [2**53 + 1, 2**63 - 1, -(2**63) + 1]
NO_SHELL = {"image": "localhost/no-shell:1", "command": ["/bin/echo", "no shell $(here)"], "output": "text"}


def test_awkward_text_is_unchanged_by_every_route(ns, log):
    script = """
        printf %s "$VALUE" >/evidence/env
        printf %s "$LOOP_ITEM" >/evidence/item
        cp "$KUBELOOP_FILES/value" /evidence/file
        printf %s '$$ $(TAG)' >/evidence/script
        printf '%s\\n' "$VALUE"
    """
    text = "<% params.text %>"
    routes = loop(
        "routes", "<% [params.text] %>", script, env={"VALUE": text}, run={"files": {"value": text}}, output="text"
    )
    echo = {"command": ["printf", "%s\\n"], "args": ["<% steps.routes.output[0] %>"], "output": "text"}
    run = ns.submit(
        routes, {"name": "echo", "run": echo}, params={"text": AWKWARD}, outputs={"text": "<% steps.echo.output %>"}
    )

    assert run.ends("Succeeded")["outputs"] == {"text": AWKWARD}
    for route in ("env", "item", "file"):
        assert (log.folder / route).read_bytes() == AWKWARD.encode(), route
    assert (log.folder / "script").read_text() == "$$ $(TAG)"


def test_large_integers_keep_every_digit(ns, log):
    echo = step("echo", 'echo "$N" | tee /evidence/numbers', env={"N": "<% params.numbers %>"}, output="json")
    run = ns.submit(echo, params={"numbers": LARGE_INTEGERS}, outputs={"numbers": "<% steps.echo.output %>"})

    assert run.ends("Succeeded")["outputs"] == {"numbers": LARGE_INTEGERS}
    assert json.loads((log.folder / "numbers").read_text()) == LARGE_INTEGERS


def test_a_mebibyte_passes_from_one_step_to_the_next(ns, log):
    # Random, so that compression cannot make it small.
    make = step("make", "head -c 786432 /dev/urandom | base64 -w 0 | tee /evidence/sent", output="text")
    take = step("take", 'cp "$KUBELOOP_FILES/blob" /evidence/taken', run={"files": {"blob": "<% steps.make.output %>"}})
    ns.submit(make, take).ends("Succeeded")

    sent = (log.folder / "sent").read_text().removesuffix("\n")
    assert len(sent) == 2**20
    arrived_whole = (log.folder / "taken").read_text() == sent
    assert arrived_whole


def test_an_output_survives_an_exit_just_after_many_short_lines(ns, log):
    # The container runtime logs these lines slowly, so the container ends before most of them are in the log.
    single = step("single", "yes | head -n 25000", output="lines")
    chatty = "yes | head -n 60000 >&2; echo $LOOP_INDEX"
    run = ns.submit(single, loop("packed", 6, chatty, parallel=True, itemsPerJob=2, output="text"))

    run.ends("Succeeded")
    assert run.results("single")["output"] == ["y"] * 25000
    assert run.outputs("packed") == list("012345")
    assert run.command("logs", "single").stdout.split() == ["y"] * 25000
    assert run.command("logs", "packed", "--item", "1").stdout.split() == [*["y"] * 60000, "1"]
    assert (sorted(log.started()), len(ns.list("jobs"))) == (sorted(["single", *tags("packed", 6)]), 4)


def test_an_output_survives_a_backlog_of_stderr(ns):
    run = ns.submit(loop("t", 4, "seq 20000 >&2; seq 3000", parallel=True, output="lines"))

    run.ends("Succeeded")
    assert run.outputs("t") == [[str(number) for number in range(1, 3001)]] * 4
    assert set(run.command("logs", "t", "--item", "0").stdout) == set("0123456789\n")


def test_inject_shell_works_on_an_image_with_no_shell_and_is_advised(ns):
    without = ns.submit({"name": "say", "run": NO_SHELL}, name="without")
    injected = ns.submit({"name": "say", "run": {**NO_SHELL, "injectShell": True}}, name="injected")

    assert "injectShell" in without.ends("Failed")["message"]
    injected.ends("Succeeded")
    assert injected.results("say")["output"] == "no shell $(here)"
