"""What only the live service can show. It runs when E2B_API_KEY is set, builds the template, and is billed."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from infotree.executors.e2b import E2BExecutor, leftovers
from tests.executors.calls import PATIENCE, bash, fork, python

pytestmark = [
    pytest.mark.skipif(not os.environ.get("E2B_API_KEY"), reason="E2B_API_KEY is not set"),
    pytest.mark.timeout(1200),
]


@pytest.fixture
def executor():
    with E2BExecutor(lifetime=30) as executor:
        yield executor
    service, owner = executor._fleet.service, executor._fleet._owner
    assert not leftovers.find_snapshots(service, owner)
    assert not leftovers.find_sandboxes(service, owner)


def test_forks_keep_memory_and_are_independent_and_offline(executor):
    sandbox = executor.start()
    python(sandbox, "import os, sympy; x = [os.urandom(8).hex()]; r, w = os.pipe(); os.write(w, b'12')")
    assert sandbox.run("python", "x = 0\nwhile True: pass", 1).status == "timeout"
    with sandbox.snapshot() as snapshot, ThreadPoolExecutor(3) as pool:
        branches = list(pool.map(lambda _: snapshot.fork(), range(3)))
    start = python(sandbox, "x[0]")
    for n, branch in enumerate(branches):
        assert python(branch, f"x.append({n}); x, os.read(r, 1)") == f"([{start}, {n}], b'1')"
        assert branch._vm.vm.get_info().allow_internet_access is False
        assert os.environ["E2B_API_KEY"] not in bash(branch, "env")


def test_a_fork_of_a_machine_keeps_users_the_shell_and_jobs(executor):
    machine = executor.start_machine()
    bash(machine, "useradd jack; cd /srv; x=1; touch a; sleep 999 &")
    branch = fork(machine)
    assert bash(branch, "rm a; echo $x $PWD $(id -un jack) $(pgrep -c -f '^sleep 999')") == "1 /srv jack 1"
    assert machine.execute(["test", "-e", "/srv/a"], PATIENCE).code == 0


def test_an_idle_sandbox_outlives_its_lifetime(executor):
    sandbox = executor.start()
    time.sleep(executor.lifetime + 10)
    assert python(sandbox, "1") == "1"
