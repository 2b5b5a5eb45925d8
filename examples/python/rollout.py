"""Builds a Workflow from models, prints it as YAML, runs it, and approves its last step.

python examples/python/rollout.py --local
"""

import argparse

import kubeloop
from kubeloop.models import ForEach, Run, Step, Wait, Workflow, WorkflowSpec

workflow = Workflow(
    name="rollout-from-python",
    spec=WorkflowSpec(
        image="busybox:1.37",
        params={"regions": ["north"]},
        steps=[
            Step(
                name="stage",
                for_each=ForEach(items="<% params.regions %>"),
                parallel=True,
                max_concurrent=2,
                run=Run(script='echo "staged in $LOOP_ITEM"', output="text"),
            ),
            Step(name="release", wait=Wait(for_="approval", prompt="Release?"), run=Run(script="echo released")),
        ],
    ),
)
workflow.check()
print(workflow.to_yaml())

parser = argparse.ArgumentParser()
parser.add_argument("--local", action="store_true")
parser.add_argument("--namespace")
options = parser.parse_args()

run = kubeloop.submit(workflow, params={"regions": ["north", "south"]}, **vars(options))
for progress in run.watch():
    if progress.phase == "Waiting" and run.waits():
        run.answer(comment="both regions look well")
print([result.output for result in run.results("stage")])
print(run.logs("release"), end="")
run.delete()
