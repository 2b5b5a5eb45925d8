import pytest

from kubeloop.expressions import sandbox


@pytest.fixture(scope="package", autouse=True)
def child_that_ends_by_itself():
    """The sandbox's child must end when its parent goes. Ending that way also lets it report its coverage."""
    own = sandbox._Sandbox()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sandbox, "_usual", own)
        yield
    if child := own._child:
        child.stdin.close()
        assert child.wait(timeout=30) == 0
    own.close()
