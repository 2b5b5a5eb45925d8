"""Hypothesis, with the same examples on every run. KUBELOOP_EXAMPLES=20000 draws that many new ones."""

import os

from hypothesis import settings

_EXAMPLES = int(os.environ.get("KUBELOOP_EXAMPLES", "0"))

seeded = settings(derandomize=not _EXAMPLES, database=None, deadline=None, max_examples=_EXAMPLES or 50)
