import pytest

from kubeloop.expressions import sandbox


@pytest.fixture(scope="package", autouse=True)
def sandbox_child_exits_with_its_parent():
    """The sandbox's child must end when its parent goes. Ending that way also lets it report its coverage."""
    private_sandbox = sandbox._Sandbox()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sandbox, "_primary", private_sandbox)
        yield
    if child := private_sandbox._child:
        child.stdin.close()
        assert child.wait(timeout=30) == 0
    private_sandbox.close()
