"""Gives each test a namespace and an operator of its own, and reports on both when it fails."""

import fcntl
import signal
from contextlib import contextmanager

import pytest

pytest.register_assert_rewrite("e2e.harness", "tests.runner.storage_table", "tests.sdk.scenario")

from e2e.harness.api import Api  # noqa: E402
from e2e.harness.namespace import Namespace  # noqa: E402
from e2e.harness.programs import ROOT, execute  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "alone: checks a time bound, so no other test runs beside it")
    config.addinivalue_line("markers", "last: restarts the cluster's own programs, so it comes after all others")
    config.addinivalue_line("markers", "oldest: also runs on the oldest Kubernetes that kubeloop supports")
    config.addinivalue_line("markers", "slow: starts first, so that it does not hold up the end")
    config.addinivalue_line("markers", "no_operator: the test starts the operator itself, if it needs one")


def pytest_collection_modifyitems(items):
    def place(item):
        last, alone, slow = (bool(item.get_closest_marker(name)) for name in ("last", "alone", "slow"))
        return last, alone, not slow

    items.sort(key=place)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.when == "call" and report.failed:
        for name in sorted(item.funcargs.keys() & {"ns", "elsewhere"}, reverse=True):
            try:
                report.sections.extend((f"{name}: {title}", text) for title, text in item.funcargs[name].describe())
            except (OSError, AssertionError) as error:
                report.sections.append((f"{name}: the namespace could not be read", str(error)))
    return report


@contextmanager
def locked(path, mode):
    with path.open("w") as file:
        fcntl.flock(file, mode)
        yield


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_works():
    """Restores SIGINT. A shell ignores it in background commands, and the commands under test would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def api():
    api = Api()
    api.shared_folder.mkdir(exist_ok=True)
    with locked(api.shared_folder / "crds.lock", fcntl.LOCK_EX):
        execute("kubectl", "apply", "--server-side", "--force-conflicts", "-f", ROOT / "crds")
        execute("kubectl", "wait", "--for=condition=Established", "-f", ROOT / "crds")
    return api


@pytest.fixture(autouse=True)
def lock_for_alone_marker(api, request):
    """Keeps a test that is marked `alone` from running beside any other."""
    mode = fcntl.LOCK_EX if request.node.get_closest_marker("alone") else fcntl.LOCK_SH
    with locked(api.shared_folder / "turn.lock", mode):
        yield


@pytest.fixture
def ns(api, tmp_path, request):
    namespace = Namespace(api, tmp_path)
    request.addfinalizer(namespace.close)
    if not request.node.get_closest_marker("no_operator"):
        namespace.operator.start()
    return namespace


@pytest.fixture
def elsewhere(api, tmp_path):
    """A second namespace, whose operator the test starts."""
    (tmp_path / "elsewhere").mkdir()
    namespace = Namespace(api, tmp_path / "elsewhere")
    yield namespace
    namespace.close()


@pytest.fixture
def log(ns):
    """The Evidence of the test's namespace: what its programs did, and the controls that hold or fail them."""
    return ns.log
