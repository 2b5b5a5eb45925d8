"""The `plan` command, which shows the graph and the batches as far as they can be known without running anything."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count, groupby, islice
from typing import Any

from kubeloop.api.kinds import Definition, WorkflowSpec
from kubeloop.api.lists import ConfigMapSource
from kubeloop.api.steps import ForEach, Graph, Lock, Step
from kubeloop.cli.input.files import Inputs
from kubeloop.cli.output.terminal import counted, say
from kubeloop.engine.state.index_set import show_span
from kubeloop.errors import InputError
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import expression
from kubeloop.expressions.evaluator import Variables
from kubeloop.expressions.interpolation import as_text, render
from kubeloop.formats.lists import Parsed, read_list, read_parameter
from kubeloop.formats.manifests import Document
from kubeloop.formats.urls import shown
from kubeloop.limits import MAX_ITEMS, MAX_RANGE
from kubeloop.reconcile.object_data import content_of
from kubeloop.spec import external_refs
from kubeloop.spec.defaults import apply_defaults
from kubeloop.spec.graph import needs_of, order_of
from kubeloop.spec.loop_sources import Source, is_marked_parallel, source_of
from kubeloop.spec.parameters import with_defaults

_BATCHES_SHOWN = 20
_ITEMS_SHOWN = 6
_TIMES_SHOWN = 5


@dataclass
class Box:
    """One entry of the printed plan: a Workflow, a template, a step, a `finally` or an `afterBatch`."""

    name: str
    needs: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    batches: list[str] = field(default_factory=list)
    children: "list[Box]" = field(default_factory=list)


def show_plan(inputs: Inputs, output: str) -> None:
    definitions: list[tuple[Document, Definition, dict[str, Any]]]
    definitions = [(doc, spec, spec.params or {}) for doc, spec in inputs.workflows]
    definitions += ((doc, spec, spec.params or {}) for doc, spec, _ in inputs.cron_workflows)
    schedules = {id(doc): schedule for doc, _, schedule in inputs.cron_workflows}
    for document, spec, params in definitions or [(doc, spec, {}) for doc, spec in inputs.templates.values()]:
        planner, box = _Planner(inputs), Box(document.body["metadata"].get("name", "workflow"))
        params = planner.params_from(spec) | params
        if schedule := schedules.get(id(document)):
            box.details += ["suspended"] if document.body["spec"].get("suspend") else []
            box.batches = [f"at {schedule.show(at)}" for at in islice(schedule.after(time.time()), _TIMES_SHOWN)]
        if isinstance(spec, WorkflowSpec) and spec.lock:
            box.details.append(_lock(spec.lock))
        if template := getattr(spec, "template", None):
            planner.add_call(box, template, params)
        box.children += planner.boxes(apply_defaults(spec), params)
        say(
            "\n".join(
                ["flowchart TD", *_mermaid_lines(box.children, count(), 1)]
                if output == "mermaid"
                else _text_lines(box, "")
            )
        )
    if not (definitions or inputs.templates):
        raise InputError("the files hold no Workflow, CronWorkflow or WorkflowTemplate")


class _Planner:
    """Turns steps into Boxes, and follows calls into the templates that the files hold."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._expanded: set[str] = set()

    def boxes(self, graph: Graph, params: dict[str, Any]) -> list[Box]:
        """The Boxes for the steps inside `graph`, followed by those for its `afterBatch` and `finally`."""
        boxes = self._boxes_for_steps(graph.steps or [], params, graph.levels)
        after_batch = graph.after_batch if isinstance(graph, Step) else None
        for name, steps in (("afterBatch", after_batch), ("finally", graph.finally_)):
            if steps:
                last = [box.name for box in boxes if all(box.name not in other.needs for other in boxes)]
                boxes.append(Box(name, last, children=self._boxes_for_steps(steps, params, False)))
        return boxes

    def _boxes_for_steps(self, steps: list[Step], params: dict[str, Any], levels: bool) -> list[Box]:
        order, boxes = order_of(needs_of(steps)), []
        for step in steps:
            boxes.append(box := Box(step.name, order.needs[step.name]))
            box.details += [f"level {order.level[step.name]}"] if levels else []
            box.details += [f"{name}: {text}" for name, text in (("when", step.when), ("while", step.while_)) if text]
            if step.for_each is not None:
                self._add_loop(box, step, step.for_each, params)
            if step.wait is not None:
                box.details.append(f"waits for {step.wait.for_ or step.wait.duration}")
            box.details += [_lock(step.lock)] if step.lock else []
            if step.retry is not None:
                limit = step.retry.limit
                box.details.append(
                    f"up to {counted(limit + 1, 'attempt') if isinstance(limit, int) else f'{limit} retries'}"
                )
            if step.call is not None:
                self.add_call(box, step.call.template, _render_or_unknown(step.call.params or {}, params))
            box.children += self.boxes(step, params)
        return boxes

    def add_call(self, box: Box, name: str, params: dict[str, Any]) -> None:
        box.details.append(f"calls {name}")
        if (template := self._inputs.template_named(name)) and name not in self._expanded:
            self._expanded.add(name)  # Each template is expanded only once, so that recursive calls end.
            lazy = with_defaults(template.parameters or {}, _only_known(params), {}, sandbox)
            known = {
                key: _or_unknown(partial(lazy.__getitem__, key)) for key in lazy if params.get(key) is not _UNKNOWN
            }
            box.children += self.boxes(apply_defaults(template), _only_known(known))

    def params_from(self, spec: Definition) -> dict[str, Any]:
        """The `paramsFrom` values that can be read from ConfigMaps in the files."""
        sources = external_refs.params_from(spec).items()
        return _only_known({name: self._read_config_map(source, read_parameter) for name, source in sources})

    def _add_loop(self, box: Box, step: Step, for_each: ForEach, params: dict[str, Any]) -> None:
        try:
            source = source_of(for_each, Variables({"params": params}, sandbox), self._read_config_map)
            limit = MAX_ITEMS if for_each.where or step.parallel_items else MAX_RANGE
            if source.count > limit:
                box.details.append(f"{source.count:,} items, which is over the limit of {limit:,}")
                return
            if for_each.where is not None:
                kept = expression(for_each.where).select(
                    list(map(source.at, range(source.count))), Variables({"params": params}, sandbox)
                )
                source = Source(len(kept), kept.__getitem__)
        except InputError:
            url = for_each.objects or (for_each.file.url if for_each.file else None)
            box.details.append("items known at run time" + (f", from {shown(url)}" if url else ""))
        else:
            box.details.append(counted(source.count, "item"))
            box.batches = _batches(step, source)
        if step.is_worker:
            box.details.append("workers")
        if step.sizes_its_packs:
            box.details.append("Jobs sized at run time")
        elif step.items_per_job and (step.parallel or step.parallel_items):
            box.details.append(f"{step.items_per_job:{',' * isinstance(step.items_per_job, int)}} to a Job")
        if step.max_concurrent or not (step.parallel or step.parallel_items):
            box.details.append(f"{step.max_concurrent or 'one'} at a time")

    def _read_config_map(self, source: ConfigMapSource, read: Callable[..., Parsed] = read_list) -> Any:
        content = content_of(self._inputs.objects().get(("ConfigMap", source.name), {}))
        return read(content[source.key], source.key, source).value if source.key in content else None


# Stands for a value that is known only at run time.
_UNKNOWN = object()


def _render_or_unknown(written: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _or_unknown(partial(render, value, Variables({"params": params}, sandbox)))
        for name, value in written.items()
    }


def _or_unknown(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except InputError:
        return _UNKNOWN


def _only_known(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not _UNKNOWN and value is not None}


def _batches(step: Step, source: Source) -> list[str]:
    """A line for each of a loop's first batches, and for each stretch of sequential items between them."""
    stretches = [(step.parallel, source.count)] if source.count else []
    if step.parallel_items:
        stretches = [
            (flag, len(list(same)))
            for flag, same in groupby(is_marked_parallel(source.at(i)) for i in range(source.count))
        ]
    lines, start, numbers = [], 0, count()
    for parallel, length in stretches[:_BATCHES_SHOWN]:
        labels = [_label(source.at(start + at)) for at in range(min(length, _ITEMS_SHOWN))]
        kind = f"batch {next(numbers)}" if parallel else "alone"
        lines.append(
            f"{kind} [{show_span(start, start + length)}]: {', '.join(labels)}" + ", ..." * (length > len(labels))
        )
        start += length
    return lines + ([f"and {counted(source.count - start, 'more item')}"] if start < source.count else [])


def _lock(lock: Lock) -> str:
    return f"holds the lock {lock.name}" + (f" of {lock.slots} slots" if lock.slots != 1 else "")


def _label(item: Any) -> str:
    text = as_text(item["name"] if isinstance(item, dict) and "name" in item else item).replace("\n", " ")
    return text if len(text) <= 40 else f"{text[:37]}..."


def _text_lines(box: Box, indent: str) -> Iterator[str]:
    details = [*([f"after {', '.join(box.needs)}"] if box.needs else []), *box.details]
    yield box.name + (f"  ({'; '.join(details)})" if details else "")
    yield from (f"{indent}{'│' if box.children else ' '}   {batch}" for batch in box.batches)
    for child in box.children:
        branch, trunk = ("└── ", "    ") if child is box.children[-1] else ("├── ", "│   ")
        first, *rest = _text_lines(child, indent + trunk)
        yield from (indent + branch + first, *rest)


def _mermaid_lines(boxes: list[Box], numbers: Iterator[int], depth: int) -> Iterator[str]:
    ids, indent = {box.name: f"s{next(numbers)}" for box in boxes}, "  " * depth
    for box in boxes:
        # Entity codes keep users' text from being read as Mermaid or HTML.
        lines = (
            "".join(f"#{ord(c)};" if c in '"#<>&`\n' else c for c in line)
            for line in (box.name, *box.details, *box.batches)
        )
        node = f'{ids[box.name]}["{"<br/>".join(lines)}"]'
        if box.children:
            yield from (f"{indent}subgraph {node}", *_mermaid_lines(box.children, numbers, depth + 1), f"{indent}end")
        else:
            yield indent + node
    yield from (f"{indent}{ids[need]} --> {ids[box.name]}" for box in boxes for need in box.needs)
