"""Hypothesis, with the same examples on every run. KUBELOOP_EXAMPLES=20000 draws that many new ones."""

import os

from hypothesis import settings
from hypothesis import strategies as st

_EXAMPLES = int(os.environ.get("KUBELOOP_EXAMPLES", "0"))

seeded = settings(derandomize=not _EXAMPLES, database=None, deadline=None, max_examples=_EXAMPLES or 50)

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)
