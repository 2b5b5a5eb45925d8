"""Checks that no module but engine/resume.py touches the resume fields, so that the rules stay in one place."""

import ast
from pathlib import Path

import kubeloop
from kubeloop.engine import resume

OWNED = {
    "after_batch_has_tolerated_failures",
    "break_hit_previously",
    "carried_outcome",
    "failed_finally",
    "has_tolerated_failures",
    "inner_is_reused",
    "invalidated",
    "items_with_tolerated_failures",
    "previous_cursor",
    "reusable_since_rerun",
    "reused_steps",
    "tolerated_failures_in_finally",
    "uncounted_iterations",
}


def fields_used_in(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return OWNED & {getattr(node, "attr", None) or getattr(node, "arg", None) for node in nodes}


def test_only_resume_reads_or_writes_its_fields():
    used = {path: fields for path in Path(kubeloop.__file__).parent.rglob("*.py") if (fields := fields_used_in(path))}
    assert used == {Path(resume.__file__): OWNED}
