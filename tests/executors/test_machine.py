"""What every whole machine does, and then how Docker's are forked, confined and freed."""

import subprocess
import sys
import time

import pytest

from infotree.errors import ForkError, SandboxError
from infotree.executors import DockerExecutor, Limits, Result
from infotree.executors.base import Exit
from infotree.executors.docker.engine import OWNER_LABEL, owner_labels

# An executor added here runs the tests that take `machine`. They add users and write anywhere: never on the host.
HOSTS = [pytest.param(DockerExecutor, id="docker", marks=pytest.mark.docker)]
RANDOM = "$(od -An -N8 -tx8 /dev/urandom | tr -d ' ')"


@pytest.fixture(params=HOSTS)
def machine(request):
    with request.param() as executor:
        yield executor.start_machine()


@pytest.fixture
def docker():
    with DockerExecutor() as executor:
        yield executor


def sh(machine, code):
    result = machine.run("bash", code, 60)
    assert result.status == "ok", result
    return result.output.strip()


def fork(machine):
    with machine.snapshot() as snapshot:
        return snapshot.fork()


def images(executor):
    """Those committed from this process's machines."""
    label = f"{OWNER_LABEL}={owner_labels()[OWNER_LABEL]}"
    return set(executor.engine.api.images(all=True, quiet=True, filters={"label": label}))


def test_the_shell_lives_through_mistakes(machine):
    assert sh(machine, "whoami; pwd; x=1; cd /usr") == "root\n/root"
    assert machine.run("bash", "echo a; nope", 60) == Result("a\nbash: nope: command not found\n", "error")
    assert sh(machine, "echo $?") == "127"
    assert sh(machine, "cat; printf 'é\\\\n\\377'") == "é\\n\ufffd"
    for code in ("echo 'open", "exit 3", "set -e; false", "echo ${nothing?}", "\0", "fi"):
        assert machine.run("bash", code, 60).status == "error", code
    assert machine.run("bash", "kill -9 $$", 60).status == "crash"
    assert sh(machine, "kill -9 -1 2>/dev/null; echo $x $PWD") == "1 /usr"
    flood = sh(machine, "echo first; seq 1000000")
    assert flood.startswith("first\n1\n")
    assert flood.endswith("\n1000000")
    assert len(flood) < Limits().output + 100


def test_a_timeout_costs_only_its_call(machine):
    sh(machine, "useradd -m jack; su - jack\nx=1; sleep 600 &")
    for code in (
        "while :; do :; done",
        "while :; do sh -c 'trap \"\" INT; sleep 601'; done",
        "setsid sleep 601 & wait",
    ):
        assert machine.run("bash", f"{code}; x=2", 0.5) == Result("", "timeout")
        assert sh(machine, "echo $x $(whoami); pgrep -a sleep | cut -d' ' -f2-") == "1 jack\nsleep 600"


def test_programs_and_files_are_apart_from_the_shell(machine):
    sh(machine, "export x=1; cd /usr; useradd jack; su jack")
    code = 'echo "$(whoami) $PWD [$x] $1"; echo b >&2; sleep 600 & exit 4'
    assert machine.execute(["bash", "-c", code, "--", "a 'b"], 60) == Exit(4, "root /root [] a 'b\n", "b\n")
    assert machine.execute(["sleep", "601"], 0.2).code is None
    assert machine.execute(["no-such-program"], 60).code == 127
    assert machine.execute(["echo", "\0"], 60).code == 126
    assert sh(machine, "pgrep -a sleep | cut -d' ' -f2-") == "sleep 600"
    machine.write_file("a/b", bytes(range(256)))
    assert machine.read_file("/root/a/b") == bytes(range(256))
    with pytest.raises(FileNotFoundError):
        machine.read_file("/nothing")
    machine.close()
    with pytest.raises(SandboxError):
        machine.run("bash", "true", 60)


def test_a_fork_keeps_files_users_and_the_shell(machine):
    sh(
        machine,
        f"useradd -m jack; mkdir -p /opt/a/b; cd /opt/a; for f in z y x; do echo {RANDOM} > $f; sleep .02; done",
    )
    sh(machine, f"chown jack z b; chmod 4750 z b; rm /usr/bin/zip; pushd b; export e={RANDOM}; list=(a $'b\\nc')")
    sh(machine, "f() { echo called; }; alias g=f; umask 027; set -o pipefail -- p q; shopt -s extglob; unset HOME")
    sh(machine, "declare -A table")
    look = "id jack; ls -lt --full-time /opt/a; cat ../?? ../[xyz] 2>&1; dirs; g; umask; echo $e $@ [$HOME] $SHELLOPTS"
    look += "; declare -p list e table; shopt extglob; ls /usr/bin/*zip"
    before = sh(machine, look)
    snapshot = machine.snapshot()
    sh(machine, "rm -r /opt/a; e=gone")
    machine.close()
    first = snapshot.fork()
    grandchild = fork(first)
    assert sh(first, look) == before
    sh(first, "rm ../x")
    second = snapshot.fork()
    snapshot.close()
    assert sh(second, look) == sh(grandchild, look) == before
    sh(second, "python3 -c \"import os; os.rename('/opt/a', '/opt/c')\"")


def test_a_fork_keeps_the_user_and_the_jobs(machine):
    sh(machine, f"echo {RANDOM} > /secret; outer={RANDOM}; useradd -m jack")
    secrets = sh(machine, "cat /secret; echo $outer")
    sh(machine, "while :; do echo beat >> /tmp/log; sleep .05; done &")
    sh(machine, "su - jack")
    sh(machine, "inner=2; touch mine")
    time.sleep(0.5)
    beats = machine.read_file("/tmp/log").count(b"beat")
    branch = fork(machine)
    machine.close()
    now = branch.read_file("/tmp/log").count(b"beat")
    assert now >= beats
    assert sh(branch, "echo $(whoami) $PWD $inner; ls") == "jack /home/jack 2\nmine"
    sh(branch, f"until [ $(wc -l < /tmp/log) -gt {now} ]; do sleep .05; done")
    assert sh(branch, "exit\ncat /secret; echo $outer") == secrets


@pytest.mark.docker
@pytest.mark.parametrize(
    ("code", "look"),
    [
        ("echo a > /a; ln /a /b", "echo b >> /a; cat /b"),
        ("truncate -s 1G /a", "du /a"),
        ("echo a > /dev/shm/a; echo 10.0.0.1 a >> /etc/hosts", "cat /dev/shm/a; tail -1 /etc/hosts"),
        ("exec 3> /a; ulimit -n 99", "echo a >&3; cat /a; ulimit -n"),
    ],
)
@pytest.mark.slow_after_first
def test_what_an_image_would_lose_is_replayed(docker, code, look):
    machine = docker.start_machine()
    sh(machine, code)
    assert sh(fork(machine), look) == sh(machine, look)


@pytest.mark.docker
@pytest.mark.parametrize(
    ("code", "cause"), [(f"echo {RANDOM}", "gave"), (f"echo {RANDOM} > /unseen", "/unseen"), (f"x={RANDOM}", "shell")]
)
@pytest.mark.slow_after_first
def test_a_replay_that_differs_raises(docker, code, cause):
    machine = docker.start_machine()
    sh(machine, "sleep 600 &")
    sh(machine, code)
    with pytest.raises(ForkError, match=cause):
        fork(machine)
    sh(machine, "kill %1; wait; true")
    look = "cat /unseen 2>&1; echo $x"
    assert sh(fork(machine), look) == sh(machine, look)


@pytest.mark.docker
@pytest.mark.slow
def test_snapshots_share_images_and_the_last_user_removes_them(docker):
    others = images(docker)
    machine = docker.start_machine()
    sh(machine, "ls /; x=1")
    with fork(machine) as branch:
        assert sh(branch, "echo $x [$OLDPWD]") == "1 []"
    assert images(docker) == others
    sh(machine, "echo 1 > /usr/share/doc/bash/copyright")
    first = machine.snapshot()
    sh(machine, "cat /etc/passwd; x=2")
    second = machine.snapshot()
    assert len(images(docker) - others) == 1
    sh(machine, "echo 2 > /usr/share/doc/bash/copyright")
    third = machine.snapshot()
    branches = [snapshot.fork() for snapshot in (first, second, third)]
    assert [sh(each, "echo $x $(< /usr/share/doc/bash/copyright)") for each in branches] == ["1 1", "2 1", "2 2"]
    sh(branches[0], "touch /a")
    last = branches[0].snapshot()
    for each in (machine, first, second, third, *branches):
        each.close()
    assert len(images(docker) - others) == 2
    del last
    assert images(docker) <= others
    with pytest.raises(SandboxError, match="closed"):
        first.fork()


@pytest.mark.docker
def test_a_machine_is_confined_and_its_death_is_an_error():
    with DockerExecutor(limits=Limits(memory=128 << 20, processes=32)) as executor:
        machine = executor.start_machine()
        key = machine._container.id
        found = executor.engine.api.inspect_container(key)
        host = found["HostConfig"]
        assert (found["Mounts"], host["Privileged"], host["CapDrop"], host["PidsLimit"]) == ([], False, ["ALL"], 32)
        assert sh(machine, "x=1; ls /sys/class/net/*/address") == "/sys/class/net/lo/address"
        assert machine.run("bash", "python3 -c 'b\"x\" * (1 << 30)'", 60).status == "error"
        assert sh(machine, "echo $x") == "1"
        executor.engine.api.kill(key)
        with pytest.raises(SandboxError):
            machine.run("bash", "true", 60)


OWNER = """
from infotree.executors import DockerExecutor
machine = DockerExecutor().start_machine()
machine.run("bash", "sleep 600 &", 60)
branch = machine.snapshot().fork()
print(machine._container.id, branch._container.id, flush=True)
branch.run("bash", "trap '' INT TERM HUP; sleep 600", 600)
"""


@pytest.mark.docker
def test_no_machine_outlives_a_killed_owner(docker):
    with subprocess.Popen([sys.executable, "-c", OWNER], stdout=subprocess.PIPE, text=True) as owner:
        try:
            keys = owner.stdout.readline().split()
            assert len(docker.engine.api.containers(filters={"id": keys})) == 2
            while str(docker.engine.api.top(keys[1])).count("sleep 600") < 2:  # until it is in the middle of a call
                time.sleep(0.05)
        finally:
            owner.kill()
    deadline = time.monotonic() + 30
    while docker.engine.api.containers(filters={"id": keys}):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_bad_timeout_is_refused_and_costs_nothing(machine):
    for timeout in (0, float("nan")):
        with pytest.raises(ValueError, match="timeout"):
            machine.run("bash", "true", timeout)
    assert sh(machine, "echo alive") == "alive"
