"""The public names are a promise. Add to these lists, and never remove or change an entry."""

import inspect
import subprocess
import sys
from dataclasses import fields

import kubeloop
from kubeloop import models
from kubeloop.sdk.map_plan import MapOptions

READ = "step=None, *, check=True, progress=True"
RUN = {
    "answer": "data=None, *, wait=None, reject=False, comment=''",
    "as_completed": READ,
    "logs": "step=None, *, item=None, failed=False",
    "output": "step",
    "results": READ,
    "retry": "*steps",
    "wait": "timeout=None, *, check=True, progress=True",
} | dict.fromkeys(("cancel", "delete", "manifest", "outputs", "progress", "resume", "suspend", "waits", "watch"), "")
SUBMIT = "*manifests, template=None, params=None, name=None"
CLIENT = {"get": "name", "list": "", "map": "function, items, **options", "submit": SUBMIT}
NAMES = """AsyncClient AsyncRun Client Error InvalidInput ItemFailed NotFound OpenWait Progress Result Run RunFailed
    Unreachable get map submit"""
MODELS = """Call ConfigMapSource CronWorkflow CronWorkflowSpec Defaults EnvVar FileSource ForEach Keep KeepJobs Lock
    OutputFile Parameter ParameterSource Range Resources Retry Run ScheduledWorkflowSpec Step Storage TemplateSpec Ttl
    Wait Workflow WorkflowSpec WorkflowTemplate Workspace"""


def parameters(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in bare if each.name != "self"]))[1:-1]


def methods(cls):
    return {name: parameters(each) for name, each in inspect.getmembers(cls, inspect.isfunction) if name[0] != "_"}


def test_the_names():
    assert (kubeloop.__all__, models.__all__) == (NAMES.split(), MODELS.split())
    assert [getattr(kubeloop, name).__name__ for name in kubeloop.__all__] == kubeloop.__all__
    assert all(
        getattr(kubeloop, name).__module__.split(".")[:2] in (["kubeloop"], ["kubeloop", "sdk"])
        for name in NAMES.split()
    )
    assert (dir(kubeloop), hasattr(kubeloop, "mapp")) == (sorted([*NAMES.split(), "models"]), False)


def test_the_calls():
    assert methods(kubeloop.Run) == methods(kubeloop.AsyncRun) == RUN
    assert methods(kubeloop.Client) == methods(kubeloop.AsyncClient) == CLIENT
    connection = "*, namespace=None, context=None, kubeconfig=None, local=False"
    assert parameters(kubeloop.Client) == parameters(kubeloop.AsyncClient) == connection
    assert [parameters(each) for each in (kubeloop.get, kubeloop.submit, kubeloop.map)] == [
        "name, *, namespace=None, local=False",
        f"{SUBMIT}, namespace=None, local=False",
        "function, items, *, namespace=None, local=False, **options",
    ]
    assert " ".join(MapOptions.__annotations__) == (
        "image name max_concurrent retries timeout env resources run ttl retry_failed"
    )
    assert methods(models.Workflow) == {"check": "*others, local=False", "to_dict": "", "to_yaml": ""}


def test_the_values():
    found = (kubeloop.Result, kubeloop.Progress, kubeloop.OpenWait, models.Workflow)
    assert [" ".join(field.name for field in fields(each)) for each in found] == [
        "index item output error attempts",
        "phase message warnings total succeeded failed done",
        "id step kind prompt data",
        "name spec namespace labels annotations",
    ]


def test_the_import_loads_nothing_else():
    code = "import sys, typing, importlib; before = {*sys.modules}; import kubeloop; print(*{*sys.modules} - before)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["kubeloop"]
