"""The manual's manifests are valid, its links lead somewhere, its tables are brief, and its limits are true."""

import json
import re
import textwrap
from pathlib import Path

import jsonschema
import pytest

from kubeloop import limits
from kubeloop.api.constants import Reason
from kubeloop.api.status import WorkflowStatus
from kubeloop.cli.input.files import read_inputs
from kubeloop.cli.input.parameters import ParameterOptions
from kubeloop.expressions import sandbox
from kubeloop.formats.manifests import read_manifests
from kubeloop.formats.yaml_reader import read_value
from kubeloop.spec.validation import check_workflow, parse

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    f"{page.name}-{number}": textwrap.dedent(block)
    for page in PAGES
    for number, block in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL))
}
OURS = re.compile(r"^(apiVersion: kubeloop|steps:|forEach:|status:|- name:)", re.MULTILINE)
BEFORE = {"name": "check", "run": {"script": "true", "output": "json"}}  # the tutorial's first step
MAX_CELL_CHARACTERS = 140


@pytest.mark.parametrize("name", [name for name, block in BLOCKS.items() if OURS.search(block)])
def test_manifests(name, tmp_path):
    if "apiVersion:" in BLOCKS[name]:
        (tmp_path / "page.yaml").write_text(BLOCKS[name])
        assert read_inputs([tmp_path / "page.yaml"], ParameterOptions()).warnings == []
        return
    value = read_value(BLOCKS[name])
    if "status" in value:
        assert parse(WorkflowStatus, value["status"]).phase
        return
    if "forEach" in value:
        value = [{"name": "loop", "run": {"script": "true"}, **value}]
    assert check_workflow({"steps": [BEFORE, *value]} if isinstance(value, list) else value, sandbox).warnings == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


def paragraphs_in_tables(markdown: str) -> list[str]:
    """The table cells that are too long to scan, or have more than one sentence."""
    outside_code = re.sub(r"```.*?```", "", markdown, flags=re.DOTALL)
    without_targets = re.sub(r"\[([^]\n]*)\]\([^)]*\)", r"\1", outside_code)
    rows = re.findall(r"^ *\|(.*)", without_targets, re.MULTILINE)
    cells = [cell.strip() for row in rows for cell in re.split(r"(?<!\\)\|", row)]
    return [cell for cell in cells if is_paragraph(cell)]


def is_paragraph(cell: str) -> bool:
    visible = re.sub(r"`|\*\*", "", cell)
    prose = re.sub(r"`[^`]*`", "code", cell).replace("**", "")  # a full stop in code ends no sentence
    return len(visible) > MAX_CELL_CHARACTERS or re.search(r"\w[)\"]?[.?!][)\"]? +\S", prose) is not None


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "reference.md"], ids=lambda page: page.name)
def test_no_table_cell_is_a_paragraph(page):
    assert paragraphs_in_tables(page.read_text()) == []


@pytest.mark.parametrize(
    ("cell", "refused"),
    [
        pytest.param("One short sentence.", False, id="one sentence"),
        pytest.param("It waits. Then it runs", True, id="two sentences"),
        pytest.param("Set `a`. `b` follows", True, id="two sentences with code"),
        pytest.param("`exit code 1. Try again` on 1.31", False, id="full stops in code and numbers"),
        pytest.param("word " * 30, True, id="long"),
        pytest.param("word " * 15 + "\\| " + "word " * 15, True, id="long with an escaped bar"),
        pytest.param(f"[short]({'long' * 40}.md)", False, id="long link target"),
    ],
)
def test_what_counts_as_a_paragraph(cell, refused):
    assert bool(paragraphs_in_tables(f"| Name | Meaning |\n|---|---|\n| a | {cell} |\n")) == refused


def test_the_readme_shows_the_example_that_it_runs():
    assert BLOCKS["README.md-0"] == (ROOT / "examples/hello.yaml").read_text()


def test_every_reason_is_explained():
    text = "".join(page.read_text() for page in PAGES)
    assert [reason for reason in Reason if f"`{reason}`" not in text] == []


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.startswith(("MAX_", "EXPRESSION_"))])
def test_every_limit_is_stated(name):
    value, text = getattr(limits, name), (ROOT / "docs/guarantees.md").read_text()
    forms = [f"{value / limits.MIB:,g} MiB", f"{value / 1024:g} KiB"] if "BYTES" in name else [f"{int(value):,}"]
    assert any(re.search(rf"(?<![\d,]){form}(?![\d,])", text) for form in forms)


def test_the_editors_schema_takes_the_examples_and_refuses_a_typo():
    schema = jsonschema.Draft7Validator(json.loads((ROOT / "schemas/kubeloop.json").read_text()))
    documents = [
        found.body for file in ROOT.glob("examples/*.yaml") for found in read_manifests(file.read_bytes(), file.name)
    ]
    assert [error.message for document in documents for error in schema.iter_errors(document)] == []
    workflow = next(document for document in documents if document["kind"] == "Workflow")
    assert not schema.is_valid(workflow | {"spec": {"steps": [{"name": "a", "steps": [{"name": "b", "neds": []}]}]}})
