"""Gives the expression tests a sandbox of their own."""

import pytest

from kubeloop.expressions import sandbox


@pytest.fixture(scope="package", autouse=True)
def sandbox_child_exits_with_its_parent():
    """The child must exit when its stdin closes, as when its parent dies. A clean exit also saves its coverage data."""
    private_sandbox = sandbox._Sandbox()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sandbox, "_primary", private_sandbox)
        yield
    if child := private_sandbox._child:
        child.stdin.close()
        assert child.wait(timeout=30) == 0
    private_sandbox.close()
