import pytest

from infotree.executors import DockerExecutor, LandlockExecutor, LocalExecutor, RayExecutor, UnsafeExecutor
from tests.executors import e2b_stand_in
from tests.executors.ray import namespace

# An executor added here has to pass the conformance suite.
EXECUTORS = {
    "local": LocalExecutor,
    "landlock": LandlockExecutor,
    "unsafe": UnsafeExecutor,
    "docker": DockerExecutor,
    "e2b": e2b_stand_in.make_executor,
}
MARKS = {name: [pytest.mark.slow] for name in EXECUTORS if name != "local"}
MARKS["docker"].append(pytest.mark.docker)
if namespace.is_inside():  # ray/test_cluster.py runs the suite there
    EXECUTORS = {"ray": lambda: RayExecutor(worker="local")}


@pytest.fixture(scope="module", params=[pytest.param(name, marks=MARKS.get(name, ())) for name in EXECUTORS])
def make_executor(request):
    return EXECUTORS[request.param]


@pytest.fixture(scope="module")
def executor(make_executor):
    with make_executor() as executor:
        yield executor


@pytest.fixture
def sandbox(executor):
    with executor.start() as sandbox:
        yield sandbox
