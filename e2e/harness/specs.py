"""Builders for manifests whose steps report to the evidence log. A keyword such as `while_` loses its underscore."""

API_VERSION = "kubeloop.dev/v1alpha1"
IMAGE = "busybox:1.37"


def fields(keywords):
    return {name.rstrip("_"): value for name, value in keywords.items()}


def step(name, script="", *, tag=None, env=None, output=None, run=None, **modifiers):
    """A step that logs itself under its tag, by default its name, and then runs the script."""
    if "steps" in modifiers or "call" in modifiers:
        return {"name": name, **fields(modifiers)}
    action = {
        "script": f'. "${{EVIDENCE:-/evidence}}/probe.sh"\n{script}\n',
        "env": [{"name": key, "value": value} for key, value in {"TAG": tag or name, **(env or {})}.items()],
        "volumeMounts": [{"name": "evidence", "mountPath": "/evidence"}],
        **({"output": output} if output else {}),
        **(run or {}),
    }
    return {"name": name, "run": action, **fields(modifiers)}


def each(name, script="", **options):
    """A step within a loop, tagged with its name and the item's index: a0, a1, ..."""
    return step(name, script, **{"tag": f"{name}<% index %>", **options})


def loop(name, source, script="", **options):
    """A loop over a count, a list, an expression or a whole forEach. Its items are tagged as by `each`."""
    if isinstance(source, int):
        source = {"range": {"stop": source}}
    elif not isinstance(source, dict):
        source = {"items": source}
    return each(name, script, forEach=source, **options)


def tags(name, count):
    return [f"{name}{index}" for index in range(count)]


def flagged(flags):
    """Items for parallelItems. For example, "PPS" is two parallel items and then a sequential one."""
    return [{"parallel": flag == "P"} for flag in flags]


def ask(kind, **options):
    """The value of a `wait` field that waits for an answer of this kind."""
    return {"for": kind, **options}


def manifest(kind, name, spec):
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec}


def workflow(*steps, name="flow", **spec):
    return manifest("Workflow", name, {"image": IMAGE, **({"steps": list(steps)} if steps else {}), **fields(spec)})


def cron_workflow(schedule, workflow, name="timed", **spec):
    """`workflow` is a Workflow's manifest, whose spec is used."""
    return manifest("CronWorkflow", name, {"schedule": schedule, "workflow": workflow["spec"], **spec})


def template(name, *steps, **spec):
    return manifest("WorkflowTemplate", name, {"image": IMAGE, "steps": list(steps), **fields(spec)})


def config_map(name, data):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}
