"""The Workflows that the simulation runs.

They are small, because faults at many different moments find more bugs than many items do. Each function in SHAPES
returns a list of steps, and notes in a Shape what the checks need to know.
"""

import json
from dataclasses import dataclass, field

ANSWER = "<% answer.data %>"


@dataclass
class Shape:
    """A generated Workflow, with the objects that it names and the facts that the checks need."""

    spec: dict = field(default_factory=dict)
    lengths: dict = field(default_factory=dict)  # Each loop's length, by its step's name. Step names are unique.
    breaks_at: dict = field(default_factory=dict)  # The index at which breakWhen is true, by the step's name.
    templates: dict = field(default_factory=dict)
    rows: int = 0  # The number of lines in the ConfigMap `rows`.


def step(name, *, size=20, reads=None, files=None, again=False, lines=0, hangs=False, seconds=0, **modifiers):
    """A `run` step, whose DOES variable tells InvariantChecker.play() how to act as its program.

    The program prints `lines` lines, or one, each padded to `size` bytes. With a `size` of 0, the step has no output.
    `again` means that it may rightly run again after a success. `hangs` means that it may hang instead of failing.
    """
    behavior = {"size": size, "again": again, "lines": lines, "hangs": hangs, "seconds": seconds}
    run = {"command": ["work"], "env": [{"name": "DOES", "value": json.dumps(behavior)}]}
    if size:
        run["output"] = "lines" if lines else "text"
    if reads:
        run["env"].append({"name": "INPUT", "value": reads})
    if files:
        run["files"] = {"input": files}
    return {"name": name, "run": run, **modifiers}


def make_worker(step):
    """Turns a `run` step into a worker, whose items always have an output."""
    does = step["run"]["env"][0]
    behavior = json.loads(does["value"])
    does["value"] = json.dumps(behavior | {"is_worker": True, "size": behavior["size"] or 20})
    step["run"].pop("output", None)
    step["run"]["worker"] = True
    return step


def _output(name):
    return f"<% steps.{name}.output %>"


def _size(random):
    """An output size: none, one that fits in status, one that returns through the log, or one that needs a page."""
    return random.choice((0, 20, 20, 20, 3000, 9000))


def _window(shape, random, name, most=5):
    """The fields of a parallel loop with a random length and maxConcurrent."""
    length = shape.lengths[name] = random.randint(2, most)
    return {"forEach": {"range": {"stop": length}}, "parallel": True, "maxConcurrent": random.choice((1, 2, 2, 3))}


def _on_failure(random):
    return random.choice(({}, {}, {"onFailure": "drain"}, {"onFailure": "finish"}, {"tolerate": 1}))


def _retry(random):
    return {"limit": random.randint(1, 2), "delay": random.choice(("0s", "1s", "3s"))}


def batches(shape, random):
    items = [{"parallel": random.random() < 0.7} for _ in range(random.randint(3, 5))]
    shape.lengths["tasks"] = len(items)
    loop = {"forEach": {"items": items}, "parallelItems": True, "maxConcurrent": 2, **_on_failure(random)}
    if random.random() < 0.5:
        loop["afterBatch"] = [step("merge", size=0, files="<% batch.results %>", again=True)]
    return [step("tasks", size=_size(random), **loop), step("report", files=_output("tasks"), again=True)]


def window(shape, random):
    return [step("each", size=_size(random), **_window(shape, random, "each", 7), **_on_failure(random))]


def listed(shape, random):
    loop = _window(shape, random, "each", 4) | {"forEach": {"items": _output("list")}}
    return [step("list", lines=shape.lengths["each"], size=random.choice((20, 900))), step("each", **loop)]


def from_config_map(shape, random):
    source = {"configMap": {"name": "rows", "key": "rows.txt", "format": "lines"}}
    loop = _window(shape, random, "each", 4) | {"forEach": source}
    shape.rows = shape.lengths["each"]
    return [step("each", **loop, **_on_failure(random))]


def bodies(shape, random):
    again = random.random() < 0.4
    body = [step("fetch", size=_size(random), again=again), step("load", reads=_output("fetch"))]
    retry = {"retry": _retry(random)} if again else {}
    return [{"name": "each", "steps": body, **_window(shape, random, "each", 3), **retry}]


def retries(shape, random):
    loop = _window(shape, random, "each", 4) | _on_failure(random)
    return [step("each", hangs=True, timeout="6s", retry=_retry(random), **loop)]


def nested(shape, random):
    inner = step("inner", size=_size(random), **_window(shape, random, "inner", 3), **_on_failure(random))
    return [{"name": "outer", "steps": [inner], **_window(shape, random, "outer", 2)}]


def calls(shape, random):
    steps = [step("build", reads="<% params.input %>"), step("check", reads=_output("build"))]
    outputs = {each["name"]: _output(each["name"]) for each in steps}
    shape.templates["part"] = {"parameters": {"input": {"type": "string"}}, "steps": steps, "outputs": outputs}
    shape.spec["params"] = {"template": "part"}
    call = {"template": random.choice(("part", "<% params.template %>")), "params": {"input": _output("first")}}
    return [step("first"), {"name": "parts", "call": call, **_window(shape, random, "parts", 2)}]


def waits(shape, random):
    wait = {"for": "tool-input"} | random.choice(({}, {"key": "gate-<% index %>"}))
    ship = step("ship", wait=wait, reads=ANSWER, retry=_retry(random), **_window(shape, random, "ship", 3))
    return [{"name": "pause", "wait": {"duration": "1s"}}, ship]


def cleanups(shape, random):
    shape.spec["finally"] = [step("notify", size=0, again=True)]
    loop = _window(shape, random, "each", 3) | _on_failure(random)
    cleanup = {"finally": [step("sweep", size=0, again=True)]}
    if random.random() < 0.6:
        return [step("each", **loop) | cleanup]
    shape.templates["part"] = {"steps": [step("each", **loop)], "outputs": {"each": _output("each")}} | cleanup
    return [{"name": "parts", "call": {"template": "part"}} | cleanup]


def graph(shape, random):
    shape.spec |= random.choice(({}, {"levels": True}, {"maxParallelSteps": 2}, {"onFailure": "drain"}))
    return [
        step("a", size=_size(random)),
        step("b", needs=[], size=0),
        step("c", needs=[], retry=_retry(random)),
        step("d", needs=["a"], reads=_output("a")),
        step("e", needs=["b", "c"], reads=_output("c")),
    ]


def chain(shape, random):
    """No step reads another's output, so only `needs` keeps them in order."""
    return [step("wipe", size=0), step("fill", size=random.choice((0, 20))), step("publish", size=0)]


def iterations(shape, random):
    shape.lengths["poll"] = 3
    pause = random.choice(({}, {"interval": "1s"}))
    return [step("poll", reads="<% iteration.previous %>", **pause) | {"while": "iteration.number <= 3"}]


def search(shape, random):
    loop = _window(shape, random, "find")
    at = shape.breaks_at["find"] = random.randrange(shape.lengths["find"])
    return [step("find", breakWhen=f"result.index == {at} && result.phase == 'Succeeded'", **loop)]


def _packed(shape, random, name, most=8):
    return _window(shape, random, name, most) | {"itemsPerJob": random.randint(2, 4)}


def packs(shape, random):
    loop = _packed(shape, random, "each") | _on_failure(random)
    if random.random() < 0.5:
        loop |= {"retry": _retry(random)} | random.choice(({}, {"hangs": True, "timeout": "6s"}))
    return [step("each", size=_size(random), **loop)]


def packed_batches(shape, random):
    tasks, report = batches(shape, random)
    return [tasks | {"itemsPerJob": 2} | random.choice(({}, {"retry": _retry(random)})), report]


def packs_within(shape, random):
    """Packs in a loop over a step's output, in a nested loop, or in a loop with breakWhen."""
    steps = random.choice((listed, nested, search))(shape, random)
    steps[-1].get("steps", steps)[-1]["itemsPerJob"] = random.randint(2, 3)
    return steps


def workers(shape, random):
    """Any shape with packs, with workers in their place."""
    steps = random.choice(PACK_SHAPES)(shape, random)
    packed = next(each for top in steps for each in top.get("steps", [top]) if "itemsPerJob" in each)
    make_worker(packed)
    packed["itemsPerJob"] = random.choice((packed["itemsPerJob"], "auto"))
    return steps


def sized_packs(shape, random):
    return [step | {"itemsPerJob": "auto"} for step in packs(shape, random)]


PACK_SHAPES = (packs, packed_batches, packs_within)
WORKER_SHAPES = (workers, workers, workers, sized_packs)
SHAPES = (
    batches,
    window,
    listed,
    from_config_map,
    bodies,
    retries,
    nested,
    calls,
    waits,
    cleanups,
    graph,
    chain,
    iterations,
    search,
    *PACK_SHAPES,
)


def build(make, random):
    shape = Shape()
    steps = make(shape, random)
    shape.spec |= {"image": "work:1", "steps": steps, "outputs": {s["name"]: _output(s["name"]) for s in steps}}
    if random.random() < 0.3:
        shape.spec["maxJobs"] = random.randint(1, 3)
    if random.random() < 0.6:
        shape.spec["keepJobs"] = {"succeeded": random.randint(0, 1), "failed": random.randint(0, 1)}
    return shape


def steps_of(shape):
    """Every step, by name."""
    found, holders = {}, [shape.spec, *shape.templates.values()]
    for holder in holders:
        for each in (*holder.get("steps", ()), *holder.get("finally", ()), *holder.get("afterBatch", ())):
            found[each["name"]] = each
            holders.append(each)
    return found


def lists_of(shape):
    """Every list of steps."""
    holders = (shape.spec, *shape.templates.values(), *steps_of(shape).values())
    return [holder[field] for holder in holders for field in ("steps", "finally", "afterBatch") if field in holder]
