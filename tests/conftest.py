import functools
import gc
import os
import shutil
import signal
import threading
from pathlib import Path

import pytest

from infotree.errors import SandboxError
from infotree.executors.docker.engine import Engine
from infotree.executors.waiting.threads import stack_of
from tests.executors.ray import namespace

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ |= {"OPENAI_AGENTS_DISABLE_TRACING": "1", "LANGSMITH_TRACING": "false"}
if not namespace.is_inside():
    os.environ.pop("RAY_ADDRESS", None)  # no test joins a cluster of the user's
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite already runs one worker a core

# A job that a shell starts with & ignores SIGINT, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def suite_cache(tmp_path_factory):
    """No test, nor any process that one starts, touches the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("INFOTREE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def no_pool_thread_left():
    """A test that makes a call hang must let it end, or a later test that looks for leaked threads fails for it."""
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("infotree_"):
            thread.join(20)
            assert not thread.is_alive(), f"This test left {thread.name} running at:\n{stack_of(thread)}"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real benchmark files, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real benchmark files are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def chromium():
    if found := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome"):
        return found
    assert not os.environ.get("INFOTREE_REQUIRE_BROWSER"), "INFOTREE_REQUIRE_BROWSER is set, and there is no Chromium"
    pytest.skip("needs Chromium on the PATH")


@functools.cache
def _why_no_docker():
    try:
        Engine().api.ping()
    except (SandboxError, OSError) as error:
        return str(error)
    return None


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first") and not item.get_closest_marker("slow"):
            if (test := item.nodeid.partition("[")[0]) in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(test)


def pytest_collection_finish():
    """Every trainer asks for full collections, which would otherwise walk all that the tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # before any fixture starts a container
def pytest_runtest_setup(item):
    if item.get_closest_marker("docker") and (reason := _why_no_docker()):
        if os.environ.get("INFOTREE_REQUIRE_DOCKER") == "1":
            pytest.fail(f"INFOTREE_REQUIRE_DOCKER is set, but: {reason}", pytrace=False)
        pytest.skip(f"needs a Docker engine: {reason}")
    if item.get_closest_marker("ray") and (reason := namespace.why_unavailable()):
        if os.environ.get("INFOTREE_REQUIRE_RAY") == "1":
            pytest.fail(f"INFOTREE_REQUIRE_RAY is set, but: {reason}", pytrace=False)
        pytest.skip(f"needs root, `unshare` and `ip` to give Ray a network of its own: {reason}")
