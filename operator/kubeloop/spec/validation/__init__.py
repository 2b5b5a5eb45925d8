"""Checks a spec before anything runs, and reports every problem with its field."""

from kubeloop.spec.validation.definitions import Checked, check_template, check_workflow
from kubeloop.spec.validation.schema import parse

__all__ = ["Checked", "check_template", "check_workflow", "parse"]
