"""Reads the manifests that a command line names, sets their parameters, and validates them without a cluster.

Errors are collected, so that the user sees them all at once, each with its file, line and column.
"""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from kubeloop.api.constants import API_VERSION
from kubeloop.api.kinds import AnswerSpec, Definition, TemplateSpec, WorkflowSpec
from kubeloop.cli.input.object_checks import config_map_problems, manifest_problems
from kubeloop.cli.input.parameters import ParameterOptions, set_params
from kubeloop.cli.output.terminal import counted, say, warn
from kubeloop.engine.lifecycle import survives_api_server
from kubeloop.engine.times import read_time
from kubeloop.errors import InputError, InvalidSpec, Problem
from kubeloop.expressions import sandbox
from kubeloop.expressions.cel import NO_BREAK_SPACE, suggest
from kubeloop.formats.manifests import Document, read_manifests
from kubeloop.formats.text import position, read_file
from kubeloop.schedule.children import Trigger, build_workflow
from kubeloop.schedule.times import Schedule
from kubeloop.schedule.validation import check_cron_workflow, under_workflow, workflow_spec_of
from kubeloop.spec import external_refs
from kubeloop.spec.validation import Checked, check_template, check_workflow, parse
from kubeloop.spec.validation.masked_problems import find_masked_problems

_EXTENSIONS = (".yaml", ".yml", ".json")
_MODELS: dict[str, type[Definition]] = {"Workflow": WorkflowSpec, "WorkflowTemplate": TemplateSpec}
_CHECKS: dict[str, Callable[[Any], object]] = {
    "Workflow": partial(check_workflow, evaluator=sandbox),
    "WorkflowTemplate": partial(check_template, evaluator=sandbox),
}
# Matches a no-break space in indentation or after punctuation, where YAML needs a plain space.
_SPACE_IN_STRUCTURE = re.compile(r"^[- ]*(\w+:? *)?\xa0|[,:{\[]\xa0", re.MULTILINE)


@dataclass(frozen=True)
class TemplateToRun:
    """The template that `run --template` names, and the cluster's copy if there is one."""

    name: str
    from_cluster: dict[str, Any] | None


class ManifestErrors(InputError):
    """Several errors, each of which is printed as a message of its own."""

    def __init__(self, messages: list[str]) -> None:
        super().__init__("\n".join(messages))
        self.messages = messages


@dataclass
class Inputs:
    """The manifests that were read, and the problems found in them."""

    documents: list[Document] = field(default_factory=list)
    workflows: list[tuple[Document, WorkflowSpec]] = field(default_factory=list)
    templates: dict[str, tuple[Document, TemplateSpec]] = field(default_factory=dict)
    cron_workflows: list[tuple[Document, WorkflowSpec, Schedule]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Errors that prevent a new run, but do not prevent an existing run from resuming.
    new_run_errors: list[str] = field(default_factory=list)
    # Specs that have errors. The templates and ConfigMaps that they name are still checked.
    invalid: list[tuple[Document, Definition]] = field(default_factory=list)

    def objects(self) -> dict[tuple[str, str], dict[str, Any]]:
        """The manifests, by kind and name."""
        return {(doc.body["kind"], doc.body["metadata"].get("name", "")): doc.body for doc in self.documents}

    def template_named(self, name: str) -> TemplateSpec | None:
        return self.templates[name][1] if name in self.templates else None

    def only_workflow(self) -> tuple[Document, WorkflowSpec]:
        if not self.workflows and self.cron_workflows:
            name = self.cron_workflows[0][0].body["metadata"]["name"]
            raise InputError(
                f"the files hold no Workflow. Apply the CronWorkflow with kubectl, and `kubeloop run cronloop/{name}` "
                "starts it now. With --local, files that hold one CronWorkflow run it once"
            )
        if not self.workflows and self.templates:
            raise InputError(f"the files hold no Workflow: run a template with `run --template {min(self.templates)}`")
        if len(self.workflows) != 1:
            raise InputError(f"the files hold {len(self.workflows)} Workflows, and this command takes exactly one")
        return self.workflows[0]

    def add_errors(self, document: Document, problems: Iterable[Problem]) -> None:
        self.errors += _with_positions(document, problems)


def read_inputs(
    files: Sequence[Path | Document],
    parameters: ParameterOptions,
    *,
    local: bool = False,
    self_contained: bool = False,
    template: TemplateToRun | None = None,
    cron: dict[str, Any] | None = None,
    to_run: bool = False,
    on_warning: Callable[[str], None] = warn,
) -> Inputs:
    """Reads and validates the files. Prints the warnings, and raises ManifestErrors if there are errors.

    `self_contained` means that no cluster will supply a template or a ConfigMap that the files lack. `cron` is a
    CronWorkflow from the cluster. With `to_run`, it is replaced by a Workflow for the present time, and so is a lone
    CronWorkflow in self-contained files.
    """
    inputs = Inputs()
    paths = [path for path in files if isinstance(path, Path)]
    no_break_spaces = [hint for path in _expand_folders(paths) or paths for hint in _read_documents(path, inputs)]
    _add_documents([document for document in files if isinstance(document, Document)], inputs)
    for document in _of_kind(inputs, "WorkflowTemplate"):
        _check(document, inputs)
    if template is not None:
        _add_workflow_for(template, inputs, self_contained)
    inputs.documents += [Document("", cron)] if cron else []
    crons = _of_kind(inputs, "CronWorkflow")
    is_replaced = to_run and bool(cron or self_contained) and len(crons) == 1 and not _of_kind(inputs, "Workflow")
    for document in crons:
        _check_cron_workflow(document, inputs, warns=not is_replaced)  # The Workflow's check gives the same warnings.
    if is_replaced and not inputs.errors:
        _replace_by_workflow(crons[0], inputs)
    for document in _of_kind(inputs, "Workflow"):
        _set_params(document, parameters, inputs, local)
        _check(document, inputs)
    for document in _of_kind(inputs, "Answer"):
        _check(document, inputs)
    _check_external_refs(inputs, local, self_contained)
    for warning in inputs.warnings:
        on_warning(warning)
    if inputs.errors:
        raise ManifestErrors([*inputs.errors, *inputs.new_run_errors, *no_break_spaces])
    return inputs


def read_for_new_run(
    files: list[Path], parameters: ParameterOptions, *, local: bool, cron: dict[str, Any] | None = None
) -> Inputs:
    """Like `read_inputs`, but also refuses the errors that only prevent a new run."""
    inputs = read_inputs(files, parameters, local=local, cron=cron)
    if inputs.new_run_errors:
        raise ManifestErrors(inputs.new_run_errors)
    return inputs


def validate(files: list[Path], parameters: ParameterOptions, *, local: bool) -> None:
    kinds = Counter(doc.body["kind"] for doc in read_for_new_run(files, parameters, local=local).documents)
    say(f"Valid: {', '.join(counted(count, kind) for kind, count in kinds.items())}.")


def _expand_folders(files: list[Path]) -> list[Path]:
    """Replaces each folder with the manifests in it, as kubectl does."""
    return [
        path
        for given in files
        for path in (sorted(p for p in given.iterdir() if p.suffix in _EXTENSIONS) if given.is_dir() else [given])
    ]


def _read_documents(path: Path, inputs: Inputs) -> list[str]:
    """Adds a file's manifests to `inputs`.

    Returns a hint if the file has a no-break space outside a value. That character is invisible, and causes errors that
    make no sense without the hint.
    """
    file, notes, data = "<stdin>" if str(path) == "-" else str(path), list[str](), b""
    try:
        documents = read_manifests(data := read_file(str(path)), file, notes)
    except InputError as error:
        inputs.errors.append(str(error))
    else:
        inputs.warnings += (f"{file}: {note}" for note in notes)
        if not documents:
            inputs.errors.append(f"{path}: the file holds no manifest")
        _add_documents(documents, inputs)
    text = data.decode(errors="replace") if "\xa0".encode() in data else ""
    if found := _SPACE_IN_STRUCTURE.search(text):
        line, column = position(text, found.end() - 1)
        return [f"{file}:{line}:{column}: this is {NO_BREAK_SPACE}"]
    return []


def _add_documents(documents: list[Document], inputs: Inputs) -> None:
    for document in documents:
        problems = list(manifest_problems(document.body, inputs.objects()))
        inputs.add_errors(document, problems)
        inputs.documents += [] if problems else [document]


def _add_workflow_for(template: TemplateToRun, inputs: Inputs, self_contained: bool) -> None:
    """Adds a generated Workflow that runs the template."""
    if _of_kind(inputs, "Workflow"):
        raise InputError("--template makes a Workflow, and the files hold one too: leave out one of them")
    if ("WorkflowTemplate", template.name) not in inputs.objects() and not inputs.errors:
        if template.from_cluster is None:
            where = "in none of the files" if self_contained else "neither in this namespace nor in a file"
            advice = suggest(template.name, inputs.templates)
            raise InputError(f"WorkflowTemplate {template.name} is {where}{advice}: name its file on the command line")
        _check(Document(f"WorkflowTemplate {template.name}", template.from_cluster), inputs)
    metadata = {"generateName": f"{template.name[:240]}-"}
    body = {"apiVersion": API_VERSION, "kind": "Workflow", "metadata": metadata, "spec": {"template": template.name}}
    inputs.documents.append(Document("", body))


def _check_cron_workflow(document: Document, inputs: Inputs, *, warns: bool) -> None:
    raw, created = document.body.get("spec"), document.body["metadata"].get("creationTimestamp")
    try:
        checked = check_cron_workflow(
            raw, read_time(created) if created and not document.file else time.time(), sandbox
        )
    except InvalidSpec as error:
        inputs.add_errors(document, error.problems)
    else:
        spec = parse(WorkflowSpec, workflow_spec_of(document.body["spec"]))
        inputs.cron_workflows.append((document, spec, checked.schedule))
        inputs.warnings += _with_positions(document, checked.warnings if warns else [])


def _replace_by_workflow(cron: Document, inputs: Inputs) -> None:
    workflow = build_workflow(cron.body, int(time.time()), Trigger.MANUAL)
    if namespace := cron.body["metadata"].get("namespace"):
        workflow["metadata"]["namespace"] = namespace
    inputs.documents = [Document("", workflow) if each is cron else each for each in inputs.documents]
    inputs.cron_workflows = []


def _of_kind(inputs: Inputs, kind: str) -> list[Document]:
    return [doc for doc in inputs.documents if (doc.body["apiVersion"], doc.body["kind"]) == (API_VERSION, kind)]


def _with_positions(document: Document, problems: Iterable[Problem]) -> list[str]:
    """The problems as messages, in file order, each with its file, line and column."""
    placed = sorted((document.locate(problem.path), str(problem)) for problem in problems)
    return [f"{document.file}:{line}:{column}: {text}" if document.file else text for (line, column), text in placed]


def _check(document: Document, inputs: Inputs) -> None:
    kind, raw = document.body["kind"], document.body.get("spec")
    checked: Checked[Any] | None = None
    try:
        if kind == "Workflow":
            checked = check_workflow(raw, sandbox)
            inputs.workflows.append((document, checked.spec))
        elif kind == "WorkflowTemplate":
            checked = check_template(raw, sandbox)
            inputs.templates[document.body["metadata"]["name"]] = (document, checked.spec)
        elif ((answer := parse(AnswerSpec, raw)).id is None) == (answer.key is None):
            raise InvalidSpec([Problem(("spec",), "give exactly one of id and key")])
    except InvalidSpec as error:
        hidden, spec = find_masked_problems(_MODELS[kind], raw, _CHECKS[kind]) if kind in _MODELS else ([], None)
        inputs.add_errors(document, dict.fromkeys([*error.problems, *hidden]))
        inputs.invalid += [] if spec is None else [(document, spec)]
    if checked is not None:
        inputs.warnings += _with_positions(document, checked.warnings)
        inputs.new_run_errors += _with_positions(document, checked.new_run_problems)


def _check_external_refs(inputs: Inputs, local: bool, self_contained: bool) -> None:
    """Checks each spec against the templates and ConfigMaps that it names."""
    objects = inputs.objects()
    definitions: list[tuple[Document, Definition]] = [*inputs.workflows, *inputs.templates.values(), *inputs.invalid]
    definitions += ((document, spec) for document, spec, _ in inputs.cron_workflows)

    def placed(document: Document, problems: Iterable[Problem]) -> list[str]:
        return _with_positions(
            document, under_workflow(problems) if document.body["kind"] == "CronWorkflow" else problems
        )

    for document, spec in definitions:
        inputs.errors += placed(document, external_refs.call_problems(spec, inputs.template_named, sandbox))
        for problem, is_error in config_map_problems(spec, objects, self_contained):
            (inputs.errors if is_error else inputs.warnings).extend(placed(document, [problem]))
        absent = [
            (path, name)
            for path, name, _ in external_refs.named_templates(spec)
            if ("WorkflowTemplate", name) not in objects
        ]
        if self_contained:
            why = "WorkflowTemplate {} is in none of the files: name its file on the command line too"
            inputs.errors += placed(
                document, (Problem((*path[:-1], "template"), why.format(name)) for path, name in absent)
            )
    workflows = [(document, spec) for document, spec in definitions if isinstance(spec, WorkflowSpec)]
    for document, workflow in workflows if not local else ():
        for template, problem in external_refs.missing_images(workflow, inputs.template_named):
            inputs.errors += placed(inputs.templates[template][0] if template else document, [problem])


def _set_params(document: Document, options: ParameterOptions, inputs: Inputs, local: bool) -> None:
    spec = document.body.get("spec")
    if (
        not (options.words() or options.given)
        or not isinstance(spec, dict)
        or not isinstance(spec.get("params") or {}, dict)
    ):
        return
    template = inputs.template_named(str(spec.get("template")))
    set_params(spec, (template.parameters if template else None) or {}, options, inputs.errors, inputs.warnings)
    for name, value in spec["params"].items() if not local else ():
        if not survives_api_server(value):
            inputs.errors.append(
                f"params.{name} has an integer too large to keep its digits in Kubernetes: put it in quotes, "
                "or keep the file in a ConfigMap, which `paramsFrom` and `forEach.configMap` read exactly"
            )
