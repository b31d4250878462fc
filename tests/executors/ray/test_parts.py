"""What can be checked without Ray running: the arguments, and a node's service on a real executor."""

import copy
import pickle
import sys

import pytest

from infotree.errors import ForkError, SandboxError
from infotree.executors import DockerExecutor, Limits, LocalExecutor, RayExecutor, Result, get_executor
from infotree.executors.e2b import E2BExecutor
from infotree.executors.ray.service import Service


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: RayExecutor("local"), ValueError, "would have Ray start a cluster"),
        (lambda: RayExecutor(""), TypeError, "HOST:PORT"),
        (lambda: RayExecutor(6379), TypeError, "HOST:PORT"),
        (lambda: RayExecutor(worker="ray"), ValueError, "unknown worker 'ray'.*'local'"),
        (lambda: RayExecutor(worker=LocalExecutor), TypeError, "worker must be"),
        (lambda: RayExecutor(worker=RayExecutor()), TypeError, "worker must be"),
        (lambda: RayExecutor(worker=E2BExecutor()), TypeError, "worker must be"),
        (lambda: RayExecutor(gpu_nodes="no"), TypeError, "True or False"),
        (lambda: get_executor(RayExecutor(worker="local"), "mine:1"), ValueError, "whose worker is"),
        (lambda: get_executor(RayExecutor(worker=DockerExecutor("a")), "b"), ValueError, "whose worker is"),
    ],
)
def test_a_bad_setting_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_an_image_runs_on_docker_with_the_executors_other_settings():
    assert get_executor("ray", machine=True) is get_executor("ray")
    assert get_executor("ray", "mine:1") is get_executor("ray", "mine:1") is not get_executor("ray", "mine:2")
    assert get_executor("ray", "mine:1").worker.image == "mine:1"
    own = RayExecutor("head:1", worker=DockerExecutor(limits=Limits(output=9), cpus=2, network=True), gpu_nodes=False)
    made = pickle.loads(pickle.dumps(get_executor(own, "mine:1", machine=True)))
    assert (made.address, made.gpu_nodes) == ("head:1", False)
    assert (made.worker.image, made.worker.limits.output, made.worker.cpus, made.worker.network) == (
        "mine:1",
        9,
        2,
        True,
    )
    assert get_executor(made, "mine:1") is made is copy.deepcopy(made)
    assert own._with_image("mine:1", Limits(output=7)).worker.limits.output == 7


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(SandboxError, match=r"pip install 'infotree\[ray\]'"):
        RayExecutor().check()


def test_a_node_forks_sandboxes_and_passes_on_their_errors():
    service, worker = Service(), pickle.dumps(LocalExecutor(preload=()))

    def request(name, *arguments):
        return pickle.loads(service.serve(pickle.dumps((name, 0, *arguments))))

    assert request("start", worker, False, 1) == ("LocalExecutor", None)
    request("call", 1, "run", "python", "x = 6", 60)
    request("derive", 1, "snapshot", 2)
    request("call", 1, "run", "python", "import os; x = os.pipe()", 60)
    request("derive", 2, "fork", 3)
    assert request("call", 3, "run", "python", "x * 7", 60) == (Result("42\n"), None)
    assert type(request("derive", 1, "snapshot", 4)[1]) is ForkError
    assert type(request("call", 3, "read_file", "missing")[1]) is FileNotFoundError
    assert type(request("call", 3, "nonesuch")[1]) is SandboxError  # our fault, which the model must not be shown
    request("end")
    for late in (request("call", 3, "read_file", "a"), request("start", worker, False, 5)):
        assert "closed" in str(late[1])
