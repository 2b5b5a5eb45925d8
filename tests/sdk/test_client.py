"""The client with local=True. e2e/test_python.py runs the same scenario on a cluster."""

import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

import kubeloop
from kubeloop.sdk.reporter import Reporter
from tests.sdk.scenario import EXAMPLES, TEMPLATE, control_a_run

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_a_run_is_controlled(client):
    control_a_run(client)


@pytest.mark.parametrize("example", EXAMPLES)
def test_example(client, example):
    printed = subprocess.check_output([sys.executable, ROOT / f"examples/python/{example}.py", "--local"], text=True)
    assert printed.endswith(EXAMPLES[example])


def test_every_example_has_expectations():
    assert sorted(file.stem for file in ROOT.glob("examples/python/*.py")) == sorted(EXAMPLES)


async def test_from_async_code_and_beside_a_running_loop(client):
    run = await kubeloop.AsyncClient(local=True).submit(ROOT / "examples/hello.yaml", name="hi")
    assert [result.output async for result in run.results()][-1] == "hello, Kyiv"
    assert (await run.wait()).succeeded == 4
    assert client.get("hi").outputs() == await run.outputs() != {}
    mapped = await kubeloop.AsyncClient(local=True).map(abs, [-1, -2])
    assert sorted([result.output async for result in mapped.as_completed()]) == [1, 2]
    assert asyncio.get_running_loop().is_running()


def test_an_edit_that_is_held_gets_a_warning(client, capsys):
    text = "apiVersion: kubeloop.dev/v1alpha1\nkind: Workflow\nmetadata: {name: a}\nspec:\n  steps:\n"
    text += "  - {name: s, wait: {for: approval, prompt: '<% params.v %>'}}"
    next(each for each in client.submit(text, params={"v": "old"}).watch() if each.phase == "Waiting")
    client.submit(text, params={"v": "old"})
    assert capsys.readouterr().err == ""
    run = client.submit(text, params={"v": "new"})
    assert "the edit is held" in capsys.readouterr().err
    assert "held" in next(each for each in run.watch() if each.warnings).warnings[0]
    run.delete()


def test_errors(client):
    with pytest.raises(kubeloop.NotFound, match="name is empty"):
        client.get("")
    with pytest.raises(kubeloop.NotFound, match="there is no Workflow nothing"):
        client.get("nothing")
    with pytest.raises(kubeloop.InvalidInput, match="bad parameters for template greet"):
        client.submit(TEMPLATE, template="greet", params={"names": 1})
    with pytest.raises(kubeloop.InvalidInput, match=r"params\['names'] has the type set"):
        client.submit(TEMPLATE, template="greet", params={"names": {1}})
    Path("config").write_text("{}")
    with pytest.raises(kubeloop.Error, match="context"):
        kubeloop.Client(kubeconfig="config").list()

    text = "apiVersion: kubeloop.dev/v1alpha1\nkind: Workflow\nmetadata: {name: a}\nspec:\n  steps:\n"
    run = client.submit(text + "  - {name: s, run: {script: echo why; exit 3}}")
    with pytest.raises(kubeloop.RunFailed, match="a failed: s: exit code 3: why") as raised:
        run.wait()
    assert (raised.value.step, raised.value.item, raised.value.reason) == ("s", None, "ExitCode")
    with pytest.raises(kubeloop.InvalidInput, match="name the loop"):
        next(run.results())
    with pytest.raises(kubeloop.InvalidInput, match="there is no step x"):
        next(run.results("x"))


def test_the_bar_makes_room_for_results_and_messages(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("kubeloop.sdk.reporter._QUIET_SECONDS", 0)
    with Reporter("a", "", shows_progress=True) as reporter:
        for progress in (("Running", "waiting for a node", (), 4, 0, 0, False), ("Failed", "", ("w",), 4, 1, 1, True)):
            reporter.clear(kubeloop.Progress(*progress))
            reporter.draw(kubeloop.Progress(*progress))
    first, last = f"a [{'.' * 24}] 0/4", f"a [{'#' * 12}{'.' * 12}] 2/4, 1 failed"
    assert capsys.readouterr().err == f"a: waiting for a node\n{first}\r{' ' * len(first)}\ra: warning: w\n{last}\n"
