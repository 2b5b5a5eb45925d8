import asyncio

import pytest

from kubeloop.cluster.http.api import JOBS, Api, ApiError
from kubeloop.cluster.shared_lists import SharedLists
from tests.cluster.runs import names
from tests.simulation.workflows import step


class SlowApi:
    """Each list takes a second, and returns one object for each value that it selects."""

    def __init__(self, error=None):
        self.asked, self._error = [], error

    async def each(self, path, query, *, brief):
        self.asked.append(values := query["labelSelector"].partition("(")[2].removesuffix(")").split(","))
        await asyncio.sleep(1)
        if self._error:
            raise self._error
        for value in values:
            yield {"metadata": {"labels": {"of": value}}}


def ask(api, values):
    lists = SharedLists(api, "default")

    async def one(value):
        found = []
        await lists.by_label(JOBS, "of", value, found.append)
        return [each["metadata"]["labels"]["of"] for each in found]

    return [asyncio.create_task(one(value)) for value in values]


async def test_callers_share_the_next_list_and_never_one_that_has_begun(world):
    api = SlowApi()
    assert await asyncio.gather(*ask(api, "aabb")) == [["a"], ["a"], ["b"], ["b"]]
    assert api.asked == [["a"], ["a", "b"]]


async def test_a_selector_stays_short(world):
    api, values = SlowApi(), [f"v{number}" for number in range(251)]
    assert await asyncio.gather(*ask(api, values)) == [[value] for value in values]
    assert [len(each) for each in api.asked] == [1, 100, 100, 50]


async def test_a_failed_list_fails_all_who_share_it(world):
    api = SlowApi(error := ApiError(500, "", "broken"))
    assert await asyncio.gather(*ask(api, "abc"), return_exceptions=True) == [error] * 3
    assert len(api.asked) == 2


async def test_a_list_outlives_the_caller_that_began_it(world):
    _, second, third = ask(SlowApi(), "abc")
    await asyncio.sleep(1.5)
    second.cancel()
    assert await third == ["c"]


@pytest.mark.parametrize(("plural", "most"), [("events", 40), ("jobs", 8), ("pods", 6), ("configmaps", 4)])
async def test_many_waiting_workflows_make_few_lists_on_a_slow_server(world, monkeypatch, plural, most):
    world.checker.close()  # It follows a single Workflow.
    world.jobs.quota["pods"] = 0
    call, lists = Api.call, []

    async def slow_and_counted(api, request):
        if request.method == "GET" and request.path.endswith(f"/{plural}"):
            lists.append(request)
            await asyncio.sleep(0.5)
        return await call(api, request)

    monkeypatch.setattr(Api, "call", slow_and_counted)
    for number in range(30):
        world.submit({"image": "work:1", "steps": [step("a")]}, name=f"flow-{number}")
    world.start_operator()
    await asyncio.sleep(80)
    assert len(names(world, "jobs")) == 30
    assert ["waiting for quota" in each["status"]["message"] for each in world.server.all("workflows")] == [True] * 30
    assert 0 < len(lists) <= most
