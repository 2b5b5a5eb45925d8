"""kubeloop.map with local=True."""

import asyncio
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

import kubeloop
from kubeloop.sdk import map_plan

pytestmark = pytest.mark.slow


def note(item):
    with open("calls", "a") as file:
        file.write(f"{item}\n")


def calls():
    return sorted(Path("calls").read_text().split())


def invert(item):
    note(item)
    return 1 / item


def invert_safely(item):
    note(item)
    return item and 1 / item


def test_an_exception_fails_only_its_item_and_a_fix_runs_only_that(client):
    run = client.map(invert, [1, 0, 4], name="a", retries=1)
    results = []
    with pytest.raises(kubeloop.RunFailed, match=r"1 of the 3 items of a failed. The first was item 1 \(0\)") as raised:
        results.extend(run.results())
    assert (raised.value.step, raised.value.index, raised.value.item, raised.value.reason) == (
        "map",
        1,
        0,
        "ErrorReply",
    )
    assert [(each.item, each.output, each.attempts) for each in results] == [(1, 1, 1), (0, None, 2), (4, 0.25, 1)]
    error = results[1].error
    assert (error.type, error.message) == ("ZeroDivisionError", "division by zero")
    place = f'  File "{__file__}", line {invert.__code__.co_firstlineno + 2}, in invert'
    assert error.traceback.split("\n")[1:3] == [place, "    return 1 / item"]
    assert "ZeroDivisionError" in run.logs(item=1)

    kubeloop.get("a", local=True).retry()
    assert len([*run.results(check=False)]) == 3
    with pytest.raises(kubeloop.InvalidInput, match="add retry_failed=True"):
        client.map(invert_safely, [1, 0, 4], name="a")
    with pytest.raises(kubeloop.InvalidInput, match="with other items"):
        client.map(invert, [1, 0], name="a", retries=1)
    for _ in range(2):
        fixed = client.map(invert_safely, [1, 0, 4], name="a", retry_failed=True)
        assert [each.output for each in fixed.results()] == [1, 0, 0.25]
    assert calls() == ["0"] * 5 + ["1", "4"]


class Model:
    def __init__(self):
        note(os.getpid())

    async def __call__(self, item):
        subprocess.run(["cat"], check=True)  # It must not swallow the other items.
        await asyncio.sleep(0)
        odd = {"set": {1}, "key": {1: 2}, "nan": [float("nan")]}
        if item == "long":
            raise ValueError("x" * 9000)
        return odd[item] if isinstance(item, str) and item in odd else [item, os.environ["TEXT"], "<% item %> $(HOME)"]


def test_values_arrive_whole_and_a_class_is_set_up_once_for_each_worker(client):
    good = ["<% 1 %> $(HOME) é\n\u2028", 2**70, 1.0, None, {"a": [[]]}] * 20
    run = client.map(Model, ["set", "key", "nan", "long", *good], max_concurrent=1, env={"TEXT": "$(PATH) <% 1 %>"})
    results = [*run.results(check=False)]
    assert repr([each.output for each in results[4:]]) == repr(
        [[e, "$(PATH) <% 1 %>", "<% item %> $(HOME)"] for e in good]
    )
    assert [each.error.message.partition(", and ")[2] for each in results[:3]] == [
        "result has the type set",
        "result has the key 1, and a key must be text",
        "result[0] is nan",
    ]
    assert "the log has all of it" in results[3].error.message and "in __call__" in results[3].error.traceback
    assert len(calls()) == len(set(calls())) < 10


@pytest.mark.parametrize(
    ("items", "options", "error"),
    [
        ([1, {"a": [Path()]}], {}, "items[1]['a'][0] has the type pathlib.PosixPath"),
        (["\udc80"], {}, "items[0] is text that is not valid Unicode"),
        ([1, os.urandom(2**20).hex()], {}, "items[1] is too large"),
        ({1, 2}, {}, "sort it"),
        ("abc", {}, "put it in a list"),
        ([1], {"name": "My_run"}, "is not the name of a Kubernetes object"),
        ([1], {"max_concurrent": 0}, "max_concurrent must be an integer of at least 1"),
        ([1], {"timeout": "soon"}, "timeout"),
        ([1], {"run": {"command": ["a"]}}, "map sets the program"),
    ],
    ids=range(9),
)
def test_bad_input_submits_nothing(client, items, options, error):
    with pytest.raises(kubeloop.InvalidInput) as raised:
        client.map(invert, items, **options)
    assert (error in str(raised.value), client.list()) == (True, []), raised.value


async def awkward(item):
    if item == "cancelled":
        raise asyncio.CancelledError
    return "x" * 6 * 2**20 if item == "large" else item


def test_a_cancellation_or_a_huge_result_is_an_error_of_its_item(client):
    cancelled, large, good = client.map(awkward, ["cancelled", "large", "good"]).results(check=False)
    assert (cancelled.error.type, good.output) == ("asyncio.exceptions.CancelledError", "good")
    assert (large.error.reason, "is longer than 4 MiB" in large.error.message) == ("InvalidOutput", True)


def crashes(item):
    os._exit(1)


def test_a_run_that_stops_early_says_how_many_items_have_no_result(client):
    with pytest.raises(kubeloop.RunFailed, match="3 of the 12 items of a failed, and 9 have no result"):
        client.map(crashes, range(12), name="a", max_concurrent=1).wait()


def needs_a_package(item):
    return pytest.fail


def test_a_function_that_cannot_be_loaded_fails_once(client):
    Path("pytest.py").write_text("raise ImportError('not in this image')")
    run = client.map(needs_a_package, range(1000), run={"workingDir": os.getcwd()})
    with pytest.raises(kubeloop.RunFailed, match="ImportError: not in this image") as raised:
        [*run.results(check=False)]
    assert raised.value.reason == "CannotStart"


def held(item):
    while item == 0 and not os.path.exists("go"):
        time.sleep(0.02)
    assert item != 8
    return -item


def test_a_list_in_several_parts_is_one_list(client, monkeypatch):
    monkeypatch.setattr(map_plan, "_ITEMS_PER_PART", 4)
    run = client.map(held, iter(range(10)), max_concurrent=2)
    completed = run.as_completed(check=False)
    first = next(completed)
    Path("go").touch()
    assert (first.index > 0, sorted(each.index for each in [first, *completed])) == (True, [*range(10)])
    assert [each.output for each in run.results(check=False)] == [0, -1, -2, -3, -4, -5, -6, -7, None, -9]
    with pytest.raises(kubeloop.RunFailed) as raised:
        run.wait()
    assert (raised.value.index, raised.value.item, len(run.manifest()["spec"]["steps"])) == (8, 8, 3)
    assert "AssertionError" in run.logs(item=8) and "AssertionError" not in run.logs(item=1)
    assert [*client.map(held, []).results()] == []


JOB = """
    import os, time, kubeloop, beside

    def work(item):
        print(item, file=open("calls", "a"))
        while item == 2 and not os.path.exists("go"):
            time.sleep(0.02)
        return item * beside.factor()

    for result in kubeloop.map(work, [0, 1, 2, 3], name="a", local=True, max_concurrent=1).results():
        print(result.output, flush=True)
"""


def test_ctrl_c_detaches_and_the_same_call_attaches(script):
    Path("beside.py").write_text("def factor(): return 2")
    with script(JOB) as first:
        assert first.stdout.readline() == "0\n"
        first.send_signal(signal.SIGINT)
        said = first.stderr.read()
    assert "Detached: a goes on.\n  To attach: kubeloop.get('a', local=True)\n  To cancel: " in said
    Path("go").touch()
    with script("\n\n" + JOB) as second:
        assert second.communicate() == ("0\n2\n4\n6\n", "")
    assert calls() == ["0", "1", "2", "3"]
