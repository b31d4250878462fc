"""With no cluster to join, the executor says so and starts none. `test_cluster.py` runs these."""

import psutil
import pytest

from infotree.errors import SandboxError
from infotree.executors import RayExecutor
from tests.executors.ray import namespace

assert namespace.is_inside()


@pytest.mark.parametrize(
    ("address", "variable", "message"),
    [
        (None, "", "Could not find any running Ray"),
        (None, "local", "would have Ray start a cluster"),
        ("auto", "local", "would have Ray start a cluster"),
        (None, namespace.ADDRESS, "refused"),
        (namespace.ADDRESS, "", "refused"),
        ("127.0.0.1", "", "the form HOST:PORT"),
        ("127.0.0.1:port", "", "Cannot join"),
    ],
)
def test_it_starts_no_cluster(address, variable, message, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    with pytest.raises(SandboxError, match=rf"(?s){message}.*ray start"):
        RayExecutor(address).start()
    assert not psutil.Process().children()
