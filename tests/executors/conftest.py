import pytest

from infotree.executors import DockerExecutor, LocalExecutor, UnsafeExecutor

# An executor added here has to pass the conformance suite.
EXECUTORS = {
    "local": LocalExecutor,
    "unsafe": UnsafeExecutor,
    "docker": DockerExecutor,
}
MARKS = {"docker": pytest.mark.docker}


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
