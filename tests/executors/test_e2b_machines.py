"""The code that runs inside E2B's machines, run as root in containers."""

import random

import pytest

from infotree.errors import SandboxError
from infotree.executors import Result
from infotree.executors.base import Exit
from tests import manual
from tests.executors.calls import PATIENCE, bash, fork, python
from tests.executors.e2b_machines import Container
from tests.executors.e2b_stand_in import KEY, StandIn

pytestmark = pytest.mark.docker


@pytest.fixture(scope="module")
def service():
    service = StandIn(Container)
    yield service
    service.close()


@pytest.mark.slow
def test_the_supervisor_runs_behind_the_relay(service, monkeypatch):
    monkeypatch.setenv("E2B_API_KEY", KEY)
    with service.executor(preload=("numpy",)) as executor:
        sandbox = executor.start()
        assert python(sandbox, "import os, numpy; x = numpy.arange(4); os.getuid()") == "65534"
        assert sandbox.run("python", "x = 0; print('a')\nwhile True: pass", 0.2).status == "timeout"
        assert sandbox.run("python", "x = 0; os.abort()", PATIENCE).status == "crash"
        assert python(sandbox, "int(x.sum())") == "6"
        sandbox.write_file("a/b", data := random.Random(0).randbytes(300_000))
        assert sandbox.read_file("a/b") == data
        with pytest.raises(FileNotFoundError):
            sandbox.read_file("missing")
        assert KEY not in bash(sandbox, "env")


def test_a_failed_boot_says_why(service):
    with service.executor(preload=("nonesuch",)) as executor, pytest.raises(SandboxError, match="preload nonesuch"):
        executor.start()


def test_a_whole_machine_runs_behind_the_relay(service):
    with service.executor() as executor:
        machine = executor.start_machine()
        assert bash(machine, "cd /etc; x=1; sleep 99 & whoami") == "root"
        assert machine.run("bash", "echo a; sleep 98", 0.5) == Result("a\n", "timeout")
        assert bash(machine, "echo $x $PWD $(pgrep -c -x sleep)") == "1 /etc 1"
        assert machine.execute(["sh", "-c", "echo $x.; echo é >&2; exit 3"], PATIENCE) == Exit(3, ".\n", "é\n")
        machine.write_file("/srv/a/b", data := random.Random(0).randbytes(300_000))
        assert machine.read_file("/srv/a/b") == data
        with pytest.raises(SandboxError, match="gone"):
            machine.execute(["sh", "-c", "kill -9 $PPID"], PATIENCE)


def test_a_fork_of_a_machine_is_an_independent_machine():
    service = StandIn()
    try:
        with service.executor() as executor:
            machine = executor.start_machine()
            bash(machine, "cd /srv; x=1; echo $RANDOM > a")
            branch = fork(machine)
            assert branch.execute(["cat", "/srv/a"], PATIENCE).stdout.encode() == machine.read_file("/srv/a")
            assert bash(branch, "rm a; echo $x $PWD") == "1 /srv"
            assert bash(machine, "ls") == "a"
        assert (service.vms, service.snapshots) == ({}, {})
    finally:
        service.close()


def test_the_manuals_code_runs(service, monkeypatch):
    monkeypatch.setattr("infotree.executors.e2b.E2BExecutor", service.executor)
    assert {"sandbox", "machine"} <= manual.run("sandboxes.md#e2b").keys()
