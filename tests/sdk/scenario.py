"""What the client must do, with local=True and on a cluster."""

import pytest

import kubeloop
from kubeloop.models import ForEach, Parameter, Run, Step, TemplateSpec, Wait, WorkflowTemplate

# By example, the end of what it prints.
EXAMPLES = {
    "primes": "78498 primes are below a million\n",
    "rollout": "['staged in north', 'staged in south']\nreleased\n",
}
_GREET = Run(script='echo "$1, $LOOP_ITEM"', args=["<% steps.ask.output %>"], output="text")
TEMPLATE = WorkflowTemplate(
    name="greet",
    spec=TemplateSpec(
        image="busybox:1.37",
        parameters={"names": Parameter(type="array")},
        steps=[
            Step(name="ask", wait=Wait(for_="tool-input", prompt="Which word?", schema_={"type": "string"})),
            Step(name="greet", for_each=ForEach(items="<% params.names %>"), parallel=True, run=_GREET),
        ],
        outputs={"last": "<% steps.greet.output[1] %>"},
    ),
)


def control_a_run(client):
    def await_phase(phase):
        assert any(progress.phase == phase for progress in run.watch())

    run = client.submit(TEMPLATE, template="greet", params={"names": ["Oslo", "Lima"]})
    await_phase("Waiting")
    assert [each.name for each in client.list()] == [run.name]
    with pytest.raises(TimeoutError):
        run.wait(0)
    with pytest.raises(kubeloop.InvalidInput, match="has not ended"):
        run.retry()

    run.cancel()
    with pytest.raises(kubeloop.RunFailed, match="was cancelled"):
        run.wait()
    run.retry()
    await_phase("Waiting")
    run.suspend()
    (wait,) = run.waits()
    assert (wait.step, wait.kind, wait.prompt) == ("ask", "tool-input", "Which word?")
    with pytest.raises(kubeloop.InvalidInput, match="the answer is refused"):
        run.answer(7)
    run.answer("hello", wait=wait)
    await_phase("Suspended")
    run.resume()

    assert [(each.item, each.output) for each in run.results("greet")] == [
        ("Oslo", "hello, Oslo"),
        ("Lima", "hello, Lima"),
    ]
    assert (run.outputs(), run.output("ask"), run.progress().succeeded) == ({"last": "hello, Lima"}, "hello", 2)
    assert run.logs("greet", item=1) == "hello, Lima\n"
    run.delete()
    with pytest.raises(kubeloop.NotFound):
        run.progress()
